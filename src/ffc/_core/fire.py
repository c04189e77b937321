"""The paper's fire, and the three ways to light it: over a whole graph, inside clusters, and in trials.

With affinities A, degree D and the burning set B, cell i ignites when

    c * D[i] * sum(A[j, i] for j in B) > |B|

All callers of `_burn` stay in this file, because numba's cache misses edits to a callee elsewhere.
"""

from typing import NamedTuple

import numpy as np

from .graph import Graph
from .groups import members
from .jit import Array, kernel, prefetch, prefetch_row
from .work import Work, row_blocks

_HEAT, _FUEL = 0, 1


class Forest(NamedTuple):
    """The scratch state of fires on one graph."""

    state: Array  # Per cell, side by side: summed affinity to B, and c * D, negative once burnt.
    order: Array  # Cells in order of ignition.
    trace: Array  # Their mean affinity to B at that moment.
    touched: Array  # Cells that the current fire has heated.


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
    state = np.zeros((graph.n, 2), graph.weights.dtype)
    with np.errstate(over="ignore"):
        state[:, _FUEL] = fuel
    order, touched = np.empty(graph.n + 1, np.uint32), np.empty(graph.n + 1, np.uint32)
    return Forest(state, order, np.empty(graph.n, np.float32), touched)


def burn_all(graph: Graph, temperature: float, first: int, priority: Array) -> Burnt:
    """Light fires until every cell of `priority` has burnt, as the paper does.

    The first seed is `priority[first]`. Each later one is the unburnt cell with the least heat from
    the last fire, and a tie goes to the earliest in `priority`. Other cells do not burn.
    """
    forest = new_forest(graph, temperature * graph.degree)
    if len(priority) < graph.n:
        spared = np.ones(graph.n, bool)
        spared[priority] = False
        forest.state[spared, _FUEL] = -1
    labels = np.zeros(graph.n, np.uint32)
    skip = np.arange(len(priority) + 1, dtype=np.uint32)
    _burn_all(graph, forest, priority.astype(np.uint32, copy=False), first, skip, labels)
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
    order, heat = np.full(len(labels), -1, np.int32), np.zeros(len(labels))
    order[cells] = np.arange(len(cells), dtype=np.int32)
    heat[cells] = trace
    heat *= temperature
    return Burnt(labels, order, heat)


@kernel
def _burn(graph: Graph, forest: Forest, seed: int, start: int, stop: int, cap: float) -> tuple[int, int]:
    """Add `seed` to the fire `order[start:stop]` and spread it in waves. Return the new stop and touch count.

    A wave is tested against one |B|. Sums only rise during a wave, so a cell that passes midway
    would pass at its end, and can be queued at once. No cell's c * D counts for more than `cap`.
    """
    indptr, indices, weights, _ = graph
    state, order, trace, touched = forest
    order[stop] = seed
    state[seed, _FUEL] = -abs(state[seed, _FUEL]) if state[seed, _FUEL] else -1
    # A seed takes no heat. Its place in the trace shows the most that it gives.
    trace[stop] = 0
    for edge in range(indptr[seed], indptr[seed + 1]):
        trace[stop] = max(trace[stop], weights[edge])
    head, tail, n_touched = stop, np.uint64(stop + 1), np.uint64(0)
    fetched, last_edge = stop, np.uint64(len(indices) - 1)
    while head < int(tail):
        wave_end = np.int64(tail)
        size = wave_end - start
        for position in range(head, wave_end):
            last = np.int64(tail) - 1
            prefetch(indptr, order[min(position + 12, last)])
            # Ask for rows a few cells early. In a small fire, that is as soon as they are queued.
            while fetched < min(position + 6, last):
                fetched += 1
                prefetch_row(indices, weights, indptr[order[fetched]])
            cell, soon = order[position], np.uint64(indptr[order[min(position + 2, last)]])
            for edge in range(indptr[cell], indptr[cell + np.uint32(1)]):
                prefetch(state, indices[min(soon, last_edge)])
                soon += np.uint64(1)
                other = indices[edge]
                before, fuel = state[other, _HEAT], state[other, _FUEL]
                heat = before + weights[edge]
                ignites = heat * min(fuel, cap) > size
                # Write always and advance sometimes: these branches could not be predicted.
                touched[n_touched] = other
                n_touched += np.uint64(before == 0)
                order[tail] = other
                tail += np.uint64(ignites)
                state[other, _HEAT] = heat
                state[other, _FUEL] = -fuel if ignites else fuel
        for position in range(wave_end, np.int64(tail)):
            trace[position] = state[order[position], _HEAT] / size
        head = int(wave_end)
    return head, int(np.int64(n_touched))


