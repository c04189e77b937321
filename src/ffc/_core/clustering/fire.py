"""The paper's fire, and the three ways to light it: over a whole graph, inside clusters, and in trials.

With affinities A, degree D and the burning set B, cell i ignites when

    c * D[i] * sum(A[j, i] for j in B) > |B|

All callers of `_burn` stay in this file, because numba's cache misses edits to a callee elsewhere.
"""

from typing import NamedTuple

import numpy as np

from ..graph.labels import members
from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks

_BURNT = -1


class Forest(NamedTuple):
    """The scratch state of fires on one graph.

    `state` holds side by side a cell's `fuel` (c * D, negative once burnt), its `heat` (summed affinity
    to B), and the `fire` that this heat came from. An older fire's heat counts as 0, so none is cleared.
    """

    state: Array
    order: Array  # Cells in order of ignition.
    trace: Array  # Their mean affinity to B at that moment.


class Seeds(NamedTuple):
    """Where trials start, sorted by label."""

    cells: Array  # uint32
    labels: Array  # int32
    repeats: Array  # int32. A seed always gives the same fire, so it is lit once and counted this often.
    caps: Array  # float64, as in `_burn`


class Burnt(NamedTuple):
    """Labels with their heat trace, per cell."""

    labels: Array
    order: Array
    heat: Array


def new_forest(graph: Graph, fuel: Array | float) -> Forest:
    """Make an unburnt forest, given each cell's c * D."""
    real = graph.weights.dtype
    state = np.zeros(graph.n, np.dtype([("fuel", real), ("heat", real), ("fire", np.uint32)], align=True))
    with np.errstate(over="ignore"):
        state["fuel"] = fuel
    return Forest(state, np.empty(graph.n, np.uint32), np.empty(graph.n, np.float32))


def burn_all(
    graph: Graph,
    temperature: float,
    first: int,
    priority: Array,
    *,
    smother: float = np.inf,
    cap: float = np.inf,
) -> Burnt:
    """Light fires until every cell of `priority` has burnt, as the paper does.

    The first seed is `priority[first]`. Each later one is the unburnt cell with the least heat from
    the last fire, and a tie goes to the earliest in `priority`. Other cells do not burn.

    A seed with more than the share `smother` of its degree already burnt burns alone. That is no
    part of the paper. Such a fire would stay small, and a small fire jumps any weak edge.
    `cap`, as in `_burn`, is ours too.
    """
    with np.errstate(over="ignore"):
        forest = new_forest(graph, temperature * graph.degree)
    if len(priority) < graph.n:
        spared = np.ones(graph.n, bool)
        spared[priority] = False
        forest.state["fuel"][spared] = _BURNT
    labels = np.zeros(graph.n, np.uint32)
    skip = np.arange(len(priority) + 1, dtype=np.uint32)
    _burn_all(graph, forest, priority.astype(np.uint32, copy=False), first, smother, cap, skip, labels)
    return _burnt(labels, forest.order[: len(priority)], forest.trace[: len(priority)], temperature)


def replay(graph: Graph, labels: Array, temperature: float, work: Work) -> Burnt:
    """Trace one fire through each cluster, from its best-connected cell, with no threshold to stop it."""
    bounds, cells = members(labels)
    order, trace = np.empty(graph.n, np.uint32), np.empty(graph.n, np.float32)

    def burn(clusters: tuple[int, int]) -> None:
        forest, own = new_forest(graph, 0.0), bounds[clusters[0] : clusters[1] + 1]
        _replay(graph, forest, own, cells)
        span = slice(own[0], own[-1])
        order[span], trace[span] = forest.order[span], forest.trace[span]

    work.map(burn, row_blocks(bounds, 4, least=10_000))
    return _burnt(labels, order, trace, temperature)


def _burnt(labels: Array, cells: Array, trace: Array, temperature: float) -> Burnt:
    order = np.full(len(labels), -1, np.int32)
    order[cells] = np.arange(len(cells), dtype=np.int32)
    return Burnt(labels, order, np.multiply(trace.take(order), temperature, dtype=np.float64))


