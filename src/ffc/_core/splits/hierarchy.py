"""`flavor="warming"`: the fire's clusters after a second look, and one nested series of coarser and finer ones.

A member of the series is named by its count of clusters. A resolution gives a count, and a temperature is the
automatic one over a resolution.
"""

from functools import cached_property

import numpy as np

from ..clustering.fire import Burnt, replay
from ..clustering.kindling import Kindling, kindle
from ..clustering.warming import warm
from ..graph.embedding import Embedding
from ..graph.labels import agreement, largest_first, n_groups
from ..graph.loading import Graph
from ..graph.parts import components, divide
from ..runtime.compiling import Array
from ..runtime.work import Work
from .bisection import Splitter
from .joining import Join, absorb_small, apply_joins, join_up
from .second_look import Descent, Leaf, is_worth_a_look, join_populations, look_at, open_mixed

MIN_SIZE = 10  # Fewer cells than a neighbourhood cannot be told from noise.
_GROWTH = 2 / 3  # Over resolution 1, the count of clusters grows as this power of it, about as Leiden's does.
_JOIN_LEAK = 0.2  # Under resolution 1, a boundary goes once it leaks more than this times the resolution.


class Hierarchy:
    """Labels of one graph at any temperature. `order` is its `content_order`."""

    def __init__(
        self, graph: Graph, order: Array, embedding: Embedding | None, min_size: int | None, seed: int, work: Work
    ) -> None:
        self._given, self._asked_size, self._seed, self._work = (graph, order, embedding), min_size, seed, work
        self.min_size = min_size or max(min(MIN_SIZE, graph.n // MIN_SIZE), 1)

    @cached_property
    def kindling(self) -> Kindling:
        """The patches, and the graph renumbered by them."""
        return kindle(*self._given[:2], self._seed, self._work)

    @cached_property
    def points(self) -> Array | None:
        """The embedding, in the kindling's order."""
        return None if (embedding := self._given[2]) is None else embedding.narrowed(self.kindling.cells)

    def auto_temperature(self) -> float:
        """Return the temperature of the default clusters."""
        return self._warmed[1]

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self.kindling.restore(self._at(temperature))

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another seed."""
        labels = self.labels(temperature)
        return labels, agreement(labels, self._twin.labels(temperature))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and trace a fire through each cluster."""
        labels, kindling = self._at(temperature), self.kindling
        self._work.report("tracing the heat", 0)
        return Burnt(*map(kindling.restore, replay(kindling.graph, labels, temperature, self._work)))

    def count_at(self, temperature: float) -> int:
        """Say how many clusters a temperature asks for. `min_size` may allow fewer."""
        default, resolution = n_groups(self._default[0]), self.auto_temperature() / temperature
        if resolution > 1 - 1e-9:
            return round(default * min(resolution, 1e30) ** _GROWTH)
        return default - int(np.count_nonzero(self._join_resolutions >= resolution))

    def temperature_for(self, count: int) -> float:
        """Invert `count_at`, as nearly as the graph's islands allow."""
        default = n_groups(self._default[0])
        if count >= default or not self._joins:
            return self.auto_temperature() / max(count / default, 1) ** (1 / _GROWTH)
        last = self._join_resolutions[: default - count][-1]
        return float(self.auto_temperature() / last * (1 + 0.5 / default))  # Short of the next join

    def _at(self, temperature: float) -> Array:
        labels, count, graph = self._default[0], self.count_at(temperature), self.kindling.graph
        extra = count - n_groups(labels)
        if count > graph.n:  # Too cool for any fire to spread.
            labels = absorb_small(graph, np.arange(graph.n, dtype=np.uint32), self._asked_size or 1, self._work)
        elif extra < 0:
            labels = apply_joins(labels, self._joins, np.arange(len(self._joins)) < -extra)
        elif extra > 0:
            self._descent.reach(extra)
            labels = labels.copy()
            for number, opening in enumerate(self._descent.openings[:extra], count - extra):
                labels[opening.moved] = number
        return largest_first(labels)

    @cached_property
    def _warmed(self) -> tuple[Array, float]:
        return warm(self.kindling, self._work)

    @cached_property
    def _twin(self) -> "Hierarchy":
        return Hierarchy(*self._given, self._asked_size, self._seed + 1, self._work)

    @cached_property
    def _splitter(self) -> Splitter:
        return Splitter(self.kindling.graph, self.points, self.min_size, self._work)

    @cached_property
    def _default(self) -> tuple[Array, list[Leaf] | None]:
        """Return the default labels, and their clusters' best splits if those were looked for."""
        graph = self.kindling.graph
        labels = absorb_small(graph, components(graph, self._warmed[0]), self.min_size, self._work)
        if not is_worth_a_look(self._splitter):
            return labels, None
        if self.points is not None:
            labels = join_populations(graph, labels, self.points, self._work)
        leaves = open_mixed(self._splitter, labels)
        for number, leaf in enumerate(leaves):
            labels[leaf.cells] = number
        return labels, leaves

    @cached_property
    def _joins(self) -> list[Join]:
        return join_up(self.kindling.graph, self._default[0], self.points, self._work)

    @cached_property
    def _join_resolutions(self) -> Array:
        """The resolution at which each join is made. The count of clusters never falls faster than it."""
        resolutions = [1.0]
        for count, join in zip(range(n_groups(self._default[0]), 1, -1), self._joins, strict=False):
            resolutions.append(min(join.boundary.leak / _JOIN_LEAK, resolutions[-1] * (count - 1) / count))
        return np.array(resolutions[1:])

    @cached_property
    def _descent(self) -> Descent:
        labels, leaves = self._default
        return Descent(self._splitter, leaves or look_at(self._splitter, divide(self.kindling.graph, labels)))
