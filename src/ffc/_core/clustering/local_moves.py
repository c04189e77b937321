"""Local moves: each node goes to the fire that heats it most, less a price for that fire's size."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.labels import compact, n_groups
from ..graph.loading import Graph
from ..runtime.compiling import AHEAD, Array, kernel, prefetch
from ..runtime.work import Work, row_blocks

_HEAT, _VOLUME = 0, 1
_SWEEPS = 5  # Most gain comes early.
LARGE = 1_000_000  # Edges from which a graph is swept once, in blocks. Few of its cells lie on a boundary.
_BLOCKS = 4  # Fixed, because the result depends on it, and must not depend on the threads.


class _Rule(NamedTuple):
    price: float
    total: float
    keep_alone: bool


def move_nodes(
    graph: Graph,
    labels: Array,
    price: float,
    work: Work,
    *,
    keep_alone: bool = True,
) -> Array:
    """Move nodes between fires. After the first sweep, only nodes beside a change are looked at again.

    A node pays `price * degree * sqrt(share)` to be in a fire that holds `share` of all degree.
    With `keep_alone`, a node that is a fire of its own stays one.

    A large graph is swept in blocks, each of which sees the others as they were when the sweep began.
    """
    rule = _Rule(float(price), float(graph.degree.sum()), keep_alone)
    fires = np.zeros((n_groups(labels), 2))
    fires[:, _VOLUME] = np.bincount(labels, graph.degree)
    blocks = row_blocks(graph.indptr, _BLOCKS if len(fires) * _BLOCKS < graph.n else 1, least=LARGE)
    labels, restless, seen = labels.copy(), np.ones(graph.n, np.bool_), np.empty(len(fires) + 1, np.uint32)
    for _ in range(1 if len(graph.indices) >= LARGE else _SWEEPS):
        disturbed = np.zeros(graph.n, np.bool_)
        if len(blocks) == 1:  # Most graphs are small, and are swept in place.
            _sweep(graph, labels, fires, restless, disturbed, seen, rule, 0, graph.n)
        else:
            swept = work.map(partial(_sweep_block, graph, labels, fires, restless, disturbed, rule), blocks)
            labels = np.concatenate([block_labels for block_labels, _ in swept])
            fires[:, _VOLUME] += sum(change for _, change in swept)
        restless = disturbed
        if not restless.any():
            break
    return compact(labels)


def _sweep_block(
    graph: Graph,
    labels: Array,
    fires: Array,
    restless: Array,
    disturbed: Array,
    rule: _Rule,
    block: tuple[int, int],
) -> tuple[Array, Array]:
    """Return the block's new labels, and the change in each fire's degree."""
    labels, changed = labels.copy(), fires.copy()
    _sweep(graph, labels, changed, restless, disturbed, np.empty(len(fires) + 1, np.uint32), rule, *block)
    return labels[block[0] : block[1]], changed[:, _VOLUME] - fires[:, _VOLUME]


@kernel
def _sweep(
    graph: Graph,
    labels: Array,
    fires: Array,
    restless: Array,
    disturbed: Array,
    seen: Array,
    rule: _Rule,
    start: int,
    stop: int,
) -> None:
    """Look at each restless node once. `fires` holds each fire's heat on that node, and its summed degree."""
    indptr, indices, weights, degree = graph
    last_edge = np.uint64(len(indices) - 1)
    for node in range(start, stop):
        own = labels[node]
        if not restless[node] or (rule.keep_alone and fires[own, _VOLUME] <= degree[node] * (1 + 1e-9)):
            continue
        inside = linked = np.float32(0)
        for edge in range(indptr[node], indptr[node + 1]):
            prefetch(labels, indices[min(edge + AHEAD, last_edge)])
            inside += weights[edge] * np.float32(labels[indices[edge]] == own)
            linked += weights[edge]
        # A fire's share is taken halfway between being with the node and without it.
        share = max(fires[own, _VOLUME] - degree[node] / 2, 0.0) / rule.total
        best, best_gain = own, inside - rule.price * degree[node] * np.sqrt(share)
        if linked - inside <= max(best_gain, 0):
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
            if gain > best_gain and fire != own:
                share = max(fires[fire, _VOLUME] + degree[node] / 2, 0.0) / rule.total
                gain -= rule.price * degree[node] * np.sqrt(share)
                if gain > best_gain:
                    best, best_gain = fire, gain
        if best != own:
            labels[node] = best
            fires[own, _VOLUME] -= degree[node]
            fires[best, _VOLUME] += degree[node]
            for edge in range(indptr[node], indptr[node + 1]):
                other = indices[edge]
                if labels[other] != best:
                    # Blocks share `disturbed`, so it is only ever set. This sweep still reaches later nodes.
                    (restless if node < other < stop else disturbed)[other] = True
