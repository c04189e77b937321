"""From trial fires to each cell's posterior. docs/method.md gives the reasons.

Weights live in a table of `WIDTH` (label, weight) slots per cell, which is one cache line. A cell
with more labels keeps its own and the heaviest others, scaled up to the total of all the others.

With these powers, the mean PEP is the rate at which cells move when their molecules are split in
two. docs/benchmarks.md has that check.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._graph.graph import Graph
from .._graph.labels import NO_LABEL, compact, n_groups, one_hot, relabel
from .._graph.parts import as_matrix
from .._runtime.kernel import AHEAD, Array, kernel, prefetch
from .._runtime.rows import row_blocks, row_slices, stack_rows
from .._runtime.threads import Work
from .confidence import Confidence, Discriminant, summarize
from .trials import MAX_TRIALS, Fires, SeedPlan, count_visits, visits_of
from .warming import Kindling

# A cluster this small, with no edge to the rest, has nothing to be tested against.
TINY_ISLAND = 3
# Enough steps to carry doubt to the cells behind a boundary. More leave few noisy cells sure.
_SMOOTHING_STEPS = 4
# A trial's c * D², over the size of its cluster.
_FIRE_SHARE = 0.25
# With so many, about six fires reach a cell. After smoothing, more change nothing.
_TRIALS_PER_CLUSTER = 24

WIDTH = 8
_SLOT = np.dtype([("label", np.int32), ("weight", np.float32)])
# A label with less of a cell's weight than this is not worth a slot.
_FAINT = 1e-4

# The power of the visits, on a graph alone and with an embedding.
_POWER_ON_GRAPH = 1.5
_POWER_WITH_EMBEDDING = 1.2
# The power of the discriminant's log odds.
_POWER_OF_ODDS = 0.5


def paper_confidence(
    graph: Graph,
    labels: Array,
    n_labels: int,
    *,
    temperature: float,
    n_trials: int | None,
    seed: int,
    work: Work,
) -> Confidence:
    """Run the paper's trials: a posterior is each label's share of the fires that reach a cell."""
    labels = labels.astype(np.int32)
    cells = _shuffled_cells((labels >= 0) & (graph.degree > 0), seed)
    plan = SeedPlan(
        cells,
        strata=np.zeros(len(cells), np.uint32),
        labels=labels[cells],
        caps=np.full(n_labels, np.inf),
    )
    fires = Fires(graph, fuel=temperature * graph.degree, n_labels=n_labels)
    counts, n_trials = count_visits(fires, plan, n_trials, work)
    return summarize(counts, labels)._replace(visits=visits_of(counts), n_trials=n_trials)


def warming_confidence(
    kindling: Kindling,
    points: Array | None,
    labels: Array,
    n_labels: int,
    *,
    n_trials: int | None,
    seed: int,
    work: Work,
) -> Confidence:
    """Run trials sized to each cluster, smooth their counts, and calibrate them.

    `points` are in the kindling's order, and `labels` and the result in the original one.
    """
    graph = kindling.graph
    tested = kindling.arrange(labels).astype(np.int32)
    sizes = np.bincount(tested + 1, minlength=n_labels + 1)[1:]
    on_tiny_island = relabel(tested, _tiny_islands(graph, tested, sizes), otherwise=False)
    tested[(graph.degree == 0) | on_tiny_island] = NO_LABEL

    counts, n_trials = _run_sized_trials(
        graph, tested, sizes, n_trials=n_trials, seed=seed, work=work
    )
    visits = visits_of(counts)

    # Each cluster gets one vote: its counts are scaled to average 1 over its own cells.
    at_home = counts.indices == np.repeat(tested, np.diff(counts.indptr))
    home_counts = np.bincount(counts.indices[at_home], counts.data[at_home], n_labels)
    mean_count = home_counts / np.maximum(sizes, 1)
    counts.data = (counts.data / mean_count[counts.indices]).astype(np.float32)
    untried = relabel(tested, mean_count == 0, otherwise=False)
    tested[untried] = NO_LABEL

    # A cell's own label gets another vote.
    weights = smooth(graph, counts + one_hot(tested, n_labels), tested, _SMOOTHING_STEPS, work)
    del counts
    calibrate(weights, tested, points, work)

    # Nothing speaks for the label of an untried cluster, so its cells would look sure to be wrong.
    if untried.any():
        weights = sp.csr_matrix(sp.diags((~untried).astype(np.float32)) @ weights)
        weights.eliminate_zeros()

    weights.resize(len(labels), n_labels)  # Isolated cells get empty rows.

    def summarize_rows(rows: slice) -> Confidence:
        return summarize(weights[kindling.new_numbers[rows]], labels[rows])

    blocks = work.map(summarize_rows, row_slices(len(labels), WIDTH))
    confidence = Confidence.stacked(blocks, work)
    return confidence._replace(visits=kindling.restore(visits), n_trials=n_trials)


def _run_sized_trials(
    graph: Graph, labels: Array, sizes: Array, *, n_trials: int | None, seed: int, work: Work
) -> tuple[sp.csr_matrix, int]:
    """Give each cluster equally many fires, each hot enough to burn a part of it."""
    mean_degree = float(graph.degree.mean()) or 1.0
    caps = _FIRE_SHARE * sizes / mean_degree
    # A hub gets no more fuel than a typical cell.
    fuel = relabel(labels, caps, otherwise=caps.max()) * np.minimum(graph.degree / mean_degree, 1)

    cells = _shuffled_cells(labels >= 0, seed)
    strata = compact(labels[cells].view(np.uint32))
    plan = SeedPlan(cells, strata=strata, labels=labels[cells], caps=caps)
    if not n_trials:
        n_trials = min(_TRIALS_PER_CLUSTER * plan.n_strata, MAX_TRIALS)

    fires = Fires(graph, fuel=fuel.astype(np.float32), n_labels=len(sizes))
    counts, _ = count_visits(fires, plan, n_trials, work)
    return counts, n_trials


def _shuffled_cells(mask: Array, seed: int) -> Array:
    cells = np.flatnonzero(mask).astype(np.uint32)
    np.random.default_rng([seed, 1]).shuffle(cells)
    return cells


def _tiny_islands(graph: Graph, labels: Array, sizes: Array) -> Array:
    """Mark the tiny clusters that have no edge to any other cell."""
    is_island = sizes <= TINY_ISLAND
    cells = np.flatnonzero(relabel(labels, is_island, otherwise=False))
    edges = as_matrix(graph)[cells].tocoo()
    source_labels = labels[cells[edges.row]]
    leaves_cluster = source_labels != labels[edges.col]
    is_island[source_labels[leaves_cluster]] = False
    return is_island


def smooth(
    graph: Graph, weights: sp.csr_matrix, labels: Array, steps: int, work: Work
) -> sp.csr_matrix:
    """Smooth cells x labels `weights` for some steps. `labels` holds each cell's own, or -1.

    In the result, a row starts with the cell's own label, and has the others by falling weight.
    """
    n_cells, n_labels = weights.shape
    blocks = row_blocks(graph.indptr, 2 * work.n_jobs)
    indptr = weights.indptr.astype(np.int64)
    indices = weights.indices.astype(np.int32, copy=False)

    def new_scratch() -> tuple[Array, Array]:
        return np.zeros(n_labels + WIDTH, np.float32), np.empty(n_labels + 1, np.int32)

    def pack(target: Array, block: tuple[int, int]) -> None:
        sums, seen = new_scratch()
        _pack(indptr, indices, weights.data, labels, sums, seen, block[0], block[1], target)

    def average(source: Array, target: Array, block: tuple[int, int]) -> None:
        sums, seen = new_scratch()
        _average(graph, source, labels, sums, seen, block[0], block[1], target)

    table = _new_table(n_cells)
    spare = _new_table(n_cells)
    work.map(partial(pack, table), blocks)
    for step in range(steps):
        work.report("smoothing the posterior", step / steps)
        work.map(partial(average, table, spare), blocks)
        table, spare = spare, table
    del spare

    def unpack(rows: slice) -> sp.csr_matrix:
        slots = table[rows]
        is_used = slots["weight"] > 0
        row_starts = np.append(0, np.cumsum(np.count_nonzero(is_used, axis=1))).astype(np.int32)
        entries = (slots["weight"][is_used], slots["label"][is_used], row_starts)
        return sp.csr_matrix(entries, shape=(len(slots), n_labels))

    return stack_rows(work.map(unpack, row_slices(n_cells, WIDTH)), work)


def _new_table(n_cells: int) -> Array:
    """Allocate rows that start on cache lines."""
    row_bytes = WIDTH * _SLOT.itemsize
    padded = np.zeros((n_cells + 1) * row_bytes, np.uint8)
    start = -padded.ctypes.data % row_bytes
    return padded[start : start + n_cells * row_bytes].view(_SLOT).reshape(n_cells, WIDTH)


@kernel
def _store(sums: Array, seen: Array, n_seen: int, own_label: int, row: Array) -> None:
    """Move the sums of the labels `seen` into a row.

    `_average` also adds the unused slots. So each gets a spare label of its own, past the real
    ones in `sums`, and no addition waits for the one before.
    """
    own_sum = 0.0
    others_sum = 0.0
    for label in seen[:n_seen]:
        if label == own_label:
            own_sum = sums[label]
        else:
            others_sum += sums[label]
    row[0].label = own_label
    row[0].weight = own_sum
    first_other = 1 if own_sum > 0 else 0

    # Insert the other labels by falling weight. The lightest drop off the end.
    n_filled = first_other
    faint = _FAINT * (own_sum + others_sum)
    for label in seen[:n_seen]:
        weight = sums[label]
        sums[label] = 0
        if label == own_label or weight <= faint:
            continue
        if n_filled == WIDTH and weight <= row[WIDTH - 1].weight:
            continue
        n_filled = min(n_filled + 1, WIDTH)
        slot = n_filled - 1
        while slot > first_other and row[slot - 1].weight < weight:
            row[slot].label = row[slot - 1].label
            row[slot].weight = row[slot - 1].weight
            slot -= 1
        row[slot].label = label
        row[slot].weight = weight

    # Those that were kept take over the weight of those that were not.
    kept_sum = 0.0
    for slot in range(first_other, n_filled):
        kept_sum += row[slot].weight
    for slot in range(first_other, n_filled):
        row[slot].weight *= others_sum / kept_sum
    for slot in range(n_filled, WIDTH):
        row[slot].label = len(sums) - WIDTH + slot
        row[slot].weight = 0


@kernel
def _pack(
    indptr: Array,
    indices: Array,
    data: Array,
    labels: Array,
    sums: Array,
    seen: Array,
    start: int,
    stop: int,
    table: Array,
) -> None:
    """Copy CSR rows into the table."""
    for cell in range(start, stop):
        for entry in range(indptr[cell], indptr[cell + 1]):
            seen[entry - indptr[cell]] = indices[entry]
            sums[indices[entry]] = data[entry]
        _store(sums, seen, indptr[cell + 1] - indptr[cell], labels[cell], table[cell])


@kernel
def _average(
    graph: Graph,
    source: Array,
    labels: Array,
    sums: Array,
    seen: Array,
    start: int,
    stop: int,
    target: Array,
) -> None:
    """Fill rows of `target` with the weighted mean of their neighbours' rows in `source`."""
    indptr, indices, weights, degree = graph
    last_edge = np.uint64(len(indices) - 1)
    for cell in range(start, stop):
        n_seen = np.uint64(0)
        for edge in range(indptr[cell], indptr[cell + 1]):
            prefetch(source, indices[min(edge + AHEAD, last_edge)])
            affinity = np.float32(weights[edge] / degree[cell])
            row = source[indices[edge]]
            n_seen = _add(row[0].label, affinity * row[0].weight, sums, seen, n_seen)

            # Most rows end here. Of the others, adding all slots is faster than finding the end.
            if row[1].weight > 0:
                for slot in range(1, WIDTH):
                    n_seen = _add(row[slot].label, affinity * row[slot].weight, sums, seen, n_seen)
        _store(sums, seen, np.int64(n_seen), labels[cell], target[cell])


