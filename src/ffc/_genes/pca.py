"""The one PCA: variable genes, and the axes of sparse values that are never made dense."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._graph.labels import compact, evenly_spaced, in_order_of_appearance, n_groups, one_hot
from .._graph.search import EXACT_PAIRS
from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_slices
from .._runtime.threads import Work
from .matrix import stack_in_order
from .scale import Block, Genes
from .sparse import buffers, multiply, take_columns, take_columns_on_threads

_GENES = 2000
# The genes and axes come from this many cells, spread evenly, and from those that lead in a gene.
_SAMPLE = 15_000
# A sample depends on the order of the cells. So while the neighbour search is exact, all are taken.
_MOST_UNSAMPLED = math.isqrt(EXACT_PAIRS)

# Added to the variance of log values, or a gene that a handful of cells have would lead.
NOISE = 0.05
# The median variance of this many genes with a like mean is taken for noise.
_ALIKE = 50
# A gene must be in this many cells.
LEAST_CELLS = 3

# The solver follows so many vectors more than it needs, through so many products.
_SPARE_VECTORS = 6
_PRODUCTS = 6


class NoVariationError(ValueError):
    """All cells have the same values."""


class Pca(NamedTuple):
    """The cells' coordinates, and the way to them from the genes on the common scale."""

    points: Array
    genes: Array  # The columns that were used.
    axes: PrincipalAxes
    total_variance: float  # Of those genes, weighted.
    n_empty: int  # The cells that have no counts.


