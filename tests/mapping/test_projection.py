"""Ingesting from genes. With no correction, a reference's own cells must land where they are."""

import anndata
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, assert_same, blobs, cells, snapshot

import ffc

pytestmark = pytest.mark.filterwarnings("ignore:.*densif.*:UserWarning")
COUNTS = ffc.datasets.groups(
    300, 400, proportions=(1, 1, 1), de_prob=0.4, de_loc=1, outlier_prob=0.02
)
COUNTS = COUNTS[:, COUNTS.X.getnnz(axis=0) > 10].copy()
LOGGED = sc.pp.log1p(sc.pp.normalize_total(COUNTS, target_sum=1e4, copy=True), copy=True)


def prepare(recipe):
    reference = (COUNTS if recipe == "zheng17" else LOGGED).copy()
    if recipe == "zheng17":
        sc.pp.recipe_zheng17(reference, n_top_genes=150)
    else:
        reference.raw = reference.copy()
        sc.pp.highly_variable_genes(reference, n_top_genes=150, subset="subset" in recipe)
    if "regressed" in recipe:
        reference.obs["noise"] = np.random.default_rng(0).random(300)
        sc.pp.regress_out(reference, "noise")
    if "layer" in recipe:
        reference.layers["scaled"] = reference.X.toarray()
    if "scaled" in recipe:
        sc.pp.scale(
            reference,
            max_value=3,
            zero_center="uncentred" not in recipe,
            layer="scaled" if "layer" in recipe else None,
        )
    if "unrecorded" in recipe:
        del reference.var["mean"], reference.var["std"]
    sc.pp.pca(reference, 10, layer="scaled" if "layer" in recipe else None)
    ffc.pp.neighbors(reference)
    ffc.tl.forest_fire(reference)
    return reference


@pytest.fixture(scope="module")
def reference():
    return prepare("scaled subset")


def projected(query, reference, **options):
    ffc.tl.ingest(query, reference, correction=None, **options)
    return query.obsm["X_mnn"]


@pytest.mark.parametrize(
    "recipe",
    [
        "flagged",
        "subset",
        "scaled flagged",
        "scaled subset",
        "scaled layer",
        "scaled unrecorded",
    ],
)
def test_recipes(recipe):
    reference = prepare(recipe)
    query = LOGGED[:60, ::-1].copy()
    np.testing.assert_allclose(projected(query, reference), reference.obsm["X_pca"][:60], atol=5e-3)
    assert query.obs[KEY].to_list() == reference.obs[KEY][:60].to_list()


def error(found, reference):
    """The relative error on the two axes that part the three types."""
    expected = reference.obsm["X_pca"][:, :2]
    return np.linalg.norm(found[:, :2] - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    "recipe", ["scaled subset regressed", "scaled uncentred", "zheng17", "subset", "scaled subset"]
)
@pytest.mark.parametrize("total", [None, 1e5])
def test_a_pca_that_cannot_be_repeated_is_regressed_on_the_common_scale(recipe, total):
    reference = prepare(recipe)
    if recipe in ("subset", "scaled subset"):
        del reference.raw
    query = COUNTS.copy()
    if total:
        query = sc.pp.log1p(sc.pp.normalize_total(query, target_sum=total, copy=True), copy=True)

    assert error(projected(query, reference), reference) < 0.15
    assert np.mean(query.obs[KEY].astype(str) == reference.obs[KEY].astype(str)) > 0.95


def test_a_query_of_centred_values_alone_is_mapped_with_a_warning(reference):
    query = anndata.AnnData(sc.pp.scale(LOGGED.X.toarray()), var=LOGGED.var[[]])
    with pytest.warns(UserWarning, match="only centred values"):
        assert error(projected(query, reference), reference) < 0.2


def test_intensities_of_another_range_are_refused():
    points = np.abs(blobs([100, 100], dims=8).obsm["X_pca"])
    reference = cells(200, X=points)
    reference.obs["type"] = ["a", "b"] * 100
    with pytest.raises(ValueError, match="Prepare both in the same way"):
        ffc.tl.ingest(cells(200, X=points * 100), reference, obs="type")


