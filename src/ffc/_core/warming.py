"""`flavor="warming"`: the most typical of a few runs up the ladder of temperatures."""

from itertools import combinations

import numpy as np

from .fire import Burnt, replay
from .graph import Graph
from .groups import agreement, largest_first
from .jit import Array
from .kindle import effective_neighbors
from .ladder import Ladder, grow_cells, is_kindled
from .posterior import Confidence, warming_confidence
from .settle import LARGE
from .work import Work

_AUTO = 0.205  # Automatic strictness, times the fourth root of the number of stands.
_HOTTEST = 1e-9  # Any lower strictness is taken as this one, which bounds the number of rungs.
_MOST_RUNS = 7


class Warming:
    """Labels of one graph at any temperature.

    Close calls go either way from one kindling to the next. A small graph can afford several runs, and
    keeps the one that agrees best with the others.
    """

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._seed, self._work = graph, seed, work
        self._unit = graph.n / (float(graph.degree.mean()) or 1.0) ** 2
        affordable = min(LARGE // max(len(graph.indices), 1), _MOST_RUNS)
        self._n_runs = affordable if affordable >= 3 else 1
        # A single run has a twin, which is only ever climbed to measure stability.
        self._runs = [Ladder(graph, seed + run, work) for run in range(max(self._n_runs, 2))]

    def auto_temperature(self) -> float:
        """Choose a temperature: the more stands a graph falls into, the less each boundary means."""
        if not len(self._graph.indices):
            return 1.0
        n_stands = np.mean([run.n_stands() for run in self._runs[: self._n_runs]])
        # Where a neighbourhood holds much of a tiny graph, even a true boundary leaks, so stay cooler.
        crowding = np.clip(14 * effective_neighbors(self._graph) / self._graph.n, 1, 7) ** 0.5
        return float(self._unit * n_stands**0.25 / (_AUTO * crowding))

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        labels, run, _ = self._climb(temperature, self._n_runs)
        return run.kindling.restore(labels) if run else labels

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return the mean agreement of the chosen run with the others."""
        labels, run, stability = self._climb(temperature, len(self._runs))
        return run.kindling.restore(labels) if run else labels, stability

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and trace a fire through each cluster."""
        labels, run, _ = self._climb(temperature, self._n_runs)
        self._work.report("tracing", 0.9)
        if run is None:
            return replay(self._graph, labels, temperature, self._work)
        return Burnt(*map(run.kindling.restore, replay(run.kindling.graph, labels, temperature, self._work)))

    def confidence(self, labels: Array, n_labels: int, temperature: float, n_trials: int | None) -> Confidence:
        """Run trials. They take their temperatures from the sizes of the clusters."""
        return warming_confidence(self._runs[0].kindling, labels, n_labels, n_trials, self._seed, self._work)

    def _climb(self, temperature: float, n_runs: int) -> tuple[Array, Ladder | None, float]:
        """Return labels, the run in whose order of cells they are (if any), and its mean agreement."""
        graph, strictness = self._graph, max(self._unit / temperature, _HOTTEST)
        if not len(graph.indices):
            return np.arange(graph.n, dtype=np.uint32), None, 1.0
        if not is_kindled(graph, strictness):  # Then nothing is random.
            return largest_first(grow_cells(graph, strictness, self._work)), None, 1.0
        runs = self._runs[:n_runs]
        drafts = [run.draft(strictness) for run in runs]
        scores = np.zeros(n_runs)
        if n_runs > 1:
            restored = [run.kindling.restore(draft) for run, draft in zip(runs, drafts, strict=True)]
            for a, b in combinations(range(n_runs), 2):
                scores[[a, b]] += agreement(restored[a], restored[b]) / (n_runs - 1)
        best = int(scores[: self._n_runs].argmax())
        return largest_first(runs[best].finish(drafts[best], strictness)), runs[best], float(scores[best])
