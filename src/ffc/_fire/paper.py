"""`flavor="paper"`: the algorithm of Chen et al. (2022) as published, with no clean-up."""

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import adjusted_rand_index, largest_first, n_groups
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .fire import Burnt, burn_all

# The paper gives no default. A fire stops near c * D² cells, and we make that this share of all,
_FIRE_SHARE = 0.2
# or this many. A smaller fire hardly leaves its seed's neighbourhood.
_LEAST_FIRE = 30

# The search for a count of clusters first widens its bracket by growing powers of a stride,
_STRIDE = 1.5
_BRACKET_STEPS = 10
# then bisects until the bracket is this narrow,
_NARROW = 1.001
_MOST_STEPS = 40
# and then tries temperatures close by.
_NEARBY = 1.025
_NEARBY_STEPS = 12


class Paper:
    """Labels of one graph at any temperature, from the same first seed."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph = graph
        self._seed = seed
        self._work = work

    def auto_temperature(self) -> float:
        """Choose a temperature at which a fire can burn a fair share of the cells."""
        mean_degree = float(self._graph.degree.mean()) or 1.0
        return max(_FIRE_SHARE * self._graph.n, _LEAST_FIRE) / mean_degree**2

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.burn(temperature).labels

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another first seed."""
        labels = self.labels(temperature)
        other_run = Paper(self._graph, self._seed + 1, self._work)
        return labels, adjusted_rand_index(labels, other_run.labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and record the order and the heat at which they ignited."""
        self._work.report("growing clusters", 0)
        first = int(np.random.default_rng(self._seed).integers(self._graph.n))
        all_cells = np.arange(self._graph.n, dtype=np.uint32)
        burnt = burn_all(self._graph, temperature, all_cells, first=first)
        return burnt._replace(labels=largest_first(burnt.labels))

    def temperature_for(self, n_clusters: int) -> float:
        """Search for a temperature that gives this many clusters, and return the nearest tried."""
        misses: dict[float, int] = {}
        too_cool = None
        too_hot = None
        temperature = self.auto_temperature()
        for step in range(_MOST_STEPS):
            count = n_groups(self.labels(temperature))
            misses[temperature] = abs(count - n_clusters)
            if count == n_clusters:
                break
            if count > n_clusters:
                too_cool = temperature
            else:
                too_hot = temperature

            if too_cool is not None and too_hot is not None:
                if too_hot < too_cool * _NARROW:
                    break
                temperature = too_cool * (too_hot / too_cool) ** 0.5
            elif step < _BRACKET_STEPS:
                direction = 1 if too_hot is None else -1
                temperature *= _STRIDE ** ((step + 1) * direction)
            else:
                break

        # The count can jump past `n_clusters`. It does not fall strictly, so that may be close by.
        if too_cool is not None and too_hot is not None:
            for step in range(2, 2 + _NEARBY_STEPS):
                if min(misses.values()) == 0:
                    break
                power = step // 2 * (-1) ** step  # 1, -1, 2, -2, ...
                temperature = too_cool * _NEARBY**power
                misses[temperature] = abs(n_groups(self.labels(temperature)) - n_clusters)

        # Of two that are as near, the cooler one wins, which has more clusters.
        return min(sorted(misses), key=lambda tried: misses[tried])
