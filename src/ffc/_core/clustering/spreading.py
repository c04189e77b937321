"""Fire that spreads from patch to patch."""

import numpy as np

from ..graph.labels import compact
from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel

# A patch that gives this many times `strictness` of its degree to one neighbour joins it, however
# large the neighbour is. Without the cap, crumbs beside a large cluster could never ignite.
_CAP = 3.0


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
