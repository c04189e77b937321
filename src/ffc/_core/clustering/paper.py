"""`flavor="paper"`: the algorithm of Chen et al. (2022) as published, with no clean-up."""

import numpy as np

from ..graph.labels import agreement, largest_first
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .fire import Burnt, burn_all

_AUTO = 0.2  # The paper gives no default. A fire stops near c * D² cells; this is that over n.
_LEAST_FIRE = 30  # Cells. A smaller fire hardly leaves its seed's neighbourhood.


class Paper:
    """Labels of one graph at any temperature, from the same first seed."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._seed, self._work = graph, seed, work

    def auto_temperature(self) -> float:
        """Choose a temperature at which a fire can burn a fair share of the cells."""
        return max(_AUTO * self._graph.n, _LEAST_FIRE) / (float(self._graph.degree.mean()) or 1.0) ** 2

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.burn(temperature).labels

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another first seed."""
        labels = self.labels(temperature)
        return labels, agreement(labels, Paper(self._graph, self._seed + 1, self._work).labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and record the order and the heat at which they ignited."""
        self._work.report("growing clusters", 0)
        first = int(np.random.default_rng(self._seed).integers(self._graph.n))
        burnt = burn_all(self._graph, temperature, first, np.arange(self._graph.n, dtype=np.uint32))
        return burnt._replace(labels=largest_first(burnt.labels))
