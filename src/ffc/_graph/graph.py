"""The one loader between a user's matrix and the kernels, and an order of its cells."""

from __future__ import annotations

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_blocks
from .._runtime.threads import Work

MAX_CELLS = 2**31 - 1
MAX_EDGES = 2**32 - 1
# The largest weight lies between these. A temperature goes as 1 / weight², and must fit a float64.
_LEAST_SCALE = 1e-100
_MOST_SCALE = 1e100


class Graph(NamedTuple):
    """A symmetric CSR graph with positive weights and no diagonal.

    When nodes are patches of cells, `degree` is the summed degree of their cells.
    """

    indptr: Array  # uint32
    indices: Array  # uint32
    weights: Array  # float32 or float64
    degree: Array  # float64

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.degree)

    @property
    def n_linked(self) -> int:
        """The number of nodes that have an edge, or of all if none has."""
        return int(np.count_nonzero(self.degree)) or self.n


class _Inspection(NamedTuple):
    """What one pass over a matrix shows."""

    degree: Array
    is_tidy: bool  # Rows are sorted, with no repeated entry, diagonal or stored zero.
    is_symmetric: bool


def load_graph(
    matrix: Any, work: Work, *, exact: bool, cells: Array | None = None
) -> tuple[Graph, float]:
    """Check a matrix of affinities and normalise it, leaving the input as it is.

    The diagonal and stored zeros are dropped, repeated entries are summed, and a directed graph
    becomes `(A + A.T) / 2`. A matrix that needs none of this lends its buffers to the result.

    Parameters
    ----------
    matrix
        Square, dense or in any scipy sparse format.
    work
        Threads to check it on.
    exact
        Keep the weights as they are, in float64. Otherwise divide by the largest, in float32.
    cells
        Keep only these rows and columns.

    Returns
    -------
    The graph, and the number that its weights were divided by.
    """
    matrix = checked_csr(matrix)
    if cells is not None:
        matrix = matrix[cells][:, cells]

    inspection = _inspect(matrix, work)
    if not inspection.is_tidy:
        matrix = _tidied(matrix)
        inspection = _inspect(matrix, work)
    if not inspection.is_symmetric:
        half = matrix.astype(np.float64) * 0.5
        matrix = _tidied(half + half.T)
        _check_size(matrix.shape[0], matrix.nnz)
        inspection = _inspect(matrix, work)

    weights = matrix.data
    scale = float(weights.max()) if len(weights) else 1.0
    if not _LEAST_SCALE <= scale <= _MOST_SCALE:
        raise ValueError(
            f"The graph's largest weight is {scale:.3g}. Rescale the weights to be near 1."
        )
    if exact:
        weights = weights.astype(np.float64, copy=False)
        scale = 1.0
    elif scale != 1 or weights.dtype != np.float32:
        weights = _scaled_to_float32(weights, scale)
        scaled = sp.csr_matrix((weights, matrix.indices, matrix.indptr), matrix.shape)
        inspection = _inspect(scaled, work)

    graph = Graph(_unsigned(matrix.indptr), _unsigned(matrix.indices), weights, inspection.degree)
    return graph, scale


def checked_csr(matrix: Any) -> sp.csr_matrix:
    """Convert to CSR of floats, checking all that scipy's own routines trust.

    A CSC matrix gives its transpose, which needs no copy, and makes the same undirected graph.
    """
    if not sp.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"The graph must hold real numbers, but its dtype is {matrix.dtype}.")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The graph must be a square matrix, but its shape is {matrix.shape}.")
    n_cells = matrix.shape[0]
    if n_cells == 0:
        raise ValueError("There are no cells to cluster: the graph is empty.")
    _check_size(n_cells, 0)

    fits_float32 = matrix.dtype.itemsize <= 2 or matrix.dtype == np.float32
    dtype = np.float32 if fits_float32 else np.float64
    if not sp.issparse(matrix):
        matrix = sp.csr_matrix(matrix.astype(dtype, copy=False))
    else:
        check_buffers(matrix)
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()

    n_edges = int(matrix.indptr[-1])
    weights = np.ascontiguousarray(matrix.data[:n_edges], dtype=dtype)
    _check_weights(weights)
    return sp.csr_matrix((weights, matrix.indices[:n_edges], matrix.indptr), (n_cells, n_cells))


