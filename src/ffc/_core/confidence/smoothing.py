"""Smoothing: each cell takes the affinity-weighted mean of its neighbours' label weights.

Weights live in a table of `WIDTH` (label, weight) slots per cell, which is one cache line. A cell with
more labels keeps its own and the heaviest others, scaled up so that the others' total stays the same.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel, prefetch
from ..runtime.work import Work, row_blocks

WIDTH = 8
_SLOT = np.dtype([("label", np.int32), ("weight", np.float32)])
_FAINT = 1e-4  # A label with less of a cell's weight than this is not worth a slot.


def smooth(graph: Graph, weights: sp.csr_matrix, labels: Array, steps: int, work: Work) -> sp.csr_matrix:
    """Smooth cells x labels `weights` for some steps. `labels` holds each cell's own, or -1.

    In the result, a row starts with the cell's own label, and then has the others by falling weight.
    """
    n, n_labels = weights.shape
    table, spare = _new_table(n), _new_table(n)
    blocks = row_blocks(graph.indptr, 2 * work.n_jobs)
    rows = weights.indptr.astype(np.int64), weights.indices.astype(np.int32, copy=False), weights.data

    def scratch() -> tuple[Array, Array]:
        return np.zeros(n_labels, np.float32), np.empty(n_labels + 1, np.int32)

    def average(source: Array, target: Array, block: tuple[int, int]) -> None:
        _average(graph, source, labels, *scratch(), *block, target)

    work.map(lambda block: _pack(*rows, labels, *scratch(), block[0], block[1], table), blocks)
    for step in range(steps):
        work.report("smoothing the posterior", step / steps)
        work.map(partial(average, table, spare), blocks)
        table, spare = spare, table
    spare = table[:0]

    used = table["weight"] > 0
    indptr = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    return sp.csr_matrix((table["weight"][used], table["label"][used], indptr), shape=weights.shape)


def _new_table(n: int) -> Array:
    """Allocate rows that start on cache lines."""
    line = WIDTH * _SLOT.itemsize
    raw = np.zeros((n + 1) * line, np.uint8)
    start = -raw.ctypes.data % line
    return raw[start : start + n * line].view(_SLOT).reshape(n, WIDTH)


@kernel
def _store(sums: Array, seen: Array, n_seen: int, own: int, row: Array) -> None:
    """Move the sums of the labels `seen` into a row. An unused slot ends the row."""
    own_sum = others = kept = 0.0
    for label in seen[:n_seen]:
        if label == own:
            own_sum = sums[label]
        else:
            others += sums[label]
    first = 1 if own_sum > 0 else 0
    row[0].label, row[0].weight = own, own_sum
    filled, faint = first, _FAINT * (own_sum + others)
    for label in seen[:n_seen]:
        weight, sums[label] = sums[label], 0
        if label == own or weight <= faint or (filled == WIDTH and weight <= row[WIDTH - 1].weight):
            continue
        filled = min(filled + 1, WIDTH)
        slot = filled - 1
        while slot > first and row[slot - 1].weight < weight:
            row[slot].label, row[slot].weight = row[slot - 1].label, row[slot - 1].weight
            slot -= 1
        row[slot].label, row[slot].weight = label, weight
    for slot in range(first, filled):
        kept += row[slot].weight
    for slot in range(first, filled):
        row[slot].weight *= others / kept
    for slot in range(filled, WIDTH):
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
    graph: Graph, source: Array, labels: Array, sums: Array, seen: Array, start: int, stop: int, target: Array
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
                weight, label = affinity * entry.weight, np.uint32(entry.label)
                if weight == 0:
                    break
                if sums[label] == 0:
                    seen[n_seen] = label
                    n_seen += 1
                sums[label] += weight
        _store(sums, seen, n_seen, labels[cell], target[cell])
