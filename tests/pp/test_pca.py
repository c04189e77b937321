import anndata
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import FORMS, KEY, assert_same, blobs, cells, logged, snapshot, stored_as, typed_counts
from mudata import MuData

import ffc

COUNTS = typed_counts([150, 120, 100])


@pytest.fixture(scope="module")
def computed():
    return ffc.pp.pca(COUNTS, 10, n_jobs=1, copy=True)


def test_it_is_the_pca_of_half_scaled_logarithms(computed):
    counts = COUNTS.X.toarray()
    logs = np.log1p(256 * counts / counts.sum(axis=1, keepdims=True))
    scaled = (logs - logs.mean(axis=0)) / (logs.var(axis=0) + 0.05) ** 0.25
    left, lengths, _ = np.linalg.svd(scaled, full_matrices=False)

    points = computed.obsm["X_pca"]
    np.testing.assert_allclose(np.abs(points[:, :2]), np.abs(left * lengths)[:, :2], atol=1e-3)
    np.testing.assert_allclose(points, scaled @ computed.varm["PCs"], atol=1e-3)
    ratios = lengths**2 / np.sum(lengths**2)
    np.testing.assert_allclose(computed.uns["pca"]["variance_ratio"][:2], ratios[:2], rtol=1e-3)
    assert_same(computed.X, COUNTS.X)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_scanpys_plots_take_it(computed):
    sc.pl.pca(computed, annotate_var_explained=True, show=False)
    sc.pl.pca_variance_ratio(computed, 5, show=False)
    sc.pl.pca_loadings(computed, show=False)


@pytest.mark.parametrize("form", FORMS)
def test_any_form_and_any_threads_give_the_same_bits(form, tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._genes.pca._SAMPLE", 100)
    monkeypatch.setattr("ffc._genes.pca._MOST_UNSAMPLED", 100)
    expected = ffc.pp.pca(COUNTS, n_jobs=1, copy=True)
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 9000)
    adata = stored_as(COUNTS, form, tmp_path)

    ffc.pp.pca(adata, n_jobs=3)

    assert_same(adata.obsm["X_pca"], expected.obsm["X_pca"])


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint64", "float16", "float64"])
def test_any_number_type(computed, dtype):
    adata = COUNTS.copy()
    adata.X = adata.X.toarray().astype(dtype)
    assert_same(ffc.pp.pca(adata, 10, copy=True).obsm["X_pca"], computed.obsm["X_pca"])


def test_a_rare_type_that_the_even_sample_misses_has_an_axis(monkeypatch):
    monkeypatch.setattr("ffc._genes.pca._SAMPLE", 100)
    monkeypatch.setattr("ffc._genes.pca._MOST_UNSAMPLED", 100)
    adata = typed_counts([1500, 1500])
    counts = np.hstack([adata.X.toarray(), np.zeros((3000, 20))])
    counts[1:16, 400:] = np.random.default_rng(0).poisson(15, (15, 20))
    adata = cells(3000, X=sp.csr_matrix(counts))

    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)

    assert np.flatnonzero(adata.obs[KEY] == adata.obs[KEY].iloc[1]).tolist() == list(range(1, 16))


@pytest.mark.parametrize("form", ["counts", "logs", "more genes"])
@pytest.mark.parametrize("source", ["logs", "raw", "layer", "integers"])
def test_new_cells_project_exactly(source, form, tmp_path):
    reference = stored_as(COUNTS, source, tmp_path)
    ffc.pp.pca(reference)
    reference.write_h5ad(tmp_path / "a.h5ad")
    prepared = ffc.tl.reference(anndata.read_h5ad(tmp_path / "a.h5ad")[:, ::-1], obs="truth")
    query = logged(COUNTS) if form == "logs" else COUNTS.copy()
    if form == "more genes":
        others = COUNTS.copy()
        others.var_names = "other " + others.var_names
        query = anndata.concat([others, query], axis="var")

    ffc.tl.ingest(query, prepared, correction=None)

    np.testing.assert_allclose(query.obsm["X_mnn"], reference.obsm["X_pca"], atol=1e-3)


def test_a_reference_with_no_pca_gets_this_one_and_can_be_extended():
    reference = COUNTS.copy()
    query = typed_counts([50, 50, 50], seed=1)
    truth = query.obs.pop("truth")
    before = snapshot(reference)

    ffc.tl.ingest(query, reference, obs="truth")
    extended = ffc.tl.extend(reference, query)
    again = ffc.tl.ingest(COUNTS.copy(), extended, correction=None, copy=True)

    assert_same(snapshot(reference), before)
    assert query.obs["truth"].to_list() == truth.to_list()
    assert_same(extended.X, sp.vstack([reference.X, query.X], "csr"))
    expected = ffc.pp.pca(COUNTS, copy=True).obsm["X_pca"]
    np.testing.assert_allclose(again.obsm["X_mnn"], expected, atol=1e-3)


def test_intensities_get_a_plain_pca():
    adata = cells(300, X=blobs([200, 100]).obsm["X_pca"])
    ffc.pp.pca(adata)
    expected = sc.pp.pca(adata.X, 3)
    assert adata.obsm["X_pca"].shape == (300, 20)
    np.testing.assert_allclose(np.abs(adata.obsm["X_pca"][:, :3]), np.abs(expected), atol=1e-3)


def test_the_graph_of_a_small_panel_is_on_it():
    adata = ffc.pp.pca(COUNTS[:, :40], copy=True)
    ffc.pp.neighbors(adata)
    assert adata.uns["neighbors"]["params"]["built_on"] == "X_pca"


@pytest.mark.parametrize("mod", [None, "rna"])
def test_a_mudata_and_a_key(computed, mod):
    mdata = MuData({"rna": COUNTS.copy()})
    ffc.pp.pca(mdata, 10, key_added="mine", mod=mod)
    assert_same((mdata[mod] if mod else mdata).obsm["mine"], computed.obsm["X_pca"])


def test_empty_cells_are_warned_of_and_shape_no_axis(computed):
    adata = anndata.concat([COUNTS, COUNTS[:30]], index_unique="-")
    adata.X = sp.vstack([COUNTS.X, sp.csr_matrix((30, 400))], "csr")
    with pytest.warns(UserWarning, match="30 of 400 cells have no counts"):
        ffc.pp.pca(adata, 10)
    np.testing.assert_allclose(adata.obsm["X_pca"][:370], computed.obsm["X_pca"], atol=1e-3)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("peaks", "LSI"), ("zeros", "No gene varies"), ("one", "two cells"), ("key", "overwrite")],
)
def test_refusals_change_nothing(fault, cause):
    adata = COUNTS[: 1 if fault == "one" else None].copy()
    adata.uns["spatial"] = {"images": 1}
    if fault in ("peaks", "zeros"):
        adata.X.data[:] = fault == "peaks"
    before = snapshot(adata)
    with pytest.raises(ValueError, match=cause):
        ffc.pp.pca(adata, key_added="spatial" if fault == "key" else None)
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize("key", [None, "mine"])
def test_the_record_names_the_variable_genes_as_scanpy_does(key):
    adata = ffc.pp.pca(ffc.datasets.groups(200, 2500), key_added=key, copy=True)
    params = adata.uns[key or "pca"]["params"]
    is_used = adata.var[params["mask_var"]].to_numpy()

    assert is_used.sum() == params["n_top_genes"] == 2000
    assert set(adata.var_names[is_used]) == set(adata.uns[key or "pca"]["genes"])
    np.testing.assert_array_equal(adata.varm[key or "PCs"].any(axis=1), is_used)