def _check_weights(weights: Array) -> None:
    if not len(weights):
        return
    lowest = float(weights.min())
    highest = float(weights.max())
    if np.isnan(lowest):
        raise ValueError(f"The graph has {np.isnan(weights).sum():,} NaN weights.")
    if np.isinf(lowest) or np.isinf(highest):
        raise ValueError(f"The graph has {np.isinf(weights).sum():,} infinite weights.")
    if lowest < 0:
        raise ValueError(
            f"The graph has negative weights (down to {lowest:.3g}). Affinities are >= 0."
        )


def _scaled_to_float32(weights: Array, scale: float) -> Array:
    scaled = np.empty(len(weights), np.float32)
    np.divide(weights, scale, out=scaled, dtype=np.float64, casting="same_kind")
    # Kernels read a sum of 0 as "not seen yet", so no weight may round to it.
    return np.maximum(scaled, np.finfo(np.float32).tiny, out=scaled)


def _check_size(n_cells: int, n_edges: int) -> None:
    if n_cells > MAX_CELLS:
        raise ValueError(f"The graph has {n_cells:,} cells, past the limit of {MAX_CELLS:,}.")
    if n_edges > MAX_EDGES:
        raise ValueError(
            f"The graph has {n_edges:,} stored edges, past the limit of {MAX_EDGES:,}."
        )


def _corrupt(fault: str) -> ValueError:
    return ValueError(f"The graph's sparse buffers are corrupt: {fault}.")


def _check_pointers(indptr: Array, indices: Array, data: Array, n_rows: int) -> None:
    if indptr.dtype.kind not in "iu" or indptr.shape != (n_rows + 1,):
        raise _corrupt(f"indptr should hold {n_rows + 1:,} integers")
    if indices.ndim != 1 or data.shape[:1] != indices.shape:
        raise _corrupt("indices and data differ in shape")
    if indptr[0] != 0 or indptr[-1] > len(indices) or (indptr[1:] < indptr[:-1]).any():
        raise _corrupt("indptr should rise from 0 to the number of stored entries")


def _check_indices(indices: Array, n: int) -> None:
    if indices.dtype.kind not in "iu":
        raise _corrupt("indices are not integers")
    if indices.size and (indices.min() < 0 or indices.max() >= n):
        raise _corrupt(f"indices are out of range for {n:,} cells")


