"""Fire that spreads from patch to patch."""

import numpy as np

from ..graph.labels import compact
from ..graph.loading import Graph
from ..runtime.compiling import AHEAD, Array, kernel, prefetch
from ..runtime.work import Work, row_blocks

# Modularity's merge test has the power 1. A lower one makes it harder for a large cluster to absorb
# a small one, and easier for two halves of a large one to join.
_POWER = 0.6
_RESISTANCE = 2 / 3
# A patch that gives this many times `strictness` of its degree to one neighbour joins it, however
# large the neighbour is. Without the cap, tiny patches beside a large cluster could never ignite.
_CAP = 3.0


def spread(graph: Graph, strictness: float, work: Work) -> Array:
    """Let each patch ignite its hottest neighbour, hottest pair first, and label the fires.

    With W the weight between two fires, and a and b their degrees, all as shares of the whole
    graph's, they merge if `W > strictness * _RESISTANCE * (a * b) ** _POWER`.
    """
    total_degree = float(graph.degree.sum()) or 1.0
    threshold = strictness * total_degree
    share = graph.degree / total_degree
    share_power = share**_POWER

    heat = np.zeros(graph.n)
    hottest_edge = np.zeros(graph.n, np.uint32)

    def find_in(rows: tuple[int, int]) -> None:
        start, stop = rows
        _find_hottest(graph, share, share_power, start, stop, heat, hottest_edge)

    work.map(find_in, row_blocks(graph.indptr, work.n_jobs))
    hot = np.flatnonzero(heat > threshold)
    hot = hot[np.argsort(-heat[hot], kind="stable")]

    parent = np.arange(graph.n, dtype=np.uint32)
    _merge(graph, share, share_power, hot, hottest_edge, threshold, parent)
    return compact(parent)


@kernel
def _resistance(share: Array, share_power: Array, a: int, b: int) -> float:
    """Measure what the weight between two fires is set against."""
    return min(_RESISTANCE * share_power[a] * share_power[b], _CAP * min(share[a], share[b]))


@kernel
def _find_hottest(
    graph: Graph,
    share: Array,
    share_power: Array,
    start: int,
    stop: int,
    heat: Array,
    hottest_edge: Array,
) -> None:
    """Record the hottest edge of patches `start` to `stop`, and its heat."""
    last_edge = np.uint64(len(graph.indices) - 1)
    for patch in range(start, stop):
        best_heat = 0.0
        for edge in range(graph.indptr[patch], graph.indptr[patch + 1]):
            upcoming = graph.indices[min(edge + AHEAD, last_edge)]
            prefetch(share, upcoming)
            prefetch(share_power, upcoming)
            other = np.int64(graph.indices[edge])
            edge_heat = graph.weights[edge] / _resistance(share, share_power, patch, other)
            if edge_heat > best_heat:
                best_heat = edge_heat
                hottest_edge[patch] = edge
        heat[patch] = best_heat


@kernel
def _root(parent: Array, node: int) -> int:
    """Find the fire that a patch belongs to, shortening the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = np.int64(parent[node])
    return node


@kernel
def _merge(
    graph: Graph,
    share: Array,
    share_power: Array,
    hot: Array,
    hottest_edge: Array,
    threshold: float,
    parent: Array,
) -> None:
    """Merge along each hot patch's hottest edge, if that alone still carries the grown fires."""
    for patch in hot:
        edge = hottest_edge[patch]
        a = _root(parent, patch)
        b = _root(parent, np.int64(graph.indices[edge]))
        if a != b and graph.weights[edge] > threshold * _resistance(share, share_power, a, b):
            parent[a] = b
            share[b] += share[a]
            share_power[b] = share[b] ** _POWER

    for patch in range(len(parent)):
        parent[patch] = _root(parent, patch)
