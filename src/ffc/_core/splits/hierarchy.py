"""`flavor="warming"`: the fire's clusters after a second look, and one nested series of coarser and finer ones.

Each temperature names one member of that series, so `resolution` and `n_clusters` are ways to spell one.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice, takewhile

import numpy as np

from ..clustering.fire import Burnt, replay
from ..clustering.kindling import Kindling
from ..clustering.warming import MOST_RUNS, Warming
from ..graph.labels import agreement, largest_first, n_groups
from ..graph.loading import Graph
from ..graph.parts import components, divide
from ..runtime.compiling import Array
from ..runtime.work import Work
from .bisection import Splitter
from .joining import Join, absorb_small, apply_joins, join_up
from .second_look import Descent, Leaf, is_worth_a_look, join_populations, look_at, open_mixed

MIN_SIZE = 10  # Fewer cells than a neighbourhood cannot be told from noise.
_SMALL_FIRE = 100  # A temperature whose fire stops at fewer cells is left to the fire alone,
_FAR_COOLER = 8  # if it is also this many times under the automatic one.
_GROWTH = 2 / 3  # Over resolution 1, the count of clusters grows as this power of it, about as Leiden's does.
_JOIN_LEAK = 0.2  # Under resolution 1, a boundary goes once it leaks more than this times the resolution.


class Hierarchy:
    """Labels of one graph at any temperature."""

    def __init__(self, graph: Graph, points: Array | None, min_size: int | None, seed: int, work: Work) -> None:
        self._graph, self._points, self._seed, self._work = graph, points, seed, work
        self._asked_size = min_size
        self.min_size = min_size or max(min(MIN_SIZE, graph.n // MIN_SIZE), 1)
        self._warming = Warming(graph, seed, work)
        self._splitter = Splitter(graph, points, self.min_size, work)

    @property
    def kindling(self) -> Kindling:
        """The first run's patches, and the graph renumbered by them."""
        return self._warming.kindling

    def auto_temperature(self) -> float:
        """Return the temperature of the default clusters."""
        return self._automatic

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        if temperature <= self._coolest:
            return largest_first(self._tidied(self._warming.labels(temperature), self._asked_size or 1))
        resolution, labels = self._resolution(temperature), self._default[0]
        if resolution < 1 - 1e-9:
            steps = len(list(takewhile(lambda threshold: threshold >= resolution, self._thresholds_up())))
            labels = apply_joins(labels, self._joins, (step < steps for step in range(len(self._joins))))
        elif resolution > 1 + 1e-9:
            steps = len(list(takewhile(lambda threshold: threshold <= resolution, self._thresholds_down())))
            labels = labels.copy()
            for number, opening in enumerate(self._descent.openings[:steps], n_groups(labels)):
                labels[opening.moved] = number
        return largest_first(labels)

    def temperature_for(self, n_clusters: int) -> float:
        """Find a temperature that gives this many clusters, or as near as the graph allows."""
        extra = n_clusters - n_groups(self._default[0])
        if not extra:
            return self._automatic
        found = list(islice(self._thresholds_down() if extra > 0 else self._thresholds_up(), abs(extra)))
        if not found:
            return self._automatic
        # The next threshold is at least one cluster's worth away, so half a cluster's is safely between.
        count = n_clusters - extra + len(found) * np.sign(extra)
        resolution = float(found[-1] * (count + np.sign(extra) / 2) / count)
        if extra < 0:
            return self._automatic / resolution
        return self._coolest + (self._automatic - self._coolest) / resolution

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from other seeds."""
        labels = self.labels(temperature)
        return labels, agreement(labels, self._twin.labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and trace a fire through each cluster."""
        labels, kindling = self.labels(temperature), self.kindling
        self._work.report("tracing the heat", 0)
        return Burnt(*map(kindling.restore, replay(kindling.graph, kindling.arrange(labels), temperature, self._work)))

    @cached_property
    def _automatic(self) -> float:
        return self._warming.auto_temperature()

    @cached_property
    def _coolest(self) -> float:
        return min(_SMALL_FIRE / (float(self._graph.degree.mean()) or 1.0) ** 2, self._automatic / _FAR_COOLER)

    def _resolution(self, temperature: float) -> float:
        """Spread all finer clusterings over the temperatures down to the coolest."""
        if temperature >= self._automatic:
            return self._automatic / temperature
        return (self._automatic - self._coolest) / (temperature - self._coolest)

    @cached_property
    def _twin(self) -> "Hierarchy":
        return Hierarchy(self._graph, self._points, self._asked_size, self._seed + MOST_RUNS, self._work)

    def _tidied(self, labels: Array, min_size: int) -> Array:
        """Make each cluster connected, and give the small ones to their neighbours."""
        kindling = self.kindling
        labels = components(kindling.graph, kindling.arrange(labels))
        return kindling.restore(absorb_small(kindling.graph, labels, min_size, self._work))

    @cached_property
    def _default(self) -> tuple[Array, list[Leaf] | None]:
        """Return the default labels, and their clusters' best splits if those were looked for."""
        labels = self._tidied(self._warming.labels(self._automatic), self.min_size)
        if not is_worth_a_look(self._splitter):
            return labels, None
        if self._points is not None:
            labels = join_populations(self._graph, labels, self._points, self._work)
        leaves = open_mixed(self._splitter, labels)
        for number, leaf in enumerate(leaves):
            labels[leaf.cells] = number
        return labels, leaves

    @cached_property
    def _joins(self) -> list[Join]:
        return join_up(self._graph, self._default[0], self._points, self._work)

    @cached_property
    def _descent(self) -> Descent:
        labels, leaves = self._default
        return Descent(self._splitter, leaves or look_at(self._splitter, divide(self._graph, labels)))

    def _thresholds_up(self) -> Iterator[float]:
        """Yield the resolution of each join. The count of clusters never moves faster than the resolution."""
        threshold = 1.0
        for count, join in zip(range(n_groups(self._default[0]), 1, -1), self._joins, strict=False):
            threshold = min(join.boundary.leak / _JOIN_LEAK, threshold * (count - 1) / count)
            yield threshold

    def _thresholds_down(self) -> Iterator[float]:
        """Yield the resolution of each opening."""
        first, steps = n_groups(self._default[0]), 1
        while self._descent.reach(steps):
            yield ((first + steps - 0.5) / first) ** (1 / _GROWTH)
            steps += 1