@kernel
def _add(label: int, weight: float, sums: Array, seen: Array, n_seen: np.uint64) -> np.uint64:
    """Add a weight. Every label is written to `seen`, but only a new one is counted."""
    before = sums[np.uint32(label)]
    sums[np.uint32(label)] = before + weight
    seen[n_seen] = label
    return n_seen + np.uint64((before == 0) & (weight > 0))


def calibrate(weights: sp.csr_matrix, labels: Array, points: Array | None, work: Work) -> None:
    """Sharpen cells x labels `weights` in place. A cell's own label is first in its row."""
    power = _POWER_ON_GRAPH if points is None else _POWER_WITH_EMBEDDING
    np.power(weights.data, np.float32(power), out=weights.data)
    if points is None or not weights.nnz:
        return

    # A label's log odds are `slopes[label] @ point + offsets[label]`.
    discriminant = Discriminant.fit(points, one_hot(labels, n_groups(labels)))
    sizes = np.maximum(np.bincount(labels[labels >= 0]), 1)
    slopes = np.ascontiguousarray(discriminant.slopes.T)
    offsets = discriminant.offsets + np.log(sizes) / 2
    # A centre is drawn toward its own cells. Leaving a cell out takes this off, on average.
    optimism = points.shape[1] / (2 * sizes)

    indptr = weights.indptr.astype(np.int64)
    indices = weights.indices.astype(np.int32, copy=False)

    def weigh(block: tuple[int, int]) -> None:
        start, stop = block
        _weigh_rivals(indptr, indices, weights.data, points, slopes, offsets, optimism, start, stop)

    work.map(weigh, row_blocks(weights.indptr, work.n_jobs, least=50_000))


@kernel
def _weigh_rivals(
    indptr: Array,
    indices: Array,
    data: Array,
    points: Array,
    slopes: Array,
    offsets: Array,
    optimism: Array,
    start: int,
    stop: int,
) -> None:
    """Weigh each row's later entries by their log odds against its first."""
    for cell in range(start, stop):
        for entry in range(indptr[cell] + 1, indptr[cell + 1]):
            label = indices[indptr[cell]]
            rival = indices[entry]
            odds = offsets[rival] - offsets[label] + optimism[rival] + optimism[label]
            for axis in range(points.shape[1]):
                odds += (slopes[rival, axis] - slopes[label, axis]) * points[cell, axis]

            # Real tails are heavy, so the odds count by a power, and not by their exponential.
            factor = (1 + abs(odds)) ** _POWER_OF_ODDS
            data[entry] *= factor if odds > 0 else 1 / factor
