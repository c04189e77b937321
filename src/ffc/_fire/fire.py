"""The paper's fire, and three ways to light it: over a whole graph, inside clusters, and in trials.

With affinities A, degree D and the burning set B, cell i ignites when

    c * D[i] * sum(A[j, i] for j in B) > |B|

All callers of `_burn` stay in this file, because numba's cache misses edits to a callee elsewhere.
"""

from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import adjusted_rand_index, largest_first, n_groups, sort_by_group
from .._runtime.kernel import Array, kernel, prefetch, prefetch_row
from .._runtime.rows import row_blocks
from .._runtime.threads import Work

_BURNT = -1
# The paper gives no default. A fire stops near c * D² cells, and we make that this share of all,
_FIRE_SHARE = 0.2
# or this many. A smaller fire hardly leaves its seed's neighbourhood.
_LEAST_FIRE = 30

# The search for a count of clusters first widens its bracket by growing powers of a stride,
_STRIDE = 1.5
_BRACKET_STEPS = 10
# then bisects until the bracket is this narrow,
_NARROW = 1.001
_MOST_STEPS = 40
# and then tries temperatures close by.
_NEARBY = 1.025
_NEARBY_STEPS = 12


class Forest(NamedTuple):
    """The scratch state of fires on one graph.

    `state` holds three fields of each cell side by side:

    - `fuel`: its c * D, which is negative once it has burnt.
    - `heat`: its summed affinity to B.
    - `fire`: the fire that this heat came from. An older fire's counts as 0, so none is cleared.
    """

    state: Array
    order: Array  # Cells in order of ignition.
    trace: Array  # Their mean affinity to B at that moment.


class Seeds(NamedTuple):
    """Where trials start, sorted by label."""

    cells: Array  # uint32
    labels: Array  # int32
    # int32. A seed always gives the same fire, so it is lit once and counted this often.
    repeats: Array
    caps: Array  # float64, as in `_burn`


class Burnt(NamedTuple):
    """Labels with their heat trace, per cell."""

    labels: Array
    order: Array
    heat: Array


def new_forest(graph: Graph, fuel: Array | float) -> Forest:
    """Make an unburnt forest, given each cell's c * D."""
    real = graph.weights.dtype
    fields = np.dtype([("fuel", real), ("heat", real), ("fire", np.uint32)], align=True)
    state = np.zeros(graph.n, fields)
    with np.errstate(over="ignore"):  # Infinite fuel burns as it should.
        state["fuel"] = fuel
    return Forest(state, order=np.empty(graph.n, np.uint32), trace=np.empty(graph.n, np.float32))


