"""From trial fires to each cell's posterior. docs/method.md gives the reasons."""

import numpy as np
import scipy.sparse as sp

from ..clustering.kindling import Kindling
from ..graph.contraction import contract
from ..graph.labels import compact, one_hot, relabel
from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work
from .smoothing import smooth
from .statistics import Confidence, summarize
from .trials import Fires, SeedPlan, count_visits, visits_of

_FIRE = 0.25  # A trial's c * D², over the size of its cluster.
_SMOOTHING_STEPS = 3  # Enough to carry doubt to the cells behind a boundary. More leave few cells of a noisy type sure.
_PRIOR = 0.02  # Weight of a cell's own label and of its cluster's rival, before any fire.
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
    kindling: Kindling, labels: Array, n_labels: int, n_trials: int | None, seed: int, work: Work
) -> Confidence:
    """Run trials sized to each cluster, smooth their counts, and add a faint prior."""
    graph, place, local = kindling.graph, kindling.place, kindling.arrange(labels).astype(np.int32)
    sizes = np.bincount(local + 1, minlength=n_labels + 1)[1:]
    rival, island = _rivals(graph, local, n_labels, work)
    local[(graph.degree == 0) | relabel(local, island & (sizes <= TINY_ISLAND), False)] = -1

    cells = _shuffled(local >= 0, seed)
    mean_degree = float(graph.degree.mean()) or 1.0
    caps = _FIRE * sizes / mean_degree
    fuel = relabel(local, caps, caps.max()) * np.minimum(graph.degree / mean_degree, 1)
    plan = SeedPlan(cells, compact(local[cells].view(np.uint32)), local[cells], caps)
    counts, n_trials = count_visits(Fires(graph, fuel.astype(np.float32), n_labels), plan, n_trials, work)
    visits = visits_of(counts)
    del plan, cells, fuel

    # Clusters get one voice each: a label's counts average 1 over its own cells.
    own = counts.indices == np.repeat(local, np.diff(counts.indptr))
    mean = np.bincount(counts.indices[own], counts.data[own], n_labels) / np.maximum(sizes, 1)
    counts.data = (counts.data / mean[counts.indices]).astype(np.float32)
    weights = smooth(graph, counts, local, _SMOOTHING_STEPS, work)
    del counts
    for guess in (local, relabel(local, rival)):
        weights += one_hot(guess, n_labels, _PRIOR)
    if (untried := relabel(local, mean == 0, False)).any():  # The prior alone would make these cells look sure.
        weights = sp.csr_matrix(sp.diags((~untried).astype(np.float32)) @ weights)
        weights.eliminate_zeros()
    return summarize(weights[place], labels.astype(np.int32))._replace(visits=visits[place], n_trials=n_trials)


def _shuffled(mask: Array, seed: int) -> Array:
    cells = np.flatnonzero(mask).astype(np.uint32)
    np.random.default_rng([seed, 1]).shuffle(cells)
    return cells


def _rivals(graph: Graph, labels: Array, n_labels: int, work: Work) -> tuple[Array, Array]:
    """Find the cluster that each one shares most weight with (or -1), and which have no outside edge."""
    between = contract(graph, (labels + 1).view(np.uint32), work)
    rival, island = np.full(n_labels + 1, -1, np.int32), np.ones(n_labels + 1, bool)
    island[: between.n] = np.diff(between.indptr) == 0
    _heaviest_neighbor(between, rival)
    return rival[1:], island[1:]


@kernel
def _heaviest_neighbor(between: Graph, rival: Array) -> None:
    """See `_rivals`. Node 0 holds the unlabelled cells, and node k + 1 holds cluster k."""
    for node in range(len(between.degree)):
        most = 0.0
        for edge in range(between.indptr[node], between.indptr[node + 1]):
            if between.indices[edge] > 0 and between.weights[edge] > most:
                most, rival[node] = between.weights[edge], np.int64(between.indices[edge]) - 1