@pytest.mark.parametrize("form", ["dense", "csc", "backed", "backed dense", "layer", "scaled"])
def test_forms_of_query(reference, form, tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._DENSE_BLOCK", 5000)
    query = LOGGED.copy()
    query.X = (
        query.X.toarray() if "dense" in form else query.X.tocsc() if form == "csc" else query.X
    )
    if "backed" in form:
        query.write_h5ad(tmp_path / "q.h5ad")
        query = anndata.read_h5ad(tmp_path / "q.h5ad", backed="r")
    elif form == "layer":
        query.layers["logged"], query.X = query.X, COUNTS.X
    elif form == "scaled":
        sc.pp.scale(query)
    found = projected(query, reference, layer="logged" if form == "layer" else None)
    np.testing.assert_allclose(found, reference.obsm["X_pca"], atol=5e-3)


@pytest.mark.parametrize("own_total", [False, True])
def test_a_panel_maps_through_the_genes_that_it_has(reference, own_total):
    query = (COUNTS if own_total else LOGGED)[:, reference.var_names[::4]].copy()
    if own_total:
        query = sc.pp.log1p(sc.pp.normalize_total(query, target_sum=1e4, copy=True), copy=True)
    with pytest.warns(UserWarning, match="38 of the 150 genes"):
        found = projected(query, reference)[:, :2]
    assert np.linalg.norm(found - reference.obsm["X_pca"][:, :2]) < (
        0.5 if own_total else 0.3
    ) * np.linalg.norm(found)
    assert np.mean(query.obs[KEY].astype(str) == reference.obs[KEY].astype(str)) > 0.98
    assert query.uns[KEY]["n_shared_genes"] == 38


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("ids", "ENSG0"), ("nan", "NaN")],
)
def test_mismatches(reference, fault, cause):
    query = LOGGED.copy()
    reference = reference.copy()
    del reference.raw
    if fault == "ids":
        query.var_names = [f"ENSG{gene}" for gene in range(query.n_vars)]
    elif fault == "nan":
        query.X.data[:400] = np.nan
    before = snapshot(query)
    with pytest.raises(ValueError, match=cause):
        ffc.tl.ingest(query, reference)
    assert_same(snapshot(query), before)


@pytest.mark.parametrize(
    "recipe", ["flagged", "scaled subset", "scaled layer", "scaled unrecorded"]
)
def test_an_extended_reference_projects_as_before(recipe, tmp_path):
    reference, query = prepare(recipe), LOGGED[::3].copy()
    query.X.data *= 1.05
    ffc.tl.ingest(query, reference)
    with pytest.warns(UserWarning, match="100 cell names were taken"):
        ffc.tl.extend(reference, query).write_h5ad(tmp_path / "e.h5ad")
    extended = anndata.read_h5ad(tmp_path / "e.h5ad")
    assert (extended.shape, extended.raw.shape) == ((400, reference.n_vars), (400, LOGGED.n_vars))
    assert sp.issparse(extended.X) == sp.issparse(reference.X)
    np.testing.assert_allclose(
        projected(LOGGED.copy(), extended), reference.obsm["X_pca"], atol=5e-3
    )


def test_a_layer_that_was_regressed_and_scaled_beside_a_logged_x():
    reference = LOGGED.copy()
    reference.obs["noise"], reference.layers["scaled"] = (
        np.random.default_rng(0).random(300),
        LOGGED.X.toarray(),
    )
    sc.pp.regress_out(reference, "noise", layer="scaled")
    sc.pp.scale(reference, max_value=10, layer="scaled")
    sc.pp.pca(reference, 10, layer="scaled")
    ffc.pp.neighbors(reference)
    ffc.tl.forest_fire(reference)
    query = LOGGED.copy()
    projected(query, reference)
    assert query.obs[KEY].to_list() == reference.obs[KEY].to_list()
    with pytest.warns(UserWarning, match="taken"):
        extended = ffc.tl.extend(reference, query)
    np.testing.assert_allclose(extended.X[300:].toarray(), LOGGED.X.toarray())


def test_the_scaling_of_a_layer_is_not_applied_to_x():
    points = blobs([100, 100], dims=8).obsm["X_pca"] * 3 + 2
    reference = cells(200, X=points, layers={"z": points.copy()})
    sc.pp.scale(reference, layer="z")
    ffc.pp.neighbors(reference)
    ffc.tl.forest_fire(reference)
    np.testing.assert_allclose(projected(cells(100, X=points[::2]), reference), points[::2])


def test_the_base_of_the_logarithm_is_converted(reference):
    query = sc.pp.log1p(sc.pp.normalize_total(COUNTS, target_sum=1e4, copy=True), base=2, copy=True)
    np.testing.assert_allclose(projected(query, reference), reference.obsm["X_pca"], atol=5e-3)


def test_genes_in_name_only_are_not_shared(reference):
    query = LOGGED.copy()
    query.X = query.X.toarray() * ~query.var_names.isin(reference.var_names[:140])
    with pytest.raises(ValueError, match=r"10 of the 150 genes.*0 in all its cells"):
        projected(query, reference)


@pytest.mark.parametrize("genes", [True, False])
def test_embeddings_that_were_fitted_apart_are_noticed(reference, genes):
    query = LOGGED[::2].copy()
    query.obsm["X_pca"] = reference.obsm["X_pca"][::2]
    projected(query, reference, use_rep="X_pca")
    query.obsm["X_pca"] = -query.obsm["X_pca"] if genes else sc.pp.pca(query.X, 10)
    with pytest.warns(UserWarning, match="separate fits"):
        projected(query if genes else query[:, :0].copy(), reference, use_rep="X_pca")


