"""Affinities from distances, and arithmetic on sparse weights."""

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_blocks, stack_rows
from .._runtime.threads import Work
from .labels import sort_by_group
from .search import Index, Neighbors

# The other cells in a neighbourhood of scanpy's default graph.
N_NEIGHBORS = 14
# A bandwidth is sought within e to this power of a row's span of distances, either way.
_LOG_RANGE = 7.0
# Its logarithm is rounded to this grid. The paper's labels depend on that.
_LOG_GRID = 2 * _LOG_RANGE / 2**19
# UMAP's floor on a bandwidth, over the row's mean distance.
_LEAST_BANDWIDTH = 1e-3
# A large graph is transposed in this many bands, each of which fits the cache.
_BANDS = 64


def adaptive_weights(distances: Array, work: Work | None = None, *, umap: bool = False) -> Array:
    """Weigh neighbours as UMAP does: 1 for the nearest, falling so that a row sums to log2(k + 1).

    With `umap`, also follow it in counting identical points as no nearest one, and in its floor.
    """
    weights = np.zeros(distances.shape, np.float32 if umap else np.float64)
    n_rows, k = distances.shape
    if k == 0:
        return weights

    work = work or Work()
    distances = np.ascontiguousarray(distances)
    indptr = np.arange(n_rows + 1) * k
    blocks = [slice(start, stop) for start, stop in row_blocks(indptr, work.n_jobs)]
    work.map(lambda rows: _adapt(distances[rows], umap, weights[rows]), blocks)
    return weights


def gaussian_weights(distances: Array, bandwidth: float) -> Array:
    """Weigh neighbours with one Gaussian for all points."""
    return np.exp(-0.5 * np.square(distances.astype(np.float64) / bandwidth))


def fuzzy_union(directed: sp.csr_matrix, work: Work | None = None) -> sp.csr_matrix:
    """Join the two directions of each edge as scanpy does, by `a + b - a * b`."""
    work = work or Work()
    return stack_rows(_union_by_bands(directed.tocsr(), work), work)


def _union_by_bands(directed: sp.csr_matrix, work: Work) -> list[sp.csr_matrix]:
    """Make the union in bands of rows, which threads can share.

    It is 1 - (1 - a)(1 - b), whose logarithms need only a sum with the transpose. So each band
    first lists its edges by the band that they lead to, and then gathers those that lead to it.
    """
    n_cells = directed.shape[0]
    n_bands = len(row_blocks(directed.indptr, _BANDS))
    height = -(-n_cells // n_bands)
    tops = range(0, n_cells, height)  # Each band's first row

    # All bands list into these. Small arrays of their own would stay with the allocator once freed.
    logs = np.empty_like(directed.data)
    sources, targets = np.empty((2, directed.nnz), np.int32)

    def logs_in(top: int) -> sp.csr_matrix:
        band = directed[top : top + height]
        with np.errstate(divide="ignore"):
            np.log1p(-band.data, out=band.data)
        return band

    def list_edges(top: int) -> Array:
        """List a band's edges by the band that they lead to, and return the bounds of those."""
        edges = logs_in(top).tocoo(copy=False)
        bounds, order = sort_by_group((edges.col // height).astype(np.uint32))
        start = int(directed.indptr[top])
        span = slice(start, start + len(order))
        logs[span] = edges.data.take(order)
        sources[span] = top + edges.row.take(order)
        targets[span] = edges.col.take(order)
        n_unreached = len(tops) + 1 - len(bounds)  # No edge may lead to the last bands.
        return start + np.pad(bounds.astype(np.int64), (0, n_unreached), "edge")

    bounds = np.array(work.map(list_edges, tops))

    def union_in(band: int) -> sp.csr_matrix:
        leaving = logs_in(tops[band])
        leaving.sort_indices()

        spans = bounds[:, band : band + 2]
        edges = np.concatenate([np.arange(start, stop) for start, stop in spans])
        ends = (targets[edges] - tops[band], sources[edges])
        arriving = sp.csr_matrix((logs[edges], ends), leaving.shape)

        union = leaving + arriving
        np.expm1(union.data, out=union.data)
        np.negative(union.data, out=union.data)
        return union

    return work.map(union_in, range(len(tops)))


def adaptive_graph(
    near: Neighbors, work: Work | None = None, *, umap: bool = False
) -> sp.csr_matrix:
    """Make scanpy's graph of points, given their neighbours among themselves."""
    weights = adaptive_weights(near.distances, work, umap=umap)
    return fuzzy_union(near.matrix(weights, len(near.indices)), work)


def neighbor_graph(points: Array, work: Work) -> sp.csr_matrix:
    """Make scanpy's default graph of some points."""
    near = Index(points, work, capped=True).nearest_others(N_NEIGHBORS)
    return adaptive_graph(near, work)


def vote_weights(near: Neighbors, n_others: int) -> sp.csr_matrix:
    """Share each cell's vote among its neighbours among some other cells."""
    weights = adaptive_weights(near.distances)
    return near.matrix(weights / weights.sum(axis=1, keepdims=True), n_others)


def rows_to_one(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Scale each row that is not empty to sum to 1."""
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    return sp.csr_matrix(sp.diags(1 / np.where(sums > 0, sums, 1)) @ matrix)


@kernel
def _adapt(distances: Array, umap: bool, weights: Array) -> None:
    """Find each row's bandwidth, and fill its weights."""
    k = distances.shape[1]
    for row in range(len(distances)):
        nearest = np.float64(distances[row, 0])
        mean = 0.0
        for distance in distances[row]:
            if umap and nearest == 0:
                nearest = np.float64(distance)
            mean += distance / (k + 1)
        span = max(distances[row, k - 1] - nearest, 1e-290)

        # Solve for the rate of decay by Newton's method, which cannot overshoot a convex sum.
        rate = np.exp(-_LOG_RANGE)
        while rate < np.exp(_LOG_RANGE):
            surplus = -np.log2(k + 1)
            slope = 1e-300
            for distance in distances[row]:
                excess = max(distance - nearest, 0.0) / span
                weight = np.exp(-rate * excess)
                surplus += weight
                slope += weight * excess
            rate += max(surplus / slope, 0.0)
            if surplus < 1e-5 * slope * rate:
                break

        log_bandwidth = min(max(-np.log(rate), -_LOG_RANGE), _LOG_RANGE - _LOG_GRID / 2)
        step = np.floor((log_bandwidth + _LOG_RANGE) / _LOG_GRID)
        bandwidth = span * np.exp((step + 0.5) * _LOG_GRID - _LOG_RANGE)
        if umap:
            bandwidth = max(bandwidth, _LEAST_BANDWIDTH * mean)

        for column in range(k):
            weights[row, column] = np.exp(min(nearest - distances[row, column], 0.0) / bandwidth)
