import pickle
import warnings
from pathlib import Path

import anndata
import mudata
import numpy as np
import pytest
from helpers import KEY, assert_same, snapshot
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc._data.handle import Handle


@pytest.mark.parametrize("store", ["hdf5", "zarr"])
def test_round_trip(container, store, tmp_path):
    data, mod, target = container
    ffc.tl.forest_fire(data, mod=mod)
    ffc.tl.forest_fire(data, mod=mod, restrict_to=(KEY, ["0", "1"]), flavor="paper", rng=None)
    ffc.tl.validate(data, "type", mod=mod)
    ffc.tl.sweep(data, resolutions=[1, 2], mod=mod)
    ffc.tl.tree(data, mod=mod)
    ffc.tl.cut(data, split="0", mod=mod)
    ffc.tl.annotate(data, {"0": "a"}, mod=mod)
    library, kind = (anndata, "h5ad") if isinstance(data, anndata.AnnData) else (mudata, "h5mu")
    kind = "zarr" if store == "zarr" else kind
    getattr(data, f"write_{kind}")(str(tmp_path / f"a.{kind}"))
    loaded = Handle(getattr(library, f"read_{kind}")(str(tmp_path / f"a.{kind}")), mod)
    before, after = snapshot(target), snapshot(loaded.target)
    before["uns"][f"{KEY}_sweep"].index = after["uns"][f"{KEY}_sweep"].index
    after["obs"] = after["obs"][list(before["obs"])]
    assert_same(after, before)


def test_a_later_format_is_refused(clustered):
    clustered.uns[KEY]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        ffc.get.summary(clustered)


def test_format_1_opens():
    """The file was written by version 0.1.0, and is never to be written again."""
    stored = anndata.read_h5ad(Path(__file__).parents[1] / "stored" / "format_1.h5ad")
    for key, clusters in (
        (KEY, ["0", "1", "2"]),
        ("label", ["0", "1", "2"]),
        (f"{KEY}_R", ["0-1,0", "0-1,1", "2"]),
    ):
        summary = ffc.get.summary(stored, key)
        assert summary.index.to_list() == clusters
        np.testing.assert_allclose(
            summary["pep"], stored.obs.groupby(key, observed=True)[f"{key}_pep"].mean(), atol=1e-6
        )
    assert ffc.pl.sweep(stored, show=False).lines[0].get_ydata()[-1] == 3
    query = ffc.datasets.ring(90, n_clusters=3, rng=1)
    ffc.tl.ingest(query, stored, obs="label", key=KEY, copy=False, correction=None)
    assert (
        query.obs["label"].to_list()
        == ffc.datasets.ring(90, n_clusters=3, rng=1).obs["label"].to_list()
    )


def frozen(name):
    return anndata.read_h5ad(Path(__file__).parents[1] / "stored" / f"{name}.h5ad")


def test_format_1_follows_renames_and_merges_and_refuses_other_edits():
    stored = frozen("format_1")
    before = ffc.get.posterior(stored)
    stored.obs[KEY] = stored.obs[KEY].map({"0": "1", "1": "0", "2": "1"})
    np.testing.assert_allclose(ffc.get.posterior(stored)["1"], before["0"] + before["2"], atol=1e-6)
    stored.obs.loc[stored.obs_names[:20], KEY] = "0"
    with pytest.raises(ValueError, match="has changed"):
        ffc.get.summary(stored)


def test_format_1_is_plotted_built_on_and_replaced():
    stored = frozen("format_1")
    for key in (KEY, "label", f"{KEY}_R"):
        assert ffc.pl.pep(stored, "ring", key=key, show=False).has_data()
        assert ffc.pl.posterior(stored, key=key, show=False).has_data()
    ffc.tl.tree(stored)
    ffc.tl.annotate(stored, {"0": "a"}, key_added=KEY)
    assert ffc.get.summary(stored).index.to_list() == ["a", "1", "2"]
    ffc.tl.forest_fire(stored)
    ffc.tl.validate(stored, "label")
    assert not stored.obs.columns.str.contains("original").any()


def test_a_query_and_an_extension_of_format_1():
    """Version 0.1.0 mapped six types onto the three of format_1.h5ad, and extended that."""
    query, extended = frozen("format_1_query"), frozen("format_1_extended")
    again = ffc.tl.extend(frozen("format_1"), query)
    assert again.obs[KEY].to_list() == extended.obs[KEY].to_list()
    np.testing.assert_allclose(ffc.get.posterior(again), ffc.get.posterior(extended), atol=1e-6)
    labels = query.obs[KEY].to_list()
    ffc.tl.ingest(query, extended, correction=None)
    assert query.obs[KEY].to_list() == labels


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_pickled_estimator_predicts(release):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn notes its own change of version.
        model = pickle.loads(
            (Path(__file__).parents[1] / "stored" / f"estimator_{release}.pickle").read_bytes()
        )
    assert_same(model.predict(ffc.datasets.ring(90, n_clusters=3).X), model.labels_)
    assert model.get_params()["min_size"] is None


