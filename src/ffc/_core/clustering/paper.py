"""`flavor="paper"`: the algorithm of Chen et al. (2022) as published, with no clean-up."""

import numpy as np

from ..graph.labels import agreement, largest_first, n_groups
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .fire import Burnt, burn_all

_AUTO = 0.2  # The paper gives no default. A fire stops near c * D² cells; this is that over n.
_LEAST_FIRE = 30  # Cells. A smaller fire hardly leaves its seed's neighbourhood.
# The search for a count of clusters: widen by growing powers of a stride, bisect until narrow, then look nearby.
_MOST_STEPS, _BRACKET_STEPS, _NEARBY_STEPS = 40, 10, 12
_STRIDE, _NARROW, _NEARBY = 1.5, 1.001, 1.025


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

    def temperature_for(self, n_clusters: int) -> float:
        """Bracket the temperature that gives this many clusters, bisect, and return the nearest one tried."""
        misses: dict[float, int] = {}
        temperature, cool, hot = self.auto_temperature(), None, None
        for step in range(_MOST_STEPS):
            count = n_groups(self.labels(temperature))
            misses[temperature] = abs(count - n_clusters)
            if count == n_clusters:
                break
            cool, hot = (temperature, hot) if count > n_clusters else (cool, temperature)
            if cool is not None and hot is not None:
                if hot < cool * _NARROW:
                    break
                temperature = cool * (hot / cool) ** 0.5
            elif step < _BRACKET_STEPS:
                temperature *= _STRIDE ** ((step + 1) * (1 if hot is None else -1))
            else:
                break
        if cool is not None and hot is not None:
            # The count can jump past `n_clusters`, but it does not fall strictly, so it may be found close by.
            for step in range(2, 2 + _NEARBY_STEPS):
                if min(misses.values()) == 0:
                    break
                temperature = cool * _NEARBY ** (step // 2 * (-1) ** step)
                misses[temperature] = abs(n_groups(self.labels(temperature)) - n_clusters)
        return min(sorted(misses), key=misses.__getitem__)  # Of two as near, the one with more clusters.
