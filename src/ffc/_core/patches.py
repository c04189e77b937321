"""The graph of patches, and fire that spreads from patch to patch."""

import numpy as np

from .graph import Graph
from .groups import compact, members
from .jit import AHEAD, Array, kernel, prefetch, prefetch_row
from .work import Work, row_blocks

# A patch that gives this many times `strictness` of its degree to one neighbour joins it, however
# large the neighbour is. Without the cap, crumbs beside a large cluster could never ignite.
_CAP = 3.0


def contract(graph: Graph, labels: Array, work: Work) -> Graph:
    """Make each group of nodes one node, summing the weights between groups."""
    bounds, nodes = members(labels)
    count = len(bounds) - 1
    indptr, degree = np.zeros(count + 1, np.uint32), np.zeros(count)
    # Each block of groups writes where its nodes' edges would have gone, and the gaps are closed after.
    blocks = row_blocks(bounds, work.n_jobs, least=10_000)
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


def spread(graph: Graph, strictness: float) -> Array:
    """Let each patch ignite its hottest neighbour, hottest pair first, and label the fires.

    With W the weight between two fires, and a and b their degrees, all as shares of the whole
    graph's, they merge if `W > strictness * (a * b) ** (2 / 3)`.
    """
    total = float(graph.degree.sum()) or 1.0
    share = graph.degree / total
    bulk = np.cbrt(share) ** 2
    heat, hottest = np.zeros(graph.n), np.zeros(graph.n, np.uint32)
    _find_hottest(graph, share, bulk, heat, hottest)
    hot = np.flatnonzero(heat > strictness * total)
    hot = hot[np.argsort(-heat[hot], kind="stable")]
    parent = np.arange(graph.n, dtype=np.uint32)
    _join(graph, share, bulk, hot, hottest, strictness * total, parent)
    return compact(parent)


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


@kernel
def _resistance(share: Array, bulk: Array, a: int, b: int) -> float:
    """Measure what the weight between two fires is set against."""
    return min(bulk[a] * bulk[b], _CAP * min(share[a], share[b]))


@kernel
def _find_hottest(graph: Graph, share: Array, bulk: Array, heat: Array, hottest: Array) -> None:
    """Record each patch's hottest edge, and its heat."""
    for patch in range(len(share)):
        most, best = 0.0, 0
        for edge in range(np.int64(graph.indptr[patch]), np.int64(graph.indptr[patch + 1])):
            value = graph.weights[edge] / _resistance(share, bulk, patch, np.int64(graph.indices[edge]))
            if value > most:
                most, best = value, edge
        heat[patch], hottest[patch] = most, best


@kernel
def _root(parent: Array, node: int) -> int:
    """Find the fire that a patch belongs to, shortening the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = np.int64(parent[node])
    return node


@kernel
def _join(graph: Graph, share: Array, bulk: Array, hot: Array, hottest: Array, threshold: float, parent: Array) -> None:
    """Merge along each hot patch's hottest edge, if that edge alone still carries the grown fires."""
    for patch in hot:
        edge = hottest[patch]
        a, b = _root(parent, patch), _root(parent, np.int64(graph.indices[edge]))
        if a != b and graph.weights[edge] > threshold * _resistance(share, bulk, a, b):
            parent[a] = b
            share[b] += share[a]
            bulk[b] = share[b] ** (2 / 3)
    for patch in range(len(parent)):
        parent[patch] = _root(parent, patch)