def test_format_2_opens():
    """The files were written by version 0.2.0, and are never to be written again."""
    stored, query = frozen("format_2"), frozen("format_2_query")
    assert stored.uns[KEY]["format_version"] == 2
    for adata, keys in (
        (stored, (KEY, "label", f"{KEY}_cut", "cell_type")),
        (query, (KEY, "cell_type")),
    ):
        for key in keys:
            means = adata.obs.groupby(key, observed=True)[f"{key}_pep"].mean()
            np.testing.assert_allclose(ffc.get.summary(adata, key)["pep"], means, atol=1e-6)
    ffc.tl.cut(stored, 3, key_added="three")
    assert adjusted_rand_score(stored.obs["three"], stored.obs[KEY]) == 1
    assert ffc.tl.extend(stored, query).obs[f"{KEY}_novel"].sum() == 60


def test_format_3_opens():
    """The files were written by version 0.3.0, and are never to be written again."""
    stored, key = frozen("format_3"), f"{KEY}_refined"
    assert stored.uns[key]["format_version"] == 3
    assert ffc.get.summary(stored, key)["own_genes"].all()
    first_markers = ffc.get.markers(stored, key, 1)["gene"]
    assert (first_markers.str[1:].astype(int) // 20).to_list() == [0, 1, 2]
    assert ffc.get.tree(stored, key)["left_markers"][0]
    query = anndata.AnnData(stored.X, var=stored.var[[]])
    ffc.tl.ingest(query, frozen("format_3_reference"))
    assert query.obs["truth"].to_list() == stored.obs["truth"].to_list()


def test_format_4_opens():
    """The files were written by version 0.4.0, and are never to be written again."""
    stored, key = frozen("format_4"), f"{KEY}_refined"
    assert stored.uns[key]["format_version"] == 4
    assert ffc.get.summary(stored, key)["between"].to_list() == ["", "", ""]
    markers = ffc.get.markers(stored, "cell_type", 1)
    assert (markers["gene"].str[1:].astype(int) // 20).to_list() == [0, 1]
    assert markers["var_name"].to_list() == markers["gene"].str.replace("S", "g").to_list()
    assert ffc.get.posterior(stored, "fate").columns.to_list() == ["0", "1"]

    for reference, options in ((frozen("format_4_reference"), {}), (stored, {"obs": "truth"})):
        query = anndata.AnnData(stored.X, var=stored.var[[]])
        ffc.tl.ingest(query, reference, correction=None, **options)
        assert query.obs["truth"].to_list() == stored.obs["truth"].to_list()
        np.testing.assert_allclose(query.obsm["X_mnn"], stored.obsm["X_pca"], atol=1e-3)


def test_format_5_opens():
    """The files were written by version 0.5.0, and are never to be written again."""
    stored, key = frozen("format_5"), f"{KEY}_refined"
    assert stored.uns[key]["format_version"] == 5
    first_markers = ffc.get.markers(stored, key, 1)["gene"]
    assert (first_markers.str[1:].astype(int) // 20).to_list() == [0, 1, 2]
    assert stored.obs["fate_committed"].sum() == 110
    assert ffc.pp.neighbors(stored, copy=True).uns["neighbors"]["params"]["use_rep"] == "X_pca_mnn"

    mapped = frozen("format_5_query")
    assert ffc.get.summary(mapped, "truth").loc["new_0", "new_genes"].startswith("g7")
    query = anndata.AnnData(mapped.X, var=mapped.var[[]])
    ffc.tl.ingest(query, frozen("format_5_reference"))
    assert query.obs["truth"].to_list() == mapped.obs["truth"].to_list()
    assert ffc.tl.extend(stored, mapped).obs[f"{KEY}_novel"].sum() == 30


def test_a_reference_of_format_6_opens():
    """The file is never to be written again."""
    mapped = frozen("format_5_query")
    query = anndata.AnnData(mapped.X, var=mapped.var[[]])
    ffc.tl.ingest(query, frozen("format_6_reference"))
    assert query.obs["truth"].to_list() == mapped.obs["truth"].to_list()
    np.testing.assert_allclose(query.obsm["X_mnn"], mapped.obsm["X_mnn"], atol=0.5)