def burn_all(
    graph: Graph,
    temperature: float,
    priority: Array,
    *,
    first: int = 0,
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
    n_burning = len(priority)
    if n_burning < graph.n:
        spared = np.ones(graph.n, bool)
        spared[priority] = False
        forest.state["fuel"][spared] = _BURNT

    labels = np.zeros(graph.n, np.uint32)
    skip = np.arange(n_burning + 1, dtype=np.uint32)
    priority = priority.astype(np.uint32, copy=False)
    _burn_all(graph, forest, priority, first, smother, cap, skip, labels)
    return _per_cell(labels, forest.order[:n_burning], forest.trace[:n_burning], temperature)


def replay(graph: Graph, labels: Array, temperature: float, work: Work) -> Burnt:
    """Trace one fire through each cluster, from its best-connected cell, with no threshold."""
    bounds, cells = sort_by_group(labels)
    order = np.empty(graph.n, np.uint32)
    trace = np.empty(graph.n, np.float32)

    def burn_clusters(block: tuple[int, int]) -> None:
        first, stop = block
        forest = new_forest(graph, fuel=0.0)
        _replay(graph, forest, bounds[first : stop + 1], cells)
        span = slice(bounds[first], bounds[stop])
        order[span] = forest.order[span]
        trace[span] = forest.trace[span]

    work.map(burn_clusters, row_blocks(bounds, 2 * work.n_jobs, least=10_000))
    return _per_cell(labels, order, trace, temperature)


def _per_cell(labels: Array, ignited: Array, trace: Array, temperature: float) -> Burnt:
    """Turn a trace in order of ignition into each cell's turn and heat."""
    order = np.full(len(labels), -1, np.int32)
    order[ignited] = np.arange(len(ignited), dtype=np.int32)
    heat = np.multiply(trace.take(order), temperature, dtype=np.float64)
    return Burnt(labels, order, heat)


@kernel
def _burn(
    graph: Graph, forest: Forest, fire: int, seed: int, start: int, stop: int, cap: float
) -> int:
    """Add `seed` to the fire `order[start:stop]`, spread it in waves, and return the new stop.

    A wave is tested against one |B|. Sums only rise during a wave, so a cell that passes midway
    would pass at its end, and can be queued at once. No cell's c * D counts for more than `cap`.
    `fire` is a number above 0 that this forest has not seen.
    """
    indptr, indices, weights, _ = graph
    state, order, trace = forest
    real = weights.dtype.type
    this_fire = np.uint32(fire)
    most_fuel = real(cap)
    last_edge = np.uint64(len(indices) - 1)

    # A seed takes no heat. Its place in the trace shows the most that it gives.
    order[stop] = seed
    state[seed].fuel = _BURNT
    trace[stop] = 0
    for edge in range(indptr[seed], indptr[seed + 1]):
        trace[stop] = max(trace[stop], weights[edge])

    # `order[head:tail]` is the queue of cells that have ignited, and not yet given their heat.
    head = stop
    tail = stop + 1
    prefetched = stop
    while head < tail:
        wave_end = tail
        fire_size = real(wave_end - start)
        for position in range(head, wave_end):
            # Ask for rows a few cells early. In a small fire, that is as soon as they are queued.
            while prefetched < min(position + 6, tail - 1):
                prefetched += 1
                prefetch_row(indices, weights, indptr[order[prefetched]])
            later_edge = np.uint64(indptr[order[min(position + 2, tail - 1)]])

            cell = order[position]
            for edge in range(indptr[cell], indptr[cell + np.uint32(1)]):
                prefetch(state, indices[min(later_edge, last_edge)])
                later_edge += np.uint64(1)

                other = state[indices[edge]]
                heat = other.heat * real(other.fire == this_fire) + weights[edge]
                other.heat = heat
                other.fire = this_fire
                if heat * min(other.fuel, most_fuel) > fire_size:
                    other.fuel = -other.fuel
                    order[tail] = indices[edge]
                    prefetch(indptr, indices[edge])
                    tail += 1

        for position in range(wave_end, tail):
            trace[position] = state[order[position]].heat / fire_size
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
    """Light one fire after another, and label the cells of each."""
    seed = np.int64(priority[first])
    start = np.int64(0)
    fire = np.int64(0)
    while seed >= 0:
        fire += 1
        burnt_degree = 0.0
        for edge in range(graph.indptr[seed], graph.indptr[seed + 1]):
            burnt_degree += graph.weights[edge] * (forest.state[graph.indices[edge]].fuel < 0)

        if burnt_degree > smother * graph.degree[seed]:
            forest.state[seed].fuel = _BURNT
            forest.order[start] = seed
            forest.trace[start] = 0
            stop = start + 1
        else:
            stop = _burn(graph, forest, fire, seed, start, start, cap)

        for position in range(start, stop):
            labels[forest.order[position]] = fire - 1
        start = stop
        seed = _next_seed(forest.state, priority, skip, fire)


@kernel
def _next_seed(state: Array, priority: Array, skip: Array, fire: int) -> int:
    """Find the first unburnt cell with the least heat from the last fire, or -1.

    `skip` leads past burnt runs of `priority`, so a seed costs only what the fire has touched.
    """
    seed = -1
    least_heat = np.inf
    place = 0
    while least_heat > 0:
        while skip[place] != place:
            skip[place] = skip[skip[place]]
            place = skip[place]
        if place == len(priority):
            break

        cell = state[priority[place]]
        heat = cell.heat if cell.fire == fire else 0
        if cell.fuel < 0:
            skip[place] = place + 1
        elif heat < least_heat:
            seed = priority[place]
            least_heat = heat
        place += 1
    return seed


@kernel
def _replay(graph: Graph, forest: Forest, bounds: Array, cells: Array) -> None:
    """Burn each cluster whole. A part that its fire cannot reach joins it at no heat."""
    for cluster in range(len(bounds) - 1):
        start = np.int64(bounds[cluster])
        members = cells[start : bounds[cluster + 1]]
        best = 0
        for position, cell in enumerate(members):
            forest.state[cell].fuel = np.inf
            if graph.degree[cell] > graph.degree[members[best]]:
                best = position

        stop = start
        for turn in range(len(members)):
            # The best-connected cell and the first swap their turns.
            position = turn
            if turn == 0:
                position = best
            elif turn == best:
                position = 0

            seed = np.int64(members[position])
            if forest.state[seed].fuel > 0:
                seed_place = stop
                stop = _burn(graph, forest, cluster + 1, seed, start, stop, np.inf)
                if seed_place > start:
                    forest.trace[seed_place] = 0


@kernel
def tally_fires(
    graph: Graph, forest: Forest, seeds: Seeds, first: int, visits: Array, found: Array
) -> tuple[int, int]:
    """Light seeds from `first` on, each on the unburnt graph, while `found` has room for a label.

    The rows of `found` get a cell, a label, and the number of that label's fires which reached the
    cell. Return the next seed to light, and the number of columns filled.
    """
    state = forest.state
    n_found = 0
    label_start = 0
    for trial in range(first, len(seeds.cells)):
        seed = np.int64(seeds.cells[trial])
        seed_fuel = state[seed].fuel
        stop = _burn(graph, forest, trial + 1, seed, np.int64(0), np.int64(0), seeds.caps[trial])

        # Count the burnt cells, and give them their fuel back.
        for position in range(stop):
            prefetch(state, forest.order[min(position + 16, stop - 1)])
            prefetch(visits, forest.order[min(position + 16, stop - 1)])
            cell = forest.order[position]
            state[cell].fuel = -state[cell].fuel
            found[0, n_found] = cell
            n_found += visits[cell] == 0
            visits[cell] += seeds.repeats[trial]
        state[seed].fuel = seed_fuel

        is_last = trial + 1 == len(seeds.cells)
        if is_last or seeds.labels[trial + 1] != seeds.labels[trial]:
            for position in range(label_start, n_found):
                cell = found[0, position]
                found[1, position] = seeds.labels[trial]
                found[2, position] = visits[cell]
                visits[cell] = 0
            label_start = n_found
            if n_found + len(visits) >= found.shape[1]:
                return trial + 1, n_found
    return len(seeds.cells), n_found


class Paper:
    """`flavor="paper"`: the algorithm as published, at any temperature, from one first seed."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph = graph
        self._seed = seed
        self._work = work

    def auto_temperature(self) -> float:
        """Choose a temperature at which a fire can burn a fair share of the cells."""
        mean_degree = float(self._graph.degree.mean()) or 1.0
        return max(_FIRE_SHARE * self._graph.n, _LEAST_FIRE) / mean_degree**2

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.burn(temperature).labels

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another first seed."""
        labels = self.labels(temperature)
        other_run = Paper(self._graph, self._seed + 1, self._work)
        return labels, adjusted_rand_index(labels, other_run.labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and record the order and the heat at which they ignited."""
        self._work.report("growing clusters", 0)
        first = int(np.random.default_rng(self._seed).integers(self._graph.n))
        all_cells = np.arange(self._graph.n, dtype=np.uint32)
        burnt = burn_all(self._graph, temperature, all_cells, first=first)
        return burnt._replace(labels=largest_first(burnt.labels))

    def temperature_for(self, n_clusters: int) -> float:
        """Search for a temperature that gives this many clusters, and return the nearest tried."""
        misses: dict[float, int] = {}
        too_cool = None
        too_hot = None
        temperature = self.auto_temperature()
        for step in range(_MOST_STEPS):
            count = n_groups(self.labels(temperature))
            misses[temperature] = abs(count - n_clusters)
            if count == n_clusters:
                break
            if count > n_clusters:
                too_cool = temperature
            else:
                too_hot = temperature

            if too_cool is not None and too_hot is not None:
                if too_hot < too_cool * _NARROW:
                    break
                temperature = too_cool * (too_hot / too_cool) ** 0.5
            elif step < _BRACKET_STEPS:
                direction = 1 if too_hot is None else -1
                temperature *= _STRIDE ** ((step + 1) * direction)
            else:
                break

        # The count can jump past `n_clusters`. It does not fall strictly, so that may be close by.
        if too_cool is not None and too_hot is not None:
            for step in range(2, 2 + _NEARBY_STEPS):
                if min(misses.values()) == 0:
                    break
                power = step // 2 * (-1) ** step  # 1, -1, 2, -2, ...
                temperature = too_cool * _NEARBY**power
                misses[temperature] = abs(n_groups(self.labels(temperature)) - n_clusters)

        # Of two that are as near, the cooler one wins, which has more clusters.
        return min(sorted(misses), key=lambda tried: misses[tried])