@kernel
def _cool(forest: Forest, n_touched: int) -> None:
    """Take the last fire's heat off the cells that it touched."""
    for position in range(n_touched):
        forest.state[forest.touched[position], _HEAT] = 0


@kernel
def _burn_all(graph: Graph, forest: Forest, priority: Array, first: int, skip: Array, labels: Array) -> None:
    """See `burn_all`. `skip` leads past burnt runs of `priority`, so a seed costs only what was touched."""
    state = forest.state
    seed, start, label = np.int64(priority[first]), np.int64(0), 0
    while seed >= 0:
        stop, n_touched = _burn(graph, forest, seed, start, start, np.inf)
        for position in range(start, stop):
            labels[forest.order[position]] = label
        start, label = stop, label + 1

        seed, least, place = -1, np.inf, 0
        while least > 0:
            while skip[place] != place:
                skip[place] = skip[skip[place]]
                place = skip[place]
            if place == len(priority):
                break
            cell = priority[place]
            if state[cell, _FUEL] < 0:
                skip[place] = place + 1
            elif state[cell, _HEAT] < least:
                seed, least = cell, state[cell, _HEAT]
            place += 1
        _cool(forest, n_touched)


@kernel
def _replay(graph: Graph, forest: Forest, bounds: Array, cells: Array) -> None:
    """See `replay`. A part of a cluster that its fire cannot reach joins it at no heat."""
    for cluster in range(len(bounds) - 1):
        start = stop = np.int64(bounds[cluster])
        own = cells[start : bounds[cluster + 1]]
        best = 0
        for position, cell in enumerate(own):
            forest.state[cell, _FUEL] = np.inf
            if graph.degree[cell] > graph.degree[own[best]]:
                best = position
        for step in range(len(own)):
            seed = np.int64(own[(best + step) % len(own)])
            if forest.state[seed, _FUEL] > 0:
                lit = stop
                stop, n_touched = _burn(graph, forest, seed, start, stop, np.inf)
                _cool(forest, n_touched)
                if lit > start:
                    forest.trace[lit] = 0


@kernel
def tally_fires(
    graph: Graph, forest: Forest, seeds: Seeds, first: int, visits: Array, found: Array
) -> tuple[int, int]:
    """Light seeds from `first` on, each on the unburnt graph, until `found` may not hold another label.

    The rows of `found` get a cell, a label, and the number of that label's fires which reached the
    cell. Return the next seed to light, and the number of columns filled.
    """
    state, n_found, label_start = forest.state, 0, 0
    for index in range(first, len(seeds.cells)):
        seed = np.int64(seeds.cells[index])
        fuel = state[seed, _FUEL]
        stop, n_touched = _burn(graph, forest, seed, np.int64(0), np.int64(0), seeds.caps[index])
        _cool(forest, n_touched)
        for position in range(stop):
            cell = forest.order[position]
            state[cell, _FUEL] = -state[cell, _FUEL]
            found[0, n_found] = cell
            n_found += visits[cell] == 0
            visits[cell] += seeds.repeats[index]
        state[seed, _FUEL] = fuel

        if index + 1 == len(seeds.cells) or seeds.labels[index + 1] != seeds.labels[index]:
            for position in range(label_start, n_found):
                found[1, position], found[2, position] = seeds.labels[index], visits[found[0, position]]
                visits[found[0, position]] = 0
            label_start = n_found
            if n_found + len(visits) >= found.shape[1]:
                return index + 1, n_found
    return len(seeds.cells), n_found
