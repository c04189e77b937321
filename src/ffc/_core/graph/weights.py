"""Affinities from distances, and arithmetic on sparse weights."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel
from ..runtime.work import Work, row_blocks
from .search import Neighbors

_WIDTHS = 7.0  # A bandwidth is sought within e to this power of a row's span of distances, either way,
_GRID = 2 * _WIDTHS / 2**19  # and its logarithm is rounded to this grid. The paper's labels depend on that.
_LEAST_WIDTH = 1e-3  # UMAP's floor on a bandwidth, over the row's mean distance.


def adaptive_weights(distances: Array, work: Work | None = None, *, umap: bool = False) -> Array:
    """Weigh neighbours as UMAP and scanpy do: 1 for the nearest, falling so that a row sums to log2(k + 1).

    With `umap`, also follow them in counting identical points as no nearest one, and in their floor.
    """
    weights = np.zeros(distances.shape, np.float32 if umap else np.float64)
    if distances.shape[1]:
        work, distances = work or Work(), np.ascontiguousarray(distances)
        blocks = [slice(*block) for block in row_blocks(np.arange(len(weights) + 1) * distances.shape[1], work.n_jobs)]
        work.map(lambda rows: _adapt(distances[rows], umap, weights[rows]), blocks)
    return weights


def gaussian_weights(distances: Array, bandwidth: float) -> Array:
    """Weigh neighbours with one Gaussian for all points."""
    return np.exp(-0.5 * np.square(distances.astype(np.float64) / bandwidth))


def fuzzy_union(directed: sp.csr_matrix) -> sp.csr_matrix:
    """Join the two directions of each edge as scanpy does, by `a + b - a * b`."""
    logs = sp.csr_matrix(directed, copy=True)  # As 1 - (1 - a)(1 - b), this takes one sparse sum.
    with np.errstate(divide="ignore"):
        np.log1p(-logs.data, out=logs.data)
    union = logs + logs.T
    np.negative(np.expm1(union.data, out=union.data), out=union.data)
    return union


def adaptive_graph(near: Neighbors, work: Work | None = None, *, umap: bool = False) -> sp.csr_matrix:
    """Make scanpy's graph of points, given their neighbours among themselves."""
    directed = near.matrix(adaptive_weights(near.distances, work, umap=umap), len(near.indices))
    directed.sort_indices()
    return fuzzy_union(directed)


def rows_to_one(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Scale each row that is not empty to sum to 1."""
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    return sp.csr_matrix(sp.diags(1 / np.where(sums > 0, sums, 1)) @ matrix)


@kernel
def _adapt(distances: Array, umap: bool, weights: Array) -> None:
    """See `adaptive_weights`."""
    k = distances.shape[1]
    for row in range(len(distances)):
        nearest, mean = np.float64(distances[row, 0]), 0.0
        for distance in distances[row]:
            nearest = np.float64(distance) if umap and nearest == 0 else nearest
            mean += distance / (k + 1)
        span, rate = max(distances[row, k - 1] - nearest, 1e-290), np.exp(-_WIDTHS)
        while rate < np.exp(_WIDTHS):  # Newton's method, which cannot overshoot a convex sum.
            surplus, slope = -np.log2(k + 1), 1e-300
            for distance in distances[row]:
                excess = max(distance - nearest, 0.0) / span
                weight = np.exp(-rate * excess)
                surplus, slope = surplus + weight, slope + weight * excess
            rate += max(surplus / slope, 0.0)
            if surplus < 1e-5 * slope * rate:
                break
        step = np.floor((min(max(-np.log(rate), -_WIDTHS), _WIDTHS - _GRID / 2) + _WIDTHS) / _GRID)
        width = span * np.exp((step + 0.5) * _GRID - _WIDTHS)
        width = max(width, _LEAST_WIDTH * mean) if umap else width
        for column in range(k):
            weights[row, column] = np.exp(min(nearest - distances[row, column], 0.0) / width)
