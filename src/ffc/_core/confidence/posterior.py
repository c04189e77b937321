"""From trial fires to each cell's posterior. docs/method.md gives the reasons."""

import numpy as np
import scipy.sparse as sp

from ..clustering.kindling import Kindling
from ..graph.labels import NO_LABEL, compact, one_hot, relabel
from ..graph.loading import Graph
from ..graph.parts import as_matrix
from ..runtime.compiling import Array
from ..runtime.work import Work
from .calibration import calibrate
from .smoothing import smooth
from .statistics import Confidence, summarize
from .trials import MAX_TRIALS, Fires, SeedPlan, count_visits, visits_of

# A cluster this small, with no edge to the rest, has nothing to be tested against.
TINY_ISLAND = 3
# Enough steps to carry doubt to the cells behind a boundary. More leave few noisy cells sure.
_SMOOTHING_STEPS = 4
# A trial's c * D², over the size of its cluster.
_FIRE_SHARE = 0.25
# With so many, about six fires reach a cell. After smoothing, more change nothing.
_TRIALS_PER_CLUSTER = 24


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

    confidence = summarize(kindling.restore(weights), labels.astype(np.int32))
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
