"""Fire that spreads from patch to patch."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import compact, n_groups
from .._runtime.kernel import AHEAD, Array, kernel, prefetch
from .._runtime.rows import row_blocks
from .._runtime.threads import Work

# Modularity's merge test has the power 1. A lower one makes it harder for a large cluster to absorb
# a small one, and easier for two halves of a large one to join.
_POWER = 0.6
_RESISTANCE = 2 / 3
# A patch that gives this many times `strictness` of its degree to one neighbour joins it, however
# large the neighbour is. Without the cap, tiny patches beside a large cluster could never ignite.
_CAP = 3.0

# From this many edges on, a graph is swept once, in blocks. Few of its cells lie on a boundary.
MANY_EDGES = 1_000_000
# Most of the gain comes in the first sweeps.
_SWEEPS = 5
# The most blocks. Labels depend on where `row_blocks` cuts, so this must not follow the threads.
_BLOCKS = 64
# The columns of `_State.fires`
_HEAT = 0
_VOLUME = 1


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


class _Rule(NamedTuple):
    price: float
    total_degree: float
    keep_alone: bool


class _State(NamedTuple):
    """What a sweep reads and changes."""

    labels: Array
    # Each fire's heat on the present node, and its summed degree.
    fires: Array
    # Masks of the nodes to look at, in this sweep and in the next.
    active: Array
    active_next: Array


def move_nodes(
    graph: Graph, labels: Array, price: float, work: Work, *, keep_alone: bool = True
) -> Array:
    """Move nodes between fires. After the first sweep, only nodes beside a change are looked at.

    A node pays `price * degree * sqrt(share)` to be in a fire that holds `share` of all degree.
    With `keep_alone`, a node that is a fire of its own stays one.

    A large graph is swept in blocks, each of which sees the others as they were at the start.
    """
    rule = _Rule(float(price), float(graph.degree.sum()), keep_alone)
    fires = np.zeros((n_groups(labels), 2))
    fires[:, _VOLUME] = np.bincount(labels, graph.degree)

    active = np.ones(graph.n, np.bool_)
    if len(graph.indices) >= MANY_EDGES:
        state = _State(labels, fires, active, active_next=np.zeros(graph.n, np.bool_))
        blocks = row_blocks(graph.indptr, _BLOCKS)
        swept = work.map(partial(_sweep_block, graph, state, rule), blocks)
        return compact(np.concatenate(swept))

    labels = labels.copy()
    seen = np.empty(len(fires) + 1, np.uint32)
    for _ in range(_SWEEPS):
        state = _State(labels, fires, active, active_next=np.zeros(graph.n, np.bool_))
        _sweep(graph, *state, seen, rule, 0, graph.n)
        active = state.active_next
        if not active.any():
            break
    return compact(labels)


def _sweep_block(graph: Graph, state: _State, rule: _Rule, block: tuple[int, int]) -> Array:
    """Sweep on copies, and return the block's new labels."""
    start, stop = block
    private = state._replace(labels=state.labels.copy(), fires=state.fires.copy())
    seen = np.empty(len(state.fires) + 1, np.uint32)
    _sweep(graph, *private, seen, rule, start, stop)
    return private.labels[start:stop].copy()


@kernel
def _sweep(
    graph: Graph,
    labels: Array,
    fires: Array,
    active: Array,
    active_next: Array,
    seen: Array,
    rule: _Rule,
    start: int,
    stop: int,
) -> None:
    """Look at each active node once, and move it if another fire gives it more."""
    indptr, indices, weights, degree = graph
    last_edge = np.uint64(len(indices) - 1)
    for node in range(start, stop):
        if not active[node]:
            continue
        current = labels[node]
        if rule.keep_alone and fires[current, _VOLUME] <= degree[node] * (1 + 1e-9):
            continue

        weight_inside = np.float32(0)
        weight_in_all = np.float32(0)
        for edge in range(indptr[node], indptr[node + 1]):
            prefetch(labels, indices[min(edge + AHEAD, last_edge)])
            weight_inside += weights[edge] * np.float32(labels[indices[edge]] == current)
            weight_in_all += weights[edge]

        # A fire's share is taken halfway between being with the node and without it.
        share = max(fires[current, _VOLUME] - degree[node] / 2, 0.0) / rule.total_degree
        best = current
        best_gain = weight_inside - rule.price * degree[node] * np.sqrt(share)
        # Most nodes end here: all other fires together could not beat their own.
        if weight_in_all - weight_inside <= max(best_gain, 0):
            continue

        n_seen = np.uint64(0)
        for edge in range(indptr[node], indptr[node + 1]):
            fire = labels[indices[edge]]
            seen[n_seen] = fire
            n_seen += np.uint64(fires[fire, _HEAT] == 0)
            fires[fire, _HEAT] += weights[edge]

        for position in range(n_seen):
            fire = seen[position]
            gain = fires[fire, _HEAT]
            fires[fire, _HEAT] = 0
            if gain > best_gain and fire != current:
                share = max(fires[fire, _VOLUME] + degree[node] / 2, 0.0) / rule.total_degree
                gain -= rule.price * degree[node] * np.sqrt(share)
                if gain > best_gain:
                    best = fire
                    best_gain = gain
        if best == current:
            continue

        labels[node] = best
        fires[current, _VOLUME] -= degree[node]
        fires[best, _VOLUME] += degree[node]
        for edge in range(indptr[node], indptr[node + 1]):
            other = indices[edge]
            if labels[other] == best:
                continue
            if node < other < stop:  # This sweep will still reach it.
                active[other] = True
            else:  # Blocks share this mask, which is safe because it is only ever set.
                active_next[other] = True
