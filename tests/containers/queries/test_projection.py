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
        reference.raw = reference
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
    sc.pp.neighbors(reference)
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
        "scaled uncentred",
        "scaled layer",
        "scaled unrecorded",
        "zheng17",
    ],
)
def test_recipes(recipe):
    reference = prepare(recipe)
    logged = (
        sc.pp.log1p(sc.pp.normalize_total(COUNTS, copy=True), copy=True)
        if recipe == "zheng17"
        else LOGGED
    )
    query = logged[:60, ::-1].copy()
    np.testing.assert_allclose(projected(query, reference), reference.obsm["X_pca"][:60], atol=5e-3)
    assert query.obs[KEY].to_list() == reference.obs[KEY][:60].to_list()


def test_a_regressed_reference_is_approximated_with_a_warning():
    reference = prepare("scaled subset regressed")
    with pytest.warns(UserWarning, match="regress_out"):
        np.testing.assert_allclose(
            projected(LOGGED.copy(), reference), reference.obsm["X_pca"], atol=1.5
        )


@pytest.mark.parametrize("form", ["dense", "csc", "backed", "backed dense", "layer", "scaled"])
def test_forms_of_query(reference, form, tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._containers.inputs.expression._CHUNK_VALUES", 5000)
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


def test_another_total_is_warned_of():
    reference = prepare("subset")
    query = sc.pp.log1p(sc.pp.normalize_total(COUNTS, target_sum=1e5, copy=True), copy=True)
    with pytest.warns(UserWarning, match="times the reference's"):
        projected(query, reference)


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


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("ids", "ENSG0"),
        ("repeats", "repeated gene names"),
        ("counts", "raw counts.*log1p"),
        ("unlogged", "unlogged"),
        ("nan", "NaN"),
    ],
)
def test_mismatches(reference, fault, cause):
    query, reference = (COUNTS if fault == "counts" else LOGGED).copy(), reference.copy()
    if fault in ("ids", "repeats"):
        query.var_names = (
            [f"ENSG{gene}" for gene in range(query.n_vars)]
            if fault == "ids"
            else [*query.var_names[1:], query.var_names[1]]
        )
    elif fault == "unlogged":
        query.X = query.X.expm1()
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
    with pytest.warns(UserWarning, match="regress_out"):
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
    query.obs_names, query.raw = "q" + query.obs_names, COUNTS[::3]
    projected(query, reference)
    with pytest.warns(UserWarning, match="lacks 5 genes"):
        extended = ffc.tl.extend(reference, query)
    for matrix in (extended.X, extended.raw.X):
        assert matrix[300:, :5].nnz == 0
        np.testing.assert_allclose(matrix[300:, 5:].toarray(), query.X.toarray(), atol=0.1)
    np.testing.assert_allclose(
        projected(LOGGED.copy(), extended[::-1].copy()), reference.obsm["X_pca"], atol=5e-3
    )
