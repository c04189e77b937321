"""The graph between groups of nodes."""

import numpy as np

from ..runtime.compiling import AHEAD, Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks
from .labels import sort_by_group
from .loading import Graph

_NODES_WORTH_A_THREAD = 10_000


def contract(graph: Graph, labels: Array, work: Work) -> Graph:
    """Make each group of nodes one node, summing the weights between groups."""
    bounds, nodes = sort_by_group(labels)
    n_groups = len(bounds) - 1
    blocks = row_blocks(bounds, work.n_jobs, least=_NODES_WORTH_A_THREAD)

    # Each block of groups gets room for the most edges that it can have.
    edges_per_node = np.diff(graph.indptr)
    starts = [0]
    for first, stop in blocks:
        n_edges = int(edges_per_node[nodes[bounds[first] : bounds[stop]]].sum())
        starts.append(starts[-1] + min(n_edges, (stop - first) * n_groups))
    result = Graph(
        indptr=np.zeros(n_groups + 1, np.uint32),
        indices=np.empty(starts[-1], np.uint32),
        weights=np.empty(starts[-1], graph.weights.dtype),
        degree=np.zeros(n_groups),
    )

    def fill(block: int) -> int:
        first, stop = blocks[block]
        sums = np.zeros(n_groups)
        seen = np.empty(n_groups + 1, np.uint32)
        return _contract(
            graph, labels, bounds, nodes, sums, seen, first, stop, starts[block], result
        )

    stops = work.map(fill, range(len(blocks)))

    # Close the gaps that the blocks have left.
    n_filled = 0
    for start, stop in zip(starts[:-1], stops, strict=True):
        target = slice(n_filled, n_filled + stop - start)
        result.indices[target] = result.indices[start:stop]
        result.weights[target] = result.weights[start:stop]
        n_filled += stop - start
    result.indices.resize(n_filled, refcheck=False)
    result.weights.resize(n_filled, refcheck=False)
    np.cumsum(result.indptr, out=result.indptr)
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
    last_node = len(nodes) - 1
    last_edge = np.uint64(len(indices) - 1)
    for group in range(first, stop):
        n_seen = np.uint64(0)
        for position in range(np.int64(bounds[group]), np.int64(bounds[group + 1])):
            prefetch_row(indices, weights, indptr[nodes[min(position + 4, last_node)]])
            node = nodes[position]
            result.degree[group] += degree[node]
            for edge in range(indptr[node], indptr[node + 1]):
                prefetch(labels, indices[min(edge + AHEAD, last_edge)])
                other = labels[indices[edge]]
                # Every group is written, but only a new one is kept. That needs no branch.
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
