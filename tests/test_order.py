"""What holds no information changes nothing, from the counts to refined clusters."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import KEY, typed_counts

import ffc
from ffc._genes.pca import variable_genes

REFINED = f"{KEY}_refined"


def study(seed):
    """Faint types in three samples, so that many cells lie near a boundary."""
    rng = np.random.default_rng(seed)
    adata = typed_counts([300, 200, 150, 100, 50], fold=3.5, genes=600, seed=seed, depth=0.6)
    samples = rng.integers(3, size=adata.n_obs)
    efficiency = rng.uniform(0.6, 1, (3, adata.n_vars))
    counts = rng.binomial(adata.X.toarray().astype(int), efficiency[samples])
    adata.X = sp.csr_matrix(counts, dtype=np.float32)
    adata.obs["sample"] = np.array(["a", "b", "c"])[samples]
    return adata


def shuffled_cells(adata, rng):
    return adata[rng.permutation(adata.n_obs)].copy()


def shuffled_genes(adata, rng):
    return adata[:, rng.permutation(adata.n_vars)].copy()


def renamed_samples(adata, rng):
    adata = adata.copy()
    adata.obs["sample"] = adata.obs["sample"].map({"a": "z", "b": "x", "c": "y"})
    return adata


def with_empty_genes(adata, rng):
    empty = sp.csr_matrix((adata.n_obs, 5000), dtype=np.float32)
    var = pd.DataFrame(index=[*(f"empty{gene}" for gene in range(5000)), *adata.var_names])
    return AnnData(sp.hstack([empty, adata.X], "csr"), adata.obs.copy(), var)


def analysed(adata):
    adata = adata.copy()
    ffc.pp.pca(adata, batch_key="sample")
    ffc.pp.integrate(adata, "sample")
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.tree(adata)
    ffc.tl.cut(adata, 12)
    ffc.tl.refine(adata)
    return adata


@pytest.fixture(scope="module", params=range(2))
def first(request):
    adata = study(request.param)
    return adata, analysed(adata)


@pytest.mark.parametrize(
    "change", [shuffled_cells, shuffled_genes, renamed_samples, with_empty_genes]
)
def test_every_step_gives_the_same(first, change):
    adata, expected = first
    result = analysed(change(adata, np.random.default_rng(0)))[expected.obs_names]

    assert expected.obs[REFINED].nunique() > 2
    for key in ("X_pca", "X_pca_mnn"):
        np.testing.assert_array_equal(result.obsm[key], expected.obsm[key])
    for key in (KEY, f"{KEY}_cut", REFINED):
        assert result.obs[key].to_list() == expected.obs[key].to_list()
        np.testing.assert_allclose(result.obs[f"{key}_pep"], expected.obs[f"{key}_pep"], atol=1e-4)


def test_the_common_depth_is_that_of_all_cells():
    """Just over half of the cells have 40 genes, and the others 50. Between lies 32 * sqrt(2)."""
    rng = np.random.default_rng(0)
    n_genes = np.repeat([40, 50], [1001, 999])
    counts = rng.integers(1, 5, (2000, 60)) * (np.arange(60) < n_genes[:, None])
    for _ in range(8):
        adata = AnnData(sp.csr_matrix(rng.permutation(counts), dtype=np.float32))
        ffc.pp.pca(adata, 2)
        assert adata.uns["pca"]["total"] == 32


def test_the_variances_of_genes_keep_no_digit_that_the_order_of_the_cells_could_change():
    rng = np.random.default_rng(0)
    values = sp.csr_matrix(np.log1p(rng.poisson(1, (500, 200)) * rng.random((500, 1))), dtype="f4")
    batches = rng.integers(3, size=500)
    options = {"allowed": np.ones(200, bool), "least_cells": 3}
    _, first = variable_genes(values, 200, batches=batches, **options)

    order = rng.permutation(500)
    _, second = variable_genes(values[order], 200, batches=batches[order], **options)
    np.testing.assert_array_equal(first, second)
