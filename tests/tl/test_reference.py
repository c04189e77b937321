"""Mapping from genes, onto any atlas, fitted once."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, assert_same, blobs, logged, snapshot, typed_counts

import ffc
from ffc.cli import main

SIZES = (150, 120, 100, 80)


def cells(sizes=SIZES, seed=1, fold=5):
    adata = logged(typed_counts(sizes, seed=seed, fold=fold))
    adata.obs["known"] = adata.obs.pop("truth")
    return adata


def annotated(adata, n_comps=15, **pca):
    adata.obs["type"] = adata.obs.pop("known")
    sc.pp.pca(adata, n_comps, **pca)
    return adata


@pytest.fixture(scope="module")
def stored():
    atlas = annotated(cells(seed=0))
    atlas.obsm["X_umap"] = (
        10 * np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])[atlas.obs["type"].cat.codes]
    )
    return atlas


@pytest.fixture
def atlas(stored):
    return stored.copy()


def right(query):
    return np.mean(query.obs["type"].astype(str) == query.obs["known"].astype(str))


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_a_prepared_reference_gives_the_same_and_is_only_read(atlas, store, tmp_path, monkeypatch):
    atlas.obs = atlas.obs.assign(
        score=np.arange(450.0), flag=atlas.obs["type"] == "0", text=["b", "a10", "a9"] * 150
    )
    names = ["type", "score", "flag", "text"]
    expected = ffc.tl.ingest(cells((*SIZES, 60)), atlas, obs=names, copy=True)
    getattr(ffc.tl.reference(atlas, obs=names), f"write_{store}")(tmp_path / f"a.{store}")
    prepared = getattr(anndata, f"read_{store}")(tmp_path / f"a.{store}")
    assert (prepared.X, prepared.obs_names[0]) == (None, "0")
    monkeypatch.setattr("ffc.tl._mapping.prepare", lambda *_, **__: pytest.fail("fitted again"))
    assert_same(
        snapshot(query := ffc.tl.ingest(cells((*SIZES, 60)), prepared, copy=True)),
        snapshot(expected),
    )
    assert (
        ffc.tl.extend(atlas, query).obs[f"{KEY}_novel"].sum()
        == query.obs[f"{KEY}_novel"].sum()
        > 55
    )


@pytest.mark.parametrize("edit", ["slice", "rename", "move", "drop", "model"])
def test_an_edited_one_is_refused(atlas, edit):
    prepared = ffc.tl.reference(atlas, obs="type")
    if edit == "slice":
        prepared = prepared[1:].copy()
    elif edit == "rename":
        prepared.obs["type"] = prepared.obs["type"].cat.rename_categories(list("3210"))
    elif edit == "move":
        prepared.obsm["X_reference"][0, 0] += 1
    elif edit == "drop":
        del prepared.obs["type"]
    else:
        prepared.uns["forest_fire_reference"]["model"]["space"]["n_dims"] = 3
    with pytest.raises(ValueError, match="edited or damaged"):
        ffc.tl.ingest(cells(), prepared)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"obs": "other"}, "not ..other"),
        ({"key": "leiden"}, "prepared for"),
        ({"use_rep": "X_scVI"}, "prepared on"),
    ],
)
def test_what_it_was_not_prepared_for_is_refused(atlas, options, cause):
    with pytest.raises((KeyError, ValueError), match=cause):
        ffc.tl.ingest(cells(), ffc.tl.reference(atlas, obs="type"), **options)


def test_a_large_reference_keeps_its_rare_types(monkeypatch):
    monkeypatch.setattr("ffc._mapping.prepare.KEPT", 300)
    prepared = ffc.tl.reference(blobs([3000, 2000, 30], graph=False), obs="truth")
    assert prepared.n_obs < 400
    assert prepared.obs["truth"].value_counts()["2"] == 30


@pytest.mark.parametrize("kind", ["harmony in place", "scvi", "scvi of counts", "randomized"])
def test_genes_map_onto_any_embedding(atlas, kind):
    query, rep = cells(), "X_scVI" if "scvi" in kind else "X_pca"
    if kind == "randomized":
        atlas.X = atlas.X.toarray()
        sc.pp.pca(atlas, 30, svd_solver="randomized")
    else:
        atlas.obsm[rep] = np.tanh(atlas.obsm["X_pca"] / 9) @ np.random.default_rng(0).normal(
            size=(15, 15)
        )
    if "counts" in kind:
        atlas.X, query.X = (typed_counts(SIZES, seed=seed, fold=5).X for seed in (0, 1))
    ffc.pp.neighbors(atlas, use_rep=rep)
    ffc.tl.ingest(query, atlas, obs="type")
    assert right(query) == 1
    assert query.uns[KEY]["params"]["use_rep"] == rep
    np.testing.assert_allclose(query.obsm["X_umap"], atlas.obsm["X_umap"], atol=0.1)


def test_an_embedding_that_the_genes_do_not_explain_is_refused():
    atlas = annotated(cells((2000,), seed=0)[:, :60].copy())
    atlas.obsm["X_pca"] = np.random.default_rng(0).normal(size=(2000, 15))
    with pytest.raises(ValueError, match="explain under 5%"):
        ffc.tl.ingest(cells(), atlas, obs="type")


def test_the_genes_tell_apart_what_the_embedding_does_not(atlas):
    atlas.obsm["X_pca"], atlas.varm["PCs"] = (
        atlas.obsm["X_pca"][:, :1].copy(),
        atlas.varm["PCs"][:, :1].copy(),
    )
    query = ffc.tl.ingest(cells(), atlas, obs="type", correction=None, copy=True)
    assert right(query) > 0.97


def test_a_new_type_is_novel_and_keeps_its_nearest(atlas):
    query = ffc.tl.ingest(cells((*SIZES, 80)), atlas, obs="type", copy=True)
    assert query.obs[f"{KEY}_novel"][:450].sum() == 0 < 76 < query.obs[f"{KEY}_novel"][450:].sum()
    assert query.obs["type_nearest"][:450].to_list() == query.obs["type"][:450].to_list()
    assert set(query.obs["type_nearest"][450:]) <= set("0123")


def test_a_known_type_that_is_only_stronger_is_not_novel(atlas):
    query = cells()
    query.X = sp.vstack([query.X[:370], cells(fold=15).X[370:]], "csr")
    ffc.tl.ingest(query, atlas, obs="type", correction=None)
    assert not query.obs[f"{KEY}_novel"].any()


@pytest.mark.parametrize("kind", ["unseen", "shuffled"])
def test_a_query_that_fits_badly_has_no_confident_label(atlas, kind):
    query = cells((0, 0, 0, 0, 200)) if kind == "unseen" else cells()
    if kind == "shuffled":
        query.var_names = np.random.default_rng(0).permutation(query.var_names)
    with pytest.warns(UserWarning, match="fits the reference badly"):
        ffc.tl.ingest(query, atlas, obs="type", correction=None)
    assert query.obs["type_pep"].min() > 0.1
    assert query.obs[f"{KEY}_novel"].mean() > 0.9


def test_nested_annotations_agree():
    atlas, query = (blobs([200] * 4, 1.5, seed=seed, graph=False) for seed in (0, 1))
    atlas.obs["coarse"] = atlas.obs["truth"].map(above := {"0": "a", "1": "a", "2": "a", "3": "b"})
    ffc.tl.ingest(query, atlas, obs=["coarse", "truth"], use_rep="X_pca", correction=None)
    known = query.obs[~query.obs[f"{KEY}_novel"]]
    assert known["truth"].map(above).to_list() == known["coarse"].to_list()
    assert (known["coarse_pep"] <= known["truth_pep"] + 1e-5).all()


def test_the_command_line(atlas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atlas.write_h5ad("atlas.h5ad")
    (query := cells()).write_h5ad("query.h5ad")
    assert (
        main(["reference", "atlas.h5ad", "--obs", "type", "-o", "atlas.h5ad", "--overwrite"]) == 1
    )
    assert main(["reference", "atlas.h5ad", "--obs", "type", "-o", "small.h5ad"]) == 0
    assert main(["ingest", "query.h5ad", "small.h5ad", "-o", "out.csv"]) == 0
    assert pd.read_csv("out.csv", dtype=str)["type"].to_list() == query.obs["known"].to_list()


def test_the_kept_cells_keep_their_own_places_and_numbers(monkeypatch):
    monkeypatch.setattr("ffc._mapping.prepare.KEPT", 100)
    atlas = blobs([500, 400], graph=False)
    atlas.obsm["X_umap"] = atlas.obsm["X_pca"][:, :2].copy()
    atlas.obs["third"] = atlas.obsm["X_pca"][:, 2]

    prepared = ffc.tl.reference(atlas, obs=["truth", "third"])

    points = prepared.obsm["X_reference"]
    assert len(points) < 300
    np.testing.assert_allclose(prepared.obsm["X_umap"], points[:, :2])
    np.testing.assert_allclose(prepared.obs["third"], points[:, 2])


def test_batches_may_lie_in_any_order(atlas):
    query = cells()
    query.obs["batch"] = np.random.default_rng(0).choice(["a", "b"], query.n_obs)
    ffc.tl.ingest(query, atlas, obs="type", batch_key="batch")
    assert right(query) == 1


def test_an_extended_reference_flags_the_novel_cells_themselves(atlas):
    query = ffc.tl.ingest(cells((*SIZES, 60)), atlas, obs="type", copy=True)
    extended = ffc.tl.extend(atlas, query).obs
    assert extended[f"{KEY}_novel"].to_list() == extended[KEY].str.startswith("new_").to_list()


def test_noise_is_refused_though_many_genes_would_fit_it():
    atlas = annotated(cells(SIZES, seed=0))
    atlas.obsm["X_pca"] = np.random.default_rng(0).normal(size=(atlas.n_obs, 15))
    with pytest.raises(ValueError, match="explain under 5%"):
        ffc.tl.ingest(cells(SIZES, seed=1), atlas, obs="type")


def test_carried_labels_have_a_summary_after_extend(atlas):
    query = ffc.tl.ingest(cells((*SIZES, 60)), atlas, obs="type", copy=True)
    ffc.pp.neighbors(atlas)
    ffc.tl.validate(atlas, "type")

    extended = ffc.tl.extend(atlas, query)

    summary = ffc.get.summary(extended, "type")
    assert summary["size"].to_dict() == extended.obs["type"].value_counts().to_dict()
    expected = np.concatenate([atlas.obs["type_pep"], query.obs["type_pep"]])
    np.testing.assert_allclose(extended.obs["type_pep"], expected, atol=1e-5)


@pytest.mark.parametrize("n_profiles", [1, 2])
def test_bulk_profiles_give_labels_but_no_new_types(n_profiles):
    counts = typed_counts(SIZES, seed=0, fold=5)
    groups = counts.obs["truth"].cat.codes * n_profiles + np.arange(counts.n_obs) % n_profiles
    bulk = anndata.AnnData(pd.get_dummies(groups).T.to_numpy(float) @ counts.X, var=counts.var)
    bulk.obs["type"] = np.repeat(list("0123"), n_profiles)

    with pytest.warns(UserWarning, match="under 3 cells or profiles"):
        query = ffc.tl.ingest(cells((*SIZES, 60)), bulk, obs="type", correction=None, copy=True)

    assert not query.obs[f"{KEY}_novel"].any()
    assert right(query[:450]) > 0.95


@pytest.mark.parametrize(("shift", "is_new"), [(2, False), (9, True)])
def test_a_query_of_one_type_is_new_only_far_from_all_labels(shift, is_new):
    atlas = blobs([200] * 3, graph=False)
    query = blobs([100], seed=1, graph=False)
    query.obsm["X_pca"][:, -1] += shift

    ffc.tl.ingest(query, atlas, obs="truth", use_rep="X_pca", correction=None)

    assert query.obs[f"{KEY}_novel"].mean() == is_new


def test_a_cluster_with_no_gene_of_its_own_keeps_its_label_and_is_listed_as_doubtful(
    atlas, monkeypatch
):
    monkeypatch.setattr("ffc._mapping.classify.own_effects", lambda *_: 0)
    query = ffc.tl.ingest(cells((*SIZES, 80)), atlas, obs="type", copy=True)

    summary = ffc.get.summary(query, "type")
    own_cluster = query.obs[f"{KEY}_own_cluster"].iloc[-1]
    assert not query.obs[f"{KEY}_novel"].any()
    assert query.obs["type_pep"][450:].min() > 0.4
    assert 76 < summary["doubtful_cells"].sum() < 84
    assert own_cluster in summary["doubtful_clusters"].tolist()