def test_extend_invents_no_expression_and_keeps_raw_on_one_scale():
    reference, query = prepare("flagged"), LOGGED[::3, 5:].copy()
    query.obs_names, query.raw = "q" + query.obs_names, COUNTS[::3, 5:]
    projected(query, reference)
    with pytest.warns(UserWarning, match="lacks 5 genes"):
        extended = ffc.tl.extend(reference, query)
    for matrix in (extended.X, extended.raw.X):
        assert matrix[300:, :5].nnz == 0
        np.testing.assert_allclose(matrix[300:, 5:].toarray(), query.X.toarray(), atol=0.1)
    np.testing.assert_allclose(
        projected(LOGGED.copy(), extended[::-1].copy()), reference.obsm["X_pca"], atol=5e-3
    )


@pytest.mark.parametrize(
    "recipe", ["flagged", "scaled subset", "scaled layer", "scaled unrecorded"]
)
@pytest.mark.parametrize("form", ["counts", "normalised", "another total", "base 2 from R"])
def test_a_query_is_normalised_as_the_reference_was(recipe, form):
    reference = prepare(recipe)
    query = COUNTS.copy()
    if form != "counts":
        sc.pp.normalize_total(query, target_sum=3e5)
    if form in ("another total", "base 2 from R"):
        query.X = query.X.log1p() / np.log(2 if "2" in form else np.e)

    prepared = ffc.tl.reference(reference)

    np.testing.assert_allclose(projected(query, prepared), reference.obsm["X_pca"], atol=0.01)


def test_a_reference_to_an_unrecorded_base_takes_natural_logarithms():
    reference = COUNTS.copy()
    reference.X = LOGGED.X / np.log(2)
    sc.pp.pca(reference, 10)

    found = projected(LOGGED.copy(), reference, obs="label")

    np.testing.assert_allclose(found, reference.obsm["X_pca"], atol=0.01)


@pytest.mark.parametrize("kept_in", ["raw", "counts"])
def test_a_query_scaled_on_its_own_cells_is_read_from_its_other_matrix(reference, kept_in):
    rows = np.flatnonzero(COUNTS.obs["label"] != "group1")
    query = LOGGED[rows].copy()
    if kept_in == "raw":
        query.raw = query.copy()
    else:
        query.layers["counts"] = COUNTS.X[rows]
    query.X = sc.pp.scale(query.X.toarray())

    np.testing.assert_allclose(
        projected(query, reference), reference.obsm["X_pca"][rows], atol=0.01
    )


@pytest.mark.parametrize("naming", ["case", "prefix", "column", "named column"])
def test_genes_meet_under_other_names_and_it_says_so(reference, naming, monkeypatch):
    said = []
    monkeypatch.setattr(sc.logging, "warning", said.append)
    query = LOGGED[:, ::-1].copy()
    column = {"column": "feature_name", "named column": "mine"}.get(naming)
    if column:
        query.var[column] = query.var_names
        query.var_names = [f"ENSG{gene:011}" for gene in range(query.n_vars)]
    else:
        query.var_names = (
            query.var_names.str.upper() if naming == "case" else "hg19_" + query.var_names
        )

    found = projected(query, reference, gene_symbols="mine" if column == "mine" else None)

    np.testing.assert_allclose(found, reference.obsm["X_pca"], atol=5e-3)
    assert "150 of the query's genes were matched by" in said[0]


def test_an_embedding_of_another_width_gives_way_to_the_genes():
    reference = prepare("flagged")
    reference.obsm["X_scVI"] = reference.obsm["X_pca"].copy()
    ffc.pp.neighbors(reference, use_rep="X_scVI")
    ffc.tl.forest_fire(reference)
    query = LOGGED.copy()
    query.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(300, 7))

    projected(query, reference)

    assert query.obs[KEY].to_list() == reference.obs[KEY].to_list()
    with pytest.raises(ValueError, match="10 dimensions in the reference, but 7"):
        projected(query, reference, use_rep="X_scVI")


def test_nan_in_genes_that_are_not_used_blocks_nothing(reference):
    query = LOGGED.copy()
    query.X = query.X.toarray()
    query.X[:, np.flatnonzero(~query.var_names.isin(reference.var_names))[0]] = np.nan
    np.testing.assert_allclose(projected(query, reference), reference.obsm["X_pca"], atol=0.1)


def test_clusters_of_places_on_a_slide_are_mapped_by_the_pca():
    reference = prepare("flagged")
    reference.obsm["pixels"] = np.random.default_rng(0).integers(5000, size=(300, 2))
    ffc.pp.neighbors(reference, use_rep="pixels")
    ffc.tl.forest_fire(reference)

    assert ffc.tl.reference(reference).uns[f"{KEY}_reference"]["params"]["use_rep"] == "X_pca"
