"""`flavor="paper"`: the algorithm of Chen et al. (2022) as published, with no clean-up."""

import numpy as np

from .fire import Burnt, burn_all
from .graph import Graph
from .groups import agreement, largest_first
from .jit import Array
from .posterior import Confidence, paper_confidence
from .work import Work

_AUTO = 0.2  # The paper gives no default. A fire stops near c * D² cells; this is that over n.


class Paper:
    """Labels of one graph at any temperature, from the same first seed."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._seed, self._work = graph, seed, work

    def auto_temperature(self) -> float:
        """Choose a temperature at which a fire can burn a fair share of the cells."""
        return max(_AUTO * self._graph.n, 30) / (float(self._graph.degree.mean()) or 1.0) ** 2

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.burn(temperature).labels

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another first seed."""
        labels = self.labels(temperature)
        return labels, agreement(labels, Paper(self._graph, self._seed + 1, self._work).labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and record the order and the heat at which they ignited."""
        self._work.report("burning", 0)
        first = int(np.random.default_rng(self._seed).integers(self._graph.n))
        burnt = burn_all(self._graph, temperature, first, np.arange(self._graph.n, dtype=np.uint32))
        return burnt._replace(labels=largest_first(burnt.labels))

    def confidence(self, labels: Array, n_labels: int, temperature: float, n_trials: int | None) -> Confidence:
        """Run trials at the temperature of the clustering."""
        return paper_confidence(self._graph, labels, n_labels, temperature, n_trials, self._seed, self._work)
