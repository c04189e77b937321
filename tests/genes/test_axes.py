import numpy as np
import pytest
import scipy.sparse as sp

from ffc._genes.pca import fit_axes, variable_genes
from ffc._runtime.threads import Work


@pytest.mark.parametrize("shape", [(400, 30), (400, 600), (8, 600)])
def test_the_axes_are_those_of_the_residuals(shape):
    rng = np.random.default_rng(0)
    covariates = np.column_stack([np.ones(shape[0]), rng.normal(size=shape[0])])
    signal = rng.normal(size=(shape[0], 3)) * [5, 3, 2] @ rng.normal(size=(3, shape[1]))
    values = signal + covariates @ rng.normal(0, 9, (2, shape[1])) + rng.normal(size=shape)
    weights = rng.uniform(0.5, 2, shape[1])

    sparse = sp.csr_matrix(values, dtype=np.float32)
    axes = fit_axes(sparse, 3, weights=weights, covariates=covariates, work=Work())

    residuals = values - covariates @ np.linalg.lstsq(covariates, values, rcond=None)[0]
    _, lengths, directions = np.linalg.svd(residuals * weights, full_matrices=False)
    np.testing.assert_allclose(axes.variance, lengths[:3] ** 2 / (shape[0] - 1), rtol=1e-3)
    np.testing.assert_allclose(np.abs(directions[:3] @ axes.components), np.eye(3), atol=1e-3)


def test_variable_genes_vary_within_batches_and_more_than_their_like():
    rng = np.random.default_rng(0)
    batches = np.arange(600) % 2
    means = np.tile(rng.uniform(0.5, 3, 400), (600, 1))
    means[:300, :20] *= 6
    means[batches == 1, 20:30] *= 6
    values = sp.csr_matrix(np.log1p(rng.poisson(means)), dtype=np.float32)

    chosen, _ = variable_genes(
        values, 10, allowed=np.arange(400) >= 10, least_cells=3, batches=batches
    )

    assert sorted(chosen) == list(range(10, 20))


def test_a_rare_gene_that_varies_beats_an_abundant_one_that_is_only_noisy():
    """The first 100 genes are noisier than any other. Only ten of the rest exceed their like."""
    rng = np.random.default_rng(0)
    means = np.repeat([5.0, 1.0], 100)
    spreads = np.repeat([1.0, 0.5, 0.2], [100, 10, 90])
    values = sp.csr_matrix(rng.normal(means, spreads, (5000, 200)), dtype=np.float32)

    chosen, _ = variable_genes(values, 10, allowed=np.ones(200, bool), least_cells=3)

    assert sorted(chosen) == list(range(100, 110))