@kernel
def _burn(graph: Graph, forest: Forest, fire: int, seed: int, start: int, stop: int, cap: float) -> int:
    """Add `seed` to the fire `order[start:stop]`, spread it in waves, and return the new stop.

    A wave is tested against one |B|. Sums only rise during a wave, so a cell that passes midway
    would pass at its end, and can be queued at once. No cell's c * D counts for more than `cap`.
    `fire` is a number above 0 that this forest has not seen.
    """
    indptr, indices, weights, _ = graph
    state, order, trace = forest
    order[stop] = seed
    state[seed].fuel = _BURNT
    # A seed takes no heat. Its place in the trace shows the most that it gives.
    trace[stop] = 0
    for edge in range(indptr[seed], indptr[seed + 1]):
        trace[stop] = max(trace[stop], weights[edge])
    real, stamp, last_edge = weights.dtype.type, np.uint32(fire), np.uint64(len(indices) - 1)
    head, tail, fetched, most = stop, stop + 1, stop, real(cap)
    while head < tail:
        wave_end = tail
        size = real(wave_end - start)
        for position in range(head, wave_end):
            # Ask for rows a few cells early. In a small fire, that is as soon as they are queued.
            while fetched < min(position + 6, tail - 1):
                fetched += 1
                prefetch_row(indices, weights, indptr[order[fetched]])
            cell, soon = order[position], np.uint64(indptr[order[min(position + 2, tail - 1)]])
            for edge in range(indptr[cell], indptr[cell + np.uint32(1)]):
                prefetch(state, indices[min(soon, last_edge)])
                soon += np.uint64(1)
                other = state[indices[edge]]
                heat = other.heat * real(other.fire == stamp) + weights[edge]
                other.heat, other.fire = heat, stamp
                if heat * min(other.fuel, most) > size:
                    other.fuel = -other.fuel
                    order[tail] = indices[edge]
                    prefetch(indptr, indices[edge])
                    tail += 1
        for position in range(wave_end, tail):
            trace[position] = state[order[position]].heat / size
        head = wave_end
    return head


@kernel
def _burn_all(
    graph: Graph,
    forest: Forest,
    priority: Array,
    first: int,
    smother: float,
    cap: float,
    skip: Array,
    labels: Array,
) -> None:
    """See `burn_all`. `skip` leads past burnt runs of `priority`, so a seed costs only what was touched."""
    seed, start, fire = np.int64(priority[first]), np.int64(0), np.int64(0)
    while seed >= 0:
        fire += 1
        ash = 0.0
        for edge in range(graph.indptr[seed], graph.indptr[seed + 1]):
            ash += graph.weights[edge] * (forest.state[graph.indices[edge]].fuel < 0)
        if ash > smother * graph.degree[seed]:
            forest.state[seed].fuel, forest.order[start], forest.trace[start] = _BURNT, seed, 0
            stop = start + 1
        else:
            stop = _burn(graph, forest, fire, seed, start, start, cap)
        for position in range(start, stop):
            labels[forest.order[position]] = fire - 1
        start = stop

        seed, least, place = -1, np.inf, 0
        while least > 0:
            while skip[place] != place:
                skip[place] = skip[skip[place]]
                place = skip[place]
            if place == len(priority):
                break
            cell = forest.state[priority[place]]
            heat = cell.heat if cell.fire == fire else 0
            if cell.fuel < 0:
                skip[place] = place + 1
            elif heat < least:
                seed, least = priority[place], heat
            place += 1


@kernel
def _replay(graph: Graph, forest: Forest, bounds: Array, cells: Array) -> None:
    """See `replay`. A part of a cluster that its fire cannot reach joins it at no heat."""
    for cluster in range(len(bounds) - 1):
        start = stop = np.int64(bounds[cluster])
        own = cells[start : bounds[cluster + 1]]
        best = 0
        for position, cell in enumerate(own):
            forest.state[cell].fuel = np.inf
            if graph.degree[cell] > graph.degree[own[best]]:
                best = position
        for step in range(len(own)):
            seed = np.int64(own[best if step == 0 else 0 if step == best else step])
            if forest.state[seed].fuel > 0:
                lit, stop = stop, _burn(graph, forest, cluster + 1, seed, start, stop, np.inf)
                if lit > start:
                    forest.trace[lit] = 0


@kernel
def tally_fires(graph: Graph, forest: Forest, seeds: Seeds, first: int, visits: Array, found: Array) -> tuple[int, int]:
    """Light seeds from `first` on, each on the unburnt graph, until `found` may not hold another label.

    The rows of `found` get a cell, a label, and the number of that label's fires which reached the
    cell. Return the next seed to light, and the number of columns filled.
    """
    state, n_found, label_start = forest.state, 0, 0
    for index in range(first, len(seeds.cells)):
        seed = np.int64(seeds.cells[index])
        fuel = state[seed].fuel
        stop = _burn(graph, forest, index + 1, seed, np.int64(0), np.int64(0), seeds.caps[index])
        for position in range(stop):
            prefetch(state, forest.order[min(position + 16, stop - 1)])
            prefetch(visits, forest.order[min(position + 16, stop - 1)])
            cell = forest.order[position]
            state[cell].fuel = -state[cell].fuel
            found[0, n_found] = cell
            n_found += visits[cell] == 0
            visits[cell] += seeds.repeats[index]
        state[seed].fuel = fuel

        if index + 1 == len(seeds.cells) or seeds.labels[index + 1] != seeds.labels[index]:
            for position in range(label_start, n_found):
                found[1, position], found[2, position] = seeds.labels[index], visits[found[0, position]]
                visits[found[0, position]] = 0
            label_start = n_found
            if n_found + len(visits) >= found.shape[1]:
                return index + 1, n_found
    return len(seeds.cells), n_found
