"""Whatever a user does to the labels, each number that is reported is right, or else refused."""

from functools import partial

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import KEY, assert_same, blobs, codes, logged, snapshot, typed_counts

import ffc


def edit(adata, rng):
    labels = adata.obs[KEY].astype(object)
    names = labels.dropna().unique()
    kind = rng.choice(
        ["rename", "merge", "slice", "drop", "mask", "unlabel", "replace"],
        p=[0.3, 0.2, 0.15, 0.15, 0.08, 0.06, 0.06],
    )
    if kind == "rename":
        labels = labels.map(dict(zip(names, rng.permutation(list("012345ab")), strict=False)))
    elif kind == "merge":
        labels = labels.replace(rng.choice(names), rng.choice(names))
    elif kind in ("mask", "unlabel"):
        labels = labels.mask(
            rng.random(len(labels)) < rng.random(), "unsure" if kind == "mask" else None
        )
    elif kind == "replace":
        labels[:] = rng.choice(names, len(labels))
    adata.obs[KEY] = pd.Categorical(labels)
    if kind == "slice":
        return adata[rng.permutation(adata.n_obs)[: adata.n_obs * 2 // 3]].copy()
    return (
        adata[adata.obs[KEY] != rng.choice(names)].copy()
        if kind == "drop" and len(names) > 1
        else adata
    )


@pytest.fixture(scope="module")
def stored():
    adata = blobs([90, 80, 70, 60], 3.0, dims=5)
    ffc.tl.forest_fire(adata, n_clusters=5)
    return adata


@pytest.mark.parametrize("seed", range(40))
def test_random_edits(stored, seed):
    rng, adata = np.random.default_rng(seed), stored.copy()
    for _ in range(3):
        adata = edit(adata, rng)
    labels, first = adata.obs[KEY], stored.obs[KEY][adata.obs_names].astype(str)
    if labels.groupby(first).nunique(dropna=False).max() > 1:
        for read in (
            ffc.get.summary,
            ffc.get.posterior,
            partial(ffc.pl.pep, basis="pca"),
            ffc.pl.posterior,
        ):
            with pytest.raises(ValueError, match=r"ffc\.tl\.validate\(adata, 'forest_fire'\)"):
                read(adata)
        return
    summary, posterior = ffc.get.summary(adata), ffc.get.posterior(stored).loc[adata.obs_names]
    for name in labels.cat.categories:
        own = posterior.loc[labels == name, first[labels == name].unique()].sum(axis=1)
        assert summary.loc[name, "pep"] == pytest.approx(1 - own.mean(), abs=1e-5)
        np.testing.assert_allclose(ffc.get.posterior(adata).loc[own.index, name], own, atol=1e-5)


def test_cells_of_another_run_are_noticed(stored):
    other = ffc.tl.forest_fire(
        blobs([90, 80, 70, 60], 3.0, dims=5, seed=1), n_clusters=5, copy=True
    )
    with pytest.raises(ValueError, match="Not all of these cells"):
        ffc.get.summary(anndata.concat([stored, other], uns_merge="first"))


@pytest.mark.parametrize("key", ["spatial", "mine", f"{KEY}_pep", f"{KEY}_sweep", f"{KEY}_tree"])
def test_no_tool_replaces_another_record(clustered, key):
    clustered.uns |= {
        "spatial": {"slide": 1},
        "mine": {"connectivities_key": "connectivities", "params": {}},
    }
    ffc.tl.sweep(clustered, resolutions=[1])
    ffc.tl.tree(clustered)
    before = snapshot(clustered)
    with pytest.raises(ValueError, match="would overwrite"):
        ffc.tl.forest_fire(clustered, key_added=key)
    with pytest.raises(ValueError, match="would overwrite"):
        ffc.tl.sweep(clustered, key_added=KEY)
    assert_same(snapshot(clustered), before)


def test_a_users_columns_are_kept(adata):
    types = adata.obs["type"].copy()
    adata.obs["type_entropy"], adata.obs["type_novel"] = 7.0, "mine"
    for _ in range(2):
        ffc.tl.forest_fire(adata, key_added="type")
    assert adata.obs["type_original"].to_list() == types.to_list()
    assert (set(adata.obs["type_entropy_original"]), set(adata.obs["type_novel"])) == (
        {7},
        {"mine"},
    )
    assert adata.obs.columns.str.contains("original").sum() == 2


def test_clusters_that_nothing_judged_have_no_numbers(clustered):
    ffc.tl.forest_fire(clustered, restrict_to=(KEY, ["0", "1"]))
    assert (
        ffc.get.summary(clustered, f"{KEY}_R")
        .loc["2", ["pep", "confident", "confusion"]]
        .isna()
        .all()
    )
    with pytest.warns(UserWarning, match="left 1 clusters without a trial"):
        ffc.tl.forest_fire(clustered, n_trials=2)
    assert_same(clustered.obs[f"{KEY}_pep"].isna().to_numpy(), codes(clustered) == 2)


def test_a_dense_posterior_reads_the_same(clustered):
    dense = ffc.tl.forest_fire(clustered, sparse=False, copy=True)
    assert isinstance(dense.obsm[f"{KEY}_posterior"], np.ndarray)
    assert_same(ffc.get.posterior(dense), ffc.get.posterior(clustered))
    assert dense.uns[KEY]["version"] == ffc.__version__


def test_a_lazy_object_works(clustered, tmp_path):
    pytest.importorskip("xarray")
    clustered.write_zarr(tmp_path / "a.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "a.zarr")
    assert_same(ffc.get.summary(lazy), ffc.get.summary(clustered))
    ffc.tl.validate(lazy, "type")
    assert_same(
        ffc.get.summary(lazy, "type"),
        ffc.get.summary(ffc.tl.validate(clustered, "type", copy=True), "type"),
    )


@pytest.mark.parametrize("suffix", ["zarr", "h5ad"])
def test_a_lazy_object_gives_its_tree_genes_and_colours(suffix, tmp_path):
    pytest.importorskip("xarray")
    adata, path = logged(typed_counts([100, 60, 40])), tmp_path / f"a.{suffix}"
    sc.pp.pca(adata)
    for tool in (ffc.pp.neighbors, ffc.tl.forest_fire, ffc.tl.tree, ffc.tl.explain):
        tool(adata)
    adata.uns[f"{KEY}_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    with anndata.settings.override(allow_write_nullable_strings=True):
        getattr(adata, f"write_{suffix}")(path)
    lazy = anndata.experimental.read_lazy(path)
    for table in (ffc.get.summary, ffc.get.tree, ffc.get.markers):
        assert_same(table(lazy), table(adata))
    ffc.pl.report(lazy, tmp_path / "a.html")
    assert "#00ff00" in (tmp_path / "a.html").read_text("utf-8")
    for data in (lazy, adata):
        ffc.tl.cut(data, 4)
        ffc.tl.forest_fire(data)
        ffc.tl.refine(data)
    for key in (f"{KEY}_cut", f"{KEY}_refined"):
        assert_same(ffc.get.summary(lazy, key), ffc.get.summary(adata, key))
    assert list(lazy.obs) == list(adata.obs)
    ffc.tl.forest_fire(lazy, n_trials=0)
    assert f"{KEY}_pep" not in lazy.obs
