"""The one PCA: principal axes of sparse values, which are never made dense or centred."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from ..runtime.work import Work
from .sparse import multiply
from .variable import NOISE

# The solver follows so many vectors more than it needs, through so many products.
_SPARE_VECTORS = 6
_PRODUCTS = 6


class PrincipalAxes(NamedTuple):
    """Principal axes, the strongest first."""

    components: Array  # Genes x axes, of unit length
    weights: Array  # Each gene is multiplied by this first.
    variance: Array  # Along each axis.

    @property
    def loadings(self) -> Array:
        """The matrix that takes values to coordinates, but for their centring."""
        return (self.components * self.weights[:, None]).astype(np.float32)


def half_scaling(variance: Array) -> Array:
    """Weigh genes halfway to unit variance. Going all the way would blow up their noise."""
    return (variance + NOISE) ** -0.25


def fit_axes(
    values: sp.csr_matrix,
    n_axes: int,
    *,
    weights: Array,
    covariates: Array | None = None,
    work: Work,
) -> PrincipalAxes:
    """Find the principal axes of float32 cells x genes, once the covariates are regressed out.

    The covariates are cells x columns, and must span a constant. By default that is all they hold.
    """
    n_cells, n_genes = values.shape
    if covariates is None:
        covariates = np.ones((n_cells, 1))
    removed = _orthonormal_span(covariates).astype(np.float32)
    transposed = values.T.tocsr()

    def covariance_times(vectors: Array) -> Array:
        scores = multiply(values, vectors * weights[:, None], work)
        scores -= removed @ (removed.T @ scores)
        return multiply(transposed, scores, work) * weights[:, None] / max(n_cells - 1, 1)

    variance, components = _leading_eigenvectors(covariance_times, n_genes, min(n_axes, n_genes))

    # The sign of an axis is arbitrary. Its largest loading is made positive.
    largest = components[np.abs(components).argmax(axis=0), np.arange(len(variance))]
    return PrincipalAxes(components * np.sign(largest), weights, np.maximum(variance, 0))


def regress_out(scores: Array, covariates: Array) -> Array:
    """Remove from coordinates what the covariates explain."""
    removed = _orthonormal_span(covariates)
    return scores - removed @ (removed.T @ scores)


def _orthonormal_span(columns: Array) -> Array:
    left, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular_values > 1e-9 * singular_values[0]]


def _leading_eigenvectors(
    matrix_times: Callable[[Array], Array], size: int, count: int
) -> tuple[Array, Array]:
    """Solve a symmetric matrix by block Lanczos, which needs only a few products with it."""
    width = count + _SPARE_VECTORS
    if size <= width * _PRODUCTS:
        basis = np.eye(size)
        products = [matrix_times(basis)]
    else:
        basis = np.empty((size, 0))
        products = []
        block = np.random.default_rng(0).normal(size=(size, width))
        for _ in range(_PRODUCTS):
            basis = np.hstack([basis, _new_directions(block, basis)])
            block = matrix_times(basis[:, -width:])
            products.append(block)

    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ np.hstack(products))
    return eigenvalues[::-1][:count], basis @ eigenvectors[:, ::-1][:, :count]


def _new_directions(block: Array, basis: Array) -> Array:
    """Make a block of vectors orthonormal, and orthogonal to the basis."""
    block = block - basis @ (basis.T @ block)
    directions, _ = np.linalg.qr(block)
    if np.abs(basis.T @ directions).max(initial=0) < 1e-8:
        return directions

    # The block lay within the basis, as with very few cells. This is slower, but always right.
    directions, _ = np.linalg.qr(np.hstack([basis, block]))
    return directions[:, -block.shape[1] :]
