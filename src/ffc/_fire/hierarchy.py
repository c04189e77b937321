"""`flavor="warming"`: the default clusters, and the cut of their tree that a temperature asks for.

A cut is named by its count of clusters. A resolution gives a count, and a temperature is the
automatic one over a resolution.
"""

from __future__ import annotations

import numpy as np

from .._graph.embedding import Embedding
from .._graph.graph import Graph
from .._graph.labels import adjusted_rand_index, largest_first, n_groups
from .._graph.parts import FEW_DIMENSIONS, clustering_coefficient, components, divide
from .._runtime.kernel import Array
from .._runtime.threads import Work, lazy
from .evidence import opens
from .fire import Burnt, replay
from .growing import MIN_SIZE, Grower
from .joining import (
    absorb_small,
    join_populations,
)
from .moves import MANY_EDGES
from .splits import Leaf, Splitter
from .warming import Kindling, kindle, warm

# Over resolution 1, the count of clusters grows as this power of it, about as Leiden's does.
_GROWTH = 2 / 3
# Under resolution 1, a boundary goes once it leaks more than this times the resolution.
_JOIN_LEAK = 0.2


class Hierarchy:
    """Labels of one graph at any temperature. `order` is its `content_order`.

    The labels follow from the graph alone. On a continuum, where any boundary is one of many, a
    random first fire would move the boundaries, and with them each cell's entropy.
    """

    def __init__(
        self,
        graph: Graph,
        order: Array,
        embedding: Embedding | None,
        *,
        min_size: int | None,
        work: Work,
        start: float = 0.5,
    ) -> None:
        self._graph = graph
        self._order = order
        self._embedding = embedding
        self._given_min_size = min_size
        self._start = start
        self._work = work
        self.min_size = min_size or max(min(MIN_SIZE, graph.n_linked // MIN_SIZE), 1)

    @lazy
    def kindling(self) -> Kindling:
        """The patches, and the graph renumbered by them."""
        return kindle(self._graph, self._order, self._start, self._work)

    @lazy
    def points(self) -> Array | None:
        """The embedding, in the kindling's order."""
        if self._embedding is None:
            return None
        linked = self.kindling.cells[: self.kindling.graph.n]
        return self._embedding.robust_coordinates(linked, self._work)

    def auto_temperature(self) -> float:
        """Return the temperature of the default clusters."""
        _, temperature = self._warmed
        return temperature

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self._restore_labels(self._labels_at(temperature))

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return their agreement with the labels from another first fire."""
        labels = self.labels(temperature)
        arrange = self.kindling.arrange
        others = self._other_run.labels(temperature)
        return labels, adjusted_rand_index(arrange(labels), arrange(others))

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and trace a fire through each cluster."""
        labels = self._labels_at(temperature)
        self._work.report("tracing the heat", 0)
        burnt = replay(self.kindling.graph, labels, temperature, self._work)
        last_turns = len(labels) + np.arange(self.kindling.n_isolated)
        return Burnt(
            self._restore_labels(burnt.labels),
            order=self.kindling.restore(burnt.order, last_turns),
            heat=self.kindling.restore(burnt.heat),
        )

    def first_clusters(self) -> Array:
        """Label the cells as they are before the second look."""
        return self._restore_labels(self._tidied)

    def count_at(self, temperature: float) -> int:
        """Say how many clusters a temperature asks for. `min_size` may allow fewer."""
        n_default = self._grower.n_clusters
        resolution = self.auto_temperature() / temperature
        if resolution > 1 - 1e-9:
            return round(n_default * min(resolution, 1e30) ** _GROWTH)
        return n_default - int(np.count_nonzero(self._join_resolutions >= resolution))

    def temperature_for(self, count: int) -> float:
        """Invert `count_at`, as nearly as the graph's islands allow."""
        n_default = self._grower.n_clusters
        if count >= n_default or not len(self._join_resolutions):
            resolution = max(count / n_default, 1) ** (1 / _GROWTH)
            return self.auto_temperature() / resolution

        # A little hotter than the last join that is needed, but short of the next.
        resolution = self._join_resolutions[: n_default - count][-1]
        return float(self.auto_temperature() / resolution * (1 + 0.5 / n_default))

    def _restore_labels(self, labels: Array) -> Array:
        """Go back to the original order. Each isolated cell is a cluster of its own."""
        return self.kindling.restore(labels, n_groups(labels) + np.arange(self.kindling.n_isolated))

    def _labels_at(self, temperature: float) -> Array:
        """Label the kindling's cells."""
        graph = self.kindling.graph
        count = self.count_at(temperature)
        if count <= graph.n:
            return largest_first(self._grower.labels(count))

        # It is too cool for any fire to spread.
        singletons = np.arange(graph.n, dtype=np.uint32)
        return largest_first(absorb_small(graph, singletons, self._given_min_size or 1, self._work))

    @lazy
    def _warmed(self) -> tuple[Array, float]:
        return warm(self.kindling, self._work, has_embedding=self._embedding is not None)

    @lazy
    def _tidied(self) -> Array:
        fires, _ = self._warmed
        connected = components(self.kindling.graph, fires)
        return absorb_small(self.kindling.graph, connected, self.min_size, self._work)

    @lazy
    def _other_run(self) -> Hierarchy:
        return Hierarchy(
            self._graph,
            self._order,
            self._embedding,
            min_size=self._given_min_size,
            work=self._work,
            start=0.25,
        )

    @lazy
    def _grower(self) -> Grower:
        """Take a second look at the fire's clusters. The tree goes through those that result."""
        graph = self.kindling.graph
        splitter = Splitter(graph, self.points, self.min_size, self._work)
        labels = self._tidied.copy()
        if not is_worth_a_look(splitter):
            return Grower(splitter, labels)

        if self.points is not None:
            labels = join_populations(graph, labels, self.points, self._work)
        leaves = open_mixed(splitter, labels)
        for label, leaf in enumerate(leaves):
            labels[leaf.cells] = label
        return Grower(splitter, labels, leaves)

    @lazy
    def _join_resolutions(self) -> Array:
        """The resolution at which each join is made. The count never falls faster than that."""
        resolutions = []
        resolution = 1.0
        count = self._grower.n_clusters
        for join in self._grower.joins:
            if not join.boundary.contact:  # No fire crosses between islands.
                break
            resolution = min(join.boundary.leak / _JOIN_LEAK, resolution * (count - 1) / count)
            resolutions.append(resolution)
            count -= 1
        return np.array(resolutions)


def is_worth_a_look(splitter: Splitter) -> bool:
    """Spare a large graph its costly eigenvectors, where they would show nothing."""
    if splitter.points is not None or len(splitter.graph.indices) < MANY_EDGES:
        return True
    return clustering_coefficient(splitter.graph) < FEW_DIMENSIONS


def open_mixed(splitter: Splitter, labels: Array) -> list[Leaf]:
    """Split clusters for as long as a split is convincing."""
    waiting = divide(splitter.graph, labels, splitter.work)
    leaves = []
    n_settled = 0
    while waiting:
        splitter.work.report("looking inside clusters", n_settled / len(labels))
        halves = []
        for leaf in splitter.leaves(waiting):
            if leaf.split is not None and opens(leaf.split.boundary):
                halves += leaf.split.halves(splitter.work)
            else:
                leaves.append(leaf)
                n_settled += len(leaf.cells)
        waiting = halves
    return leaves
