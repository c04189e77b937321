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

_FIRE = 0.25  # A trial's c * D², over the size of its cluster.
_TRIALS = 24  # For each cluster, so about six fires reach a cell. After smoothing, more change nothing.
SMOOTHING_STEPS = 4  # Enough to carry doubt to the cells behind a boundary. More leave few cells of a noisy type sure.
TINY_ISLAND = 3  # A cluster this small with no edge to the rest has nothing to be tested against.


def paper_confidence(
    graph: Graph,
    labels: Array,
    n_labels: int,
    temperature: float,
    n_trials: int | None,
    seed: int,
    work: Work,
) -> Confidence:
    """Run the paper's trials: the posterior is each label's share of the fires that reached a cell."""
    labels = labels.astype(np.int32)
    cells = _shuffled((labels >= 0) & (graph.degree > 0), seed)
    plan = SeedPlan(cells, np.zeros(len(cells), np.uint32), labels[cells], np.full(n_labels, np.inf))
    counts, n_trials = count_visits(Fires(graph, temperature * graph.degree, n_labels), plan, n_trials, work)
    return summarize(counts, labels)._replace(visits=visits_of(counts), n_trials=n_trials)


def warming_confidence(
    kindling: Kindling, points: Array | None, labels: Array, n_labels: int, n_trials: int | None, seed: int, work: Work
) -> Confidence:
    """Run trials sized to each cluster, smooth their counts, and calibrate them. `points` are the kindling's."""
    graph, local = kindling.graph, kindling.arrange(labels).astype(np.int32)
    sizes = np.bincount(local + 1, minlength=n_labels + 1)[1:]
    local[(graph.degree == 0) | relabel(local, _tiny_islands(graph, local, sizes), False)] = NO_LABEL

    cells = _shuffled(local >= 0, seed)
    mean_degree = float(graph.degree.mean()) or 1.0
    caps = _FIRE * sizes / mean_degree
    fuel = relabel(local, caps, caps.max()) * np.minimum(graph.degree / mean_degree, 1)
    plan = SeedPlan(cells, compact(local[cells].view(np.uint32)), local[cells], caps)
    n_trials = n_trials or min(_TRIALS * plan.n_strata, MAX_TRIALS)
    counts, _ = count_visits(Fires(graph, fuel.astype(np.float32), n_labels), plan, n_trials, work)
    visits = visits_of(counts)
    del plan, cells, fuel

    # Clusters get one voice each: a label's counts average 1 over its own cells. A cell's own label gets another.
    own = counts.indices == np.repeat(local, np.diff(counts.indptr))
    mean = np.bincount(counts.indices[own], counts.data[own], n_labels) / np.maximum(sizes, 1)
    counts.data = (counts.data / mean[counts.indices]).astype(np.float32)
    untried = relabel(local, mean == 0, False)
    local[untried] = NO_LABEL
    weights = smooth(graph, counts + one_hot(local, n_labels), local, SMOOTHING_STEPS, work)
    del counts
    calibrate(weights, local, points, work)
    if untried.any():  # Nothing speaks for their own label, so they would look sure to be wrong.
        weights = sp.csr_matrix(sp.diags((~untried).astype(np.float32)) @ weights)
        weights.eliminate_zeros()
    place = kindling.place
    return summarize(weights[place], labels.astype(np.int32))._replace(visits=visits[place], n_trials=n_trials)


def _shuffled(mask: Array, seed: int) -> Array:
    cells = np.flatnonzero(mask).astype(np.uint32)
    np.random.default_rng([seed, 1]).shuffle(cells)
    return cells


def _tiny_islands(graph: Graph, labels: Array, sizes: Array) -> Array:
    """Mark the tiny clusters that have no edge to any other cell."""
    tiny = sizes <= TINY_ISLAND
    cells = np.flatnonzero(relabel(labels, tiny, False))
    edges = as_matrix(graph)[cells].tocoo()
    own = labels[cells[edges.row]]
    tiny[own[own != labels[edges.col]]] = False
    return tiny
