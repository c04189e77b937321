"""Smoothing: each cell takes the affinity-weighted mean of its neighbours' label weights.

Weights live in a table of `WIDTH` (label, weight) slots per cell, which is one cache line. A cell
with more labels keeps its own and the heaviest others, scaled up to the total of all the others.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel, prefetch
from ..runtime.work import Work, row_blocks

WIDTH = 8
_SLOT = np.dtype([("label", np.int32), ("weight", np.float32)])
# A label with less of a cell's weight than this is not worth a slot.
_FAINT = 1e-4


def smooth(
    graph: Graph, weights: sp.csr_matrix, labels: Array, steps: int, work: Work
) -> sp.csr_matrix:
    """Smooth cells x labels `weights` for some steps. `labels` holds each cell's own, or -1.

    In the result, a row starts with the cell's own label, and has the others by falling weight.
    """
    n_cells, n_labels = weights.shape
    blocks = row_blocks(graph.indptr, 2 * work.n_jobs)
    indptr = weights.indptr.astype(np.int64)
    indices = weights.indices.astype(np.int32, copy=False)

    def new_scratch() -> tuple[Array, Array]:
        return np.zeros(n_labels, np.float32), np.empty(n_labels + 1, np.int32)

    def pack(target: Array, block: tuple[int, int]) -> None:
        sums, seen = new_scratch()
        _pack(indptr, indices, weights.data, labels, sums, seen, block[0], block[1], target)

    def average(source: Array, target: Array, block: tuple[int, int]) -> None:
        sums, seen = new_scratch()
        _average(graph, source, labels, sums, seen, block[0], block[1], target)

    table = _new_table(n_cells)
    spare = _new_table(n_cells)
    work.map(partial(pack, table), blocks)
    for step in range(steps):
        work.report("smoothing the posterior", step / steps)
        work.map(partial(average, table, spare), blocks)
        table, spare = spare, table
    del spare

    is_used = table["weight"] > 0
    row_starts = np.concatenate([[0], np.cumsum(is_used.sum(axis=1))])
    return sp.csr_matrix(
        (table["weight"][is_used], table["label"][is_used], row_starts), shape=weights.shape
    )


def _new_table(n_cells: int) -> Array:
    """Allocate rows that start on cache lines."""
    row_bytes = WIDTH * _SLOT.itemsize
    padded = np.zeros((n_cells + 1) * row_bytes, np.uint8)
    start = -padded.ctypes.data % row_bytes
    return padded[start : start + n_cells * row_bytes].view(_SLOT).reshape(n_cells, WIDTH)


@kernel
def _store(sums: Array, seen: Array, n_seen: int, own_label: int, row: Array) -> None:
    """Move the sums of the labels `seen` into a row. An unused slot ends the row."""
    own_sum = 0.0
    others_sum = 0.0
    for label in seen[:n_seen]:
        if label == own_label:
            own_sum = sums[label]
        else:
            others_sum += sums[label]
    row[0].label = own_label
    row[0].weight = own_sum
    first_other = 1 if own_sum > 0 else 0

    # Insert the other labels by falling weight. The lightest drop off the end.
    n_filled = first_other
    faint = _FAINT * (own_sum + others_sum)
    for label in seen[:n_seen]:
        weight = sums[label]
        sums[label] = 0
        if label == own_label or weight <= faint:
            continue
        if n_filled == WIDTH and weight <= row[WIDTH - 1].weight:
            continue
        n_filled = min(n_filled + 1, WIDTH)
        slot = n_filled - 1
        while slot > first_other and row[slot - 1].weight < weight:
            row[slot].label = row[slot - 1].label
            row[slot].weight = row[slot - 1].weight
            slot -= 1
        row[slot].label = label
        row[slot].weight = weight

    # Those that were kept take over the weight of those that were not.
    kept_sum = 0.0
    for slot in range(first_other, n_filled):
        kept_sum += row[slot].weight
    for slot in range(first_other, n_filled):
        row[slot].weight *= others_sum / kept_sum
    for slot in range(n_filled, WIDTH):
        row[slot].weight = 0


@kernel
def _pack(
    indptr: Array,
    indices: Array,
    data: Array,
    labels: Array,
    sums: Array,
    seen: Array,
    start: int,
    stop: int,
    table: Array,
) -> None:
    """Copy CSR rows into the table."""
    for cell in range(start, stop):
        for entry in range(indptr[cell], indptr[cell + 1]):
            seen[entry - indptr[cell]] = indices[entry]
            sums[indices[entry]] = data[entry]
        _store(sums, seen, indptr[cell + 1] - indptr[cell], labels[cell], table[cell])


@kernel
def _average(
    graph: Graph,
    source: Array,
    labels: Array,
    sums: Array,
    seen: Array,
    start: int,
    stop: int,
    target: Array,
) -> None:
    """Fill rows of `target` with the weighted mean of their neighbours' rows in `source`."""
    indptr, indices, weights, degree = graph
    last_edge = np.uint64(len(indices) - 1)
    for cell in range(start, stop):
        n_seen = np.int64(0)
        for edge in range(indptr[cell], indptr[cell + 1]):
            prefetch(source, indices[min(edge + np.uint64(16), last_edge)])
            affinity = np.float32(weights[edge] / degree[cell])
            for slot in range(WIDTH):
                entry = source[indices[edge], slot]
                weight = affinity * entry.weight
                label = np.uint32(entry.label)
                if weight == 0:
                    break
                if sums[label] == 0:
                    seen[n_seen] = label
                    n_seen += 1
                sums[label] += weight
        _store(sums, seen, n_seen, labels[cell], target[cell])
