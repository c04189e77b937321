"""The graph between groups of nodes."""

import numpy as np

from ..runtime.compiling import AHEAD, Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks
from .labels import members
from .loading import Graph

_WORTH_A_THREAD = 10_000  # Nodes.


def contract(graph: Graph, labels: Array, work: Work) -> Graph:
    """Make each group of nodes one node, summing the weights between groups."""
    bounds, nodes = members(labels)
    count = len(bounds) - 1
    indptr, degree = np.zeros(count + 1, np.uint32), np.zeros(count)
    # Each block of groups writes where its nodes' edges would have gone, and the gaps are closed after.
    blocks = row_blocks(bounds, work.n_jobs, least=_WORTH_A_THREAD)
    room = np.diff(graph.indptr)
    starts = np.cumsum([0, *(min(int(room[nodes[bounds[a] : bounds[b]]].sum()), (b - a) * count) for a, b in blocks)])
    indices, weights = np.empty(starts[-1], np.uint32), np.empty(starts[-1], graph.weights.dtype)
    result = Graph(indptr, indices, weights, degree)

    def fill(block: int) -> int:
        scratch = np.zeros(count), np.empty(count + 1, np.uint32)
        return _contract(graph, labels, bounds, nodes, *scratch, *blocks[block], starts[block], result)

    filled = 0
    for start, stop in zip(starts, work.map(fill, range(len(blocks))), strict=False):
        for array in (indices, weights):
            array[filled : filled + stop - start] = array[start:stop]
        filled += stop - start
    indices.resize(filled, refcheck=False)
    weights.resize(filled, refcheck=False)
    np.cumsum(indptr, out=indptr)
    return result


@kernel
def _contract(
    graph: Graph,
    labels: Array,
    bounds: Array,
    nodes: Array,
    sums: Array,
    seen: Array,
    first: int,
    stop: int,
    filled: int,
    result: Graph,
) -> int:
    """Write the unsorted rows of groups `first` to `stop` from `filled` on, and their lengths."""
    indptr, indices, weights, degree = graph
    last, last_edge = len(nodes) - 1, np.uint64(len(indices) - 1)
    for group in range(first, stop):
        n_seen = np.uint64(0)
        for position in range(np.int64(bounds[group]), np.int64(bounds[group + 1])):
            prefetch_row(indices, weights, indptr[nodes[min(position + 4, last)]])
            node = nodes[position]
            result.degree[group] += degree[node]
            for edge in range(indptr[node], indptr[node + 1]):
                prefetch(labels, indices[min(edge + AHEAD, last_edge)])
                other = labels[indices[edge]]
                seen[n_seen] = other
                n_seen += np.uint64(sums[other] == 0)
                sums[other] += weights[edge]
        for other in seen[:n_seen]:
            if other != group:
                result.indices[filled] = other
                result.weights[filled] = sums[other]
                result.indptr[group + 1] += 1
                filled += 1
            sums[other] = 0
    return filled