def check_buffers(matrix: Any) -> None:
    """Check what scipy's compiled routines take on trust, in any sparse matrix."""
    n_rows, n_columns = matrix.shape
    if matrix.format in ("csr", "csc", "bsr"):
        if matrix.format == "csc":
            n_rows, n_columns = n_columns, n_rows
        if matrix.data.ndim != (3 if matrix.format == "bsr" else 1):
            raise _corrupt("data has the wrong number of dimensions")
        height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
        _check_pointers(matrix.indptr, matrix.indices, matrix.data, n_rows // height)
        _check_size(n_rows, int(matrix.indptr[-1]))
        _check_indices(matrix.indices[: matrix.indptr[-1]], n_columns // width)
    elif matrix.format == "coo":
        _check_size(n_rows, matrix.data.size)
        for axis, length in zip(matrix.coords, matrix.shape, strict=True):
            if axis.ndim != 1 or axis.shape != matrix.data.shape:
                raise _corrupt("row, col and data differ in shape")
            _check_indices(axis, length)
    elif matrix.format == "lil":
        row_lengths = [len(row) for row in matrix.rows]
        if len(row_lengths) != n_rows or row_lengths != [len(row) for row in matrix.data]:
            raise _corrupt("rows and data differ in shape")
        _check_indices(np.fromiter(chain.from_iterable(matrix.rows), np.int64), n_columns)
    elif matrix.format == "dia":
        has_row_per_offset = matrix.offsets.shape == matrix.data.shape[:1]
        if matrix.data.ndim != 2 or not has_row_per_offset:
            raise _corrupt("offsets and data differ in shape")


def _tidied(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Copy a matrix with its rows sorted, repeats summed, and its diagonal and zeros dropped."""
    matrix = matrix.copy()
    matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    matrix.data[rows == matrix.indices] = 0
    matrix.eliminate_zeros()
    return matrix


def _unsigned(array: Array) -> Array:
    """Give kernels uint32, which spares them numba's test for negative indices."""
    array = np.ascontiguousarray(array)
    return array.view(np.uint32) if array.dtype == np.int32 else array.astype(np.uint32)


def _inspect(matrix: sp.csr_matrix, work: Work) -> _Inspection:
    """Sum the rows, and see whether the matrix can serve as it is."""
    degree = np.empty(matrix.shape[0])
    graph = Graph(_unsigned(matrix.indptr), _unsigned(matrix.indices), matrix.data, degree)
    blocks = row_blocks(graph.indptr, work.n_jobs)
    results = work.map(lambda block: _inspect_rows(graph, *block), blocks)
    return _Inspection(
        degree=degree,
        is_tidy=all(is_tidy for is_tidy, _ in results),
        is_symmetric=sum(balance for _, balance in results) % 2**64 == 0,
    )


@kernel
def _inspect_rows(graph: Graph, start: int, stop: int) -> tuple[bool, int]:
    """Fill the degrees of some rows. Return whether the rows are tidy, and their balance.

    Each entry adds a 64-bit hash of its ends and weight above the diagonal and subtracts it below,
    so a symmetric graph sums to 0, and no transpose is built.
    """
    indptr, indices, weights, degree = graph
    is_tidy = True
    balance = np.uint64(0)
    for cell in range(start, stop):
        total = 0.0
        previous = -1
        for edge in range(indptr[cell], indptr[cell + 1]):
            other = int(indices[edge])
            weight = np.float64(weights[edge])
            is_tidy &= (other > previous) & (other != cell) & bool(weight > 0)
            total += weight
            previous = other

            # Multiplying by large odd numbers, and folding the high bits down, mixes all bits.
            ends = np.uint64((min(cell, other) << 32) + max(cell, other))
            hashed = (ends * np.uint64(0x9E3779B97F4A7C15)) ^ np.float64(weight).view(np.uint64)
            hashed = (hashed ^ (hashed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
            hashed ^= hashed >> np.uint64(29)
            balance += hashed if other > cell else np.uint64(0) - hashed
        degree[cell] = total
    return is_tidy, int(np.int64(balance))


def content_order(graph: Graph) -> Array:
    """Sort the cells by falling degree, and those of equal degree by their neighbours' degrees."""
    order = np.argsort(-graph.degree).astype(np.uint32)
    degree = graph.degree[order]
    equals_next = degree[1:] == degree[:-1]
    tied = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
    if not len(tied):
        return order

    cells = np.sort(order[tied])
    tie_breaker = np.zeros(len(tied))
    _sum_neighbor_degrees(graph, cells, tie_breaker)
    order[tied] = cells[np.lexsort((tie_breaker, -graph.degree[cells]))]
    return order


@kernel
def _sum_neighbor_degrees(graph: Graph, cells: Array, sums: Array) -> None:
    """Weigh the roots of the neighbours' degrees. Whole degrees would often give equal sums."""
    for position, cell in enumerate(cells):
        for edge in range(graph.indptr[cell], graph.indptr[cell + 1]):
            term = graph.weights[edge] * np.sqrt(graph.degree[graph.indices[edge]])
            # A float64 sum of float32 terms is exact, so the order of the edges does not matter.
            sums[position] += np.float32(term)
