"""`flavor="paper"`: the algorithm of Chen et al. (2022) as published, with no clean-up."""

import numpy as np

from .fire import Burnt, burn_all
from .graph import Graph
from .groups import largest_first
from .jit import Array
from .posterior import Confidence, paper_confidence
from .work import Work

_AUTO = 0.2  # The paper gives no default. A fire stops near c * D² cells; this is that over n.


class Paper:
    """Labels of one graph at any temperature, from the same first seed."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self.graph, self._seed, self.work = graph, seed, work

    def auto_temperature(self) -> float:
        """Choose a temperature at which a fire can burn a fair share of the cells."""
        return max(_AUTO * self.graph.n, 30) / (float(self.graph.degree.mean()) or 1.0) ** 2

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.burn(temperature).labels

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and record the order and the heat at which they ignited."""
        self.work.report("burning", 0)
        first = int(np.random.default_rng(self._seed).integers(self.graph.n))
        burnt = burn_all(self.graph, temperature, first, np.arange(self.graph.n, dtype=np.uint32))
        return burnt._replace(labels=largest_first(burnt.labels))

    def confidence(
        self, labels: Array, n_labels: int, temperature: float, n_trials: int | None
    ) -> Confidence:
        """Run trials at the temperature of the clustering."""
        return paper_confidence(self.graph, labels, n_labels, temperature, n_trials, self._seed, self.work)
