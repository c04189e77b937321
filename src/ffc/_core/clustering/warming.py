"""Warming: the most typical of a few runs from cool fires to hot."""

from itertools import combinations

import numpy as np

from ..graph.labels import agreement
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .coarsening import Coarsening, grow_cells, is_kindled
from .kindling import Kindling, effective_neighbors
from .local_moves import LARGE

_AUTO = 0.205  # Automatic strictness, times the fourth root of the number of fine clusters.
_HOTTEST = 1e-9  # Any lower strictness is taken as this one, which bounds the number of steps.
_LEAST_RUNS, MOST_RUNS = 3, 7  # It takes three for one to be typical.
_CROWDED = 14  # Where one neighbourhood holds a cell in this many of a graph, even a true boundary leaks.
_MOST_CROWDING = 7  # The fire is cooled for that, by the root of this at most.


class Warming:
    """Labels of one graph at any temperature.

    Close calls go either way from one kindling to the next. A small graph can afford several runs, and
    keeps the one that agrees best with the others.
    """

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._work = graph, work
        self._unit = graph.n / (float(graph.degree.mean()) or 1.0) ** 2
        affordable = min(LARGE // max(len(graph.indices), 1), MOST_RUNS)
        self._runs = [
            Coarsening(graph, seed + run, work) for run in range(affordable if affordable >= _LEAST_RUNS else 1)
        ]

    def auto_temperature(self) -> float:
        """Choose a temperature: the more fine clusters a graph falls into, the less each boundary means."""
        if not len(self._graph.indices):
            return 1.0
        n_fine = np.mean([run.n_fine() for run in self._runs])
        crowding = np.clip(_CROWDED * effective_neighbors(self._graph) / self._graph.n, 1, _MOST_CROWDING) ** 0.5
        return float(self._unit * n_fine**0.25 / (_AUTO * crowding))

    @property
    def kindling(self) -> Kindling:
        """The first run's patches, and the graph renumbered by them."""
        return self._runs[0].kindling

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature."""
        graph, strictness = self._graph, max(self._unit / temperature, _HOTTEST)
        if not len(graph.indices):
            return np.arange(graph.n, dtype=np.uint32)
        if not is_kindled(graph, strictness):  # Then nothing is random.
            return grow_cells(graph, strictness, self._work)
        drafts, scores = [run.draft(strictness) for run in self._runs], np.zeros(len(self._runs))
        if len(drafts) > 1:
            restored = [run.kindling.restore(draft) for run, draft in zip(self._runs, drafts, strict=True)]
            for a, b in combinations(range(len(drafts)), 2):
                scores[[a, b]] += agreement(restored[a], restored[b])
        run = self._runs[best := int(scores.argmax())]
        return run.kindling.restore(run.finish(drafts[best], strictness))