def fit_pca(genes: Genes, n_comps: int, work: Work, batches: Array | None = None) -> Pca:
    """Compute up to `n_comps` components on the genes that are not ignored.

    With `batches`, genes and axes come from the variation within each. The cells keep their batch's
    offset along those axes, since that may be a difference of types.
    """
    cells = _sample_cells(genes, work)
    values = genes.read(cells, work, "choosing the variable genes").values
    is_filled = (values.getnnz(axis=1) > 0) | (not genes.are_logged)
    if not is_filled.all():
        values = values[is_filled]
    if batches is not None:
        batches = compact(batches[cells[is_filled]])

    n_sampled = values.shape[0]
    chosen = variance = np.arange(0)
    if n_sampled > 1:
        least_cells = min(LEAST_CELLS, n_sampled // 2)
        chosen, variance = variable_genes(
            values, _GENES, allowed=~genes.ignored, least_cells=least_cells, batches=batches
        )
    if not variance.any():
        raise NoVariationError("No gene varies between the cells, so there is no PCA to compute.")

    # Values of another kind are on whatever scale the user chose for them.
    weights = half_scaling(variance) if genes.are_logged else np.ones(len(chosen))
    values = take_columns_on_threads(values, chosen, work)

    # Sums are rounded by their order, so the cells take one that follows from their values.
    order = np.argsort(values @ np.random.default_rng(0).random(len(chosen)), kind="stable")
    values = values[order]
    covariates = None
    if batches is not None:
        covariates = one_hot(in_order_of_appearance(batches[order]), n_groups(batches)).toarray()

    work.report("finding the axes", 0)
    n_comps = min(n_comps, n_sampled - 1)
    axes = fit_axes(values, n_comps, weights=weights, covariates=covariates, work=work)
    del values

    points, depth = _project_all(genes, chosen, axes, work)
    is_empty = (depth == 0) & genes.are_logged
    _centre(points, ~is_empty, work)
    total_variance = float(variance @ np.square(weights)) * n_sampled / (n_sampled - 1)
    return Pca(points, chosen, axes, total_variance, n_empty=int(is_empty.sum()))


def _sample_cells(genes: Genes, work: Work) -> Array:
    """Choose cells evenly, and add for each gene the cell that has most of it.

    A rare type leads in its own markers. So it brings about as many cells as it has markers,
    however many cells there are.
    """
    cells = np.arange(genes.matrix.n_cells)
    if len(cells) <= _MOST_UNSAMPLED:
        return cells

    highest = np.zeros(genes.n_genes, np.float32)
    leaders = np.zeros(genes.n_genes, np.intp)
    stage = "looking for rare cells"
    for positions, (values, rows) in genes.map(_leaders, cells, work=work, stage=stage):
        is_higher = values > highest
        highest[is_higher] = values[is_higher]
        leaders[is_higher] = positions[rows[is_higher]]
    return np.union1d(evenly_spaced(cells, _SAMPLE), leaders)


def _leaders(block: Block) -> tuple[Array, Array]:
    """Return each gene's highest value, and the first row that has it."""
    values = block.values
    highest = np.zeros(values.shape[1], np.float32)
    rows = np.zeros(values.shape[1], np.int64)
    _column_maxima(*buffers(values), highest, rows)
    return highest, rows


def _project_all(
    genes: Genes, chosen: Array, axes: PrincipalAxes, work: Work
) -> tuple[Array, Array]:
    """Return each cell's coordinates, not yet centred, and its depth."""
    project = partial(_project, chosen, axes.loadings)
    cells = np.arange(genes.matrix.n_cells)
    blocks = list(genes.map(project, cells, work=work, stage="projecting the cells"))

    points = stack_in_order([(positions, points) for positions, (points, _) in blocks], work)
    depth = stack_in_order([(positions, depth) for positions, (_, depth) in blocks], work)
    return np.ascontiguousarray(points), depth


def _project(chosen: Array, loadings: Array, block: Block) -> tuple[Array, Array]:
    return multiply(take_columns(block.values, chosen), loadings), block.depth


def _centre(points: Array, is_counted: Array, work: Work) -> None:
    """Subtract the mean of some cells from all, in place."""

    def sum_counted(rows: slice) -> Array:
        return points[rows][is_counted[rows]].sum(axis=0, dtype=np.float64)

    blocks = row_slices(*points.shape)
    total = np.sum(work.map(sum_counted, blocks), axis=0)
    mean = (total / np.count_nonzero(is_counted)).astype(np.float32)
    work.map(lambda rows: np.subtract(points[rows], mean, out=points[rows]), blocks)


@kernel
def _column_maxima(indptr: Array, indices: Array, data: Array, highest: Array, rows: Array) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            if data[entry] > highest[column]:
                highest[column] = data[entry]
                rows[column] = row


def variable_genes(
    values: sp.csr_matrix,
    count: int,
    *,
    allowed: Array,
    least_cells: float,
    batches: Array | None = None,
) -> tuple[Array, Array]:
    """Choose the genes whose variance, within batches, most exceeds that of like genes.

    Return them with that variance. They are sorted by their means, and not by their columns, so
    that no later step sees the order in which the genes were stored.
    """
    n_cells = values.shape[0]
    sums = np.zeros((values.shape[1], 3))
    _, indices, data = buffers(values)
    _sum_columns(indices, data, sums)
    mean, mean_square, share_of_cells = sums.T / n_cells

    if batches is None or n_groups(batches) == 1:
        variance = mean_square - np.square(mean)
    else:
        batch_sums = one_hot(batches, n_groups(batches)).T.tocsr().astype(np.float64) @ values
        between = batch_sums.power(2).T @ (1 / np.bincount(batches))
        variance = mean_square - between / n_cells
    # The last digits depend on the order of the cells, and would now and then reach the clusters.
    variance = np.maximum(variance, 0).astype(np.float32).astype(np.float64)

    genes = np.flatnonzero(allowed & (share_of_cells * n_cells > least_cells - 0.5))
    genes = genes[np.lexsort((share_of_cells[genes], mean[genes]))]
    if len(genes) > count:
        excess = variance[genes] - _medians_of_runs(variance[genes])
        best = np.argsort(-excess / np.sqrt(variance[genes] + NOISE), kind="stable")[:count]
        genes = genes[np.sort(best)]
    return genes, variance[genes]


def _medians_of_runs(values: Array) -> Array:
    """Give each value the median of its run of about `_ALIKE`. The first runs are one longer."""
    length, n_longer = divmod(len(values), len(values) // _ALIKE)
    border = n_longer * (length + 1)
    medians = []
    for runs in (values[:border].reshape(-1, length + 1), values[border:].reshape(-1, length)):
        medians.append(np.repeat(np.median(runs, axis=1), runs.shape[1]))
    return np.concatenate(medians)


@kernel
def _sum_columns(indices: Array, data: Array, sums: Array) -> None:
    """Add up each gene's values, their squares, and the cells that have it."""
    for entry, gene in enumerate(indices):
        value = np.float64(data[entry])
        sums[gene, 0] += value
        sums[gene, 1] += value * value
        sums[gene, 2] += value != 0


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
