"""`flavor="warming"`: the default clusters, and one nested series of coarser and finer ones.

A member of the series is named by its count of clusters. A resolution gives a count, and a
temperature is the automatic one over a resolution.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._graph.embedding import Embedding
from .._graph.graph import Graph
from .._graph.labels import adjusted_rand_index, largest_first, n_groups, split_by_group
from .._graph.parts import FEW_DIMENSIONS, Part, clustering_coefficient, components, divide
from .._runtime.kernel import Array
from .._runtime.threads import Work, lazy
from .evidence import Boundary, Separation, is_one_population, opens, separate
from .fire import Burnt, replay
from .joining import Join, absorb_small, apply_joins, clusters_below, from_the_top, join_up
from .moves import MANY_EDGES
from .splits import Split, Splitter
from .warming import Kindling, kindle, warm

# Fewer cells than a neighbourhood cannot be told from noise.
MIN_SIZE = 10
# Over resolution 1, the count of clusters grows as this power of it, about as Leiden's does.
_GROWTH = 2 / 3
# Under resolution 1, a boundary goes once it leaks more than this times the resolution.
_JOIN_LEAK = 0.2

# Leak alone, like modularity, would halve every large type before it split off a small one.
# As between fires, a power of the sides' sizes corrects that.
_SIZE_POWER = 0.4


class _Default(NamedTuple):
    """The clusters at resolution 1."""

    labels: Array
    # Each cluster's best split, if the second look has searched for those.
    leaves: list[Leaf] | None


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
        return self._embedding.robust_coordinates(self.kindling.cells[: self.kindling.graph.n])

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

    def fires(self) -> Array:
        """Label the cells by what warming left, before any small fire is absorbed."""
        return self._restore_labels(self._fires)

    def first_clusters(self) -> Array:
        """Label the cells as they are before the second look."""
        return self._restore_labels(self._tidied)

    def count_at(self, temperature: float) -> int:
        """Say how many clusters a temperature asks for. `min_size` may allow fewer."""
        n_default = n_groups(self._default.labels)
        resolution = self.auto_temperature() / temperature
        if resolution > 1 - 1e-9:
            return round(n_default * min(resolution, 1e30) ** _GROWTH)
        return n_default - int(np.count_nonzero(self._join_resolutions >= resolution))

    def temperature_for(self, count: int) -> float:
        """Invert `count_at`, as nearly as the graph's islands allow."""
        n_default = n_groups(self._default.labels)
        if count >= n_default or not self._joins:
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
        labels = self._default.labels
        n_default = n_groups(labels)
        count = self.count_at(temperature)

        if count > graph.n:  # Too cool for any fire to spread.
            singletons = np.arange(graph.n, dtype=np.uint32)
            labels = absorb_small(graph, singletons, self._given_min_size or 1, self._work)
        elif count < n_default:
            chosen = np.arange(len(self._joins)) < n_default - count
            labels = apply_joins(labels, self._joins, chosen)
        elif count > n_default:
            n_openings = count - n_default
            self._descent.reach(n_openings)
            labels = labels.copy()
            for new_label, opening in enumerate(self._descent.openings[:n_openings], n_default):
                labels[opening.moved] = new_label
        return largest_first(labels)

    @lazy
    def _warmed(self) -> tuple[Array, float]:
        return warm(self.kindling, self._work, has_embedding=self._embedding is not None)

    @lazy
    def _fires(self) -> Array:
        """The connected parts of what warming left."""
        fires, _ = self._warmed
        return components(self.kindling.graph, fires)

    @lazy
    def _tidied(self) -> Array:
        return absorb_small(self.kindling.graph, self._fires, self.min_size, self._work)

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
    def _splitter(self) -> Splitter:
        return Splitter(self.kindling.graph, self.points, self.min_size, self._work)

    @lazy
    def _default(self) -> _Default:
        """Take a second look at the fire's clusters."""
        graph = self.kindling.graph
        labels = self._tidied.copy()
        if not is_worth_a_look(self._splitter):
            return _Default(labels, leaves=None)

        if self.points is not None:
            labels = join_populations(graph, labels, self.points, self._work)
        leaves = open_mixed(self._splitter, labels)
        for label, leaf in enumerate(leaves):
            labels[leaf.cells] = label
        return _Default(labels, leaves)

    @lazy
    def _joins(self) -> list[Join]:
        return join_up(self.kindling.graph, self._default.labels, self.points, self._work)

    @lazy
    def _join_resolutions(self) -> Array:
        """The resolution at which each join is made. The count never falls faster than that."""
        resolutions = []
        resolution = 1.0
        count = n_groups(self._default.labels)
        for join in self._joins:
            resolution = min(join.boundary.leak / _JOIN_LEAK, resolution * (count - 1) / count)
            resolutions.append(resolution)
            count -= 1
        return np.array(resolutions)

    @lazy
    def _descent(self) -> Descent:
        leaves = self._default.leaves
        if not leaves:
            leaves = best_splits(self._splitter, divide(self.kindling.graph, self._default.labels))
        return Descent(self._splitter, leaves)


class Leaf(NamedTuple):
    """A cluster, and its best split if it has one."""

    cells: Array
    split: Split | None


def join_populations(graph: Graph, labels: Array, points: Array, work: Work) -> Array:
    """Join each group of touching clusters that one Gaussian would explain."""
    joins = join_up(graph, labels, None, work)
    return apply_joins(labels, joins, within_populations(labels, joins, points, work))


def within_populations(labels: Array, joins: Sequence[Join], points: Array, work: Work) -> Array:
    """Mark the joins that lie within one population.

    That is judged from the top, because a slice of a Gaussian is no Gaussian.
    """
    n_clusters = n_groups(labels)
    cluster_cells = split_by_group(labels)
    below = clusters_below(n_clusters, joins)

    is_within = np.zeros(n_clusters + len(joins), bool)
    for node, join in from_the_top(n_clusters, joins):
        work.report("comparing clusters", 1 - (node - n_clusters) / len(joins))
        if not is_within[node] and join.boundary.contact > 0:
            clusters = [cluster_cells[cluster] for cluster in below[node]]
            is_within[node] = _are_one_population(points, clusters, len(below[join.first]))
        is_within[[join.first, join.second]] = is_within[node]
    return is_within[n_clusters:]


def _are_one_population(points: Array, clusters: list[Array], n_on_first_side: int) -> bool:
    def cells_of(mask: Array) -> Array:
        return np.concatenate([clusters[cluster] for cluster in np.flatnonzero(mask)])

    def measure(mask: Array) -> Separation:
        return separate(points, cells_of(mask), cells_of(~mask))

    sizes = np.array([len(cells) for cells in clusters])
    first_side = np.arange(len(clusters)) < n_on_first_side
    return is_one_population(sizes, first_side, points.shape[1], measure)


def is_worth_a_look(splitter: Splitter) -> bool:
    """Spare a large graph its costly eigenvectors, where they would show nothing."""
    if splitter.points is not None or len(splitter.graph.indices) < MANY_EDGES:
        return True
    return clustering_coefficient(splitter.graph) < FEW_DIMENSIONS


def best_splits(splitter: Splitter, parts: Sequence[Part]) -> list[Leaf]:
    """Find the best split of each part."""
    return splitter.work.map(lambda part: Leaf(part.cells, splitter.split(part)), parts)


def open_mixed(splitter: Splitter, labels: Array) -> list[Leaf]:
    """Split clusters for as long as a split is convincing."""
    waiting = divide(splitter.graph, labels)
    leaves = []
    n_settled = 0
    while waiting:
        splitter.work.report("looking inside clusters", n_settled / len(labels))
        halves = []
        for leaf in best_splits(splitter, waiting):
            if leaf.split is not None and opens(leaf.split.boundary):
                halves += leaf.split.halves()
            else:
                leaves.append(leaf)
                n_settled += len(leaf.cells)
        waiting = halves
    return leaves


class Opening(NamedTuple):
    """A cluster cut in two. Its first side keeps its number, and its second gets the next."""

    cluster: int
    moved: Array  # The cells of the second side.
    boundary: Boundary


class Descent:
    """Opens clusters one by one, the firmest boundary first, and only as far as it is asked to."""

    def __init__(self, splitter: Splitter, leaves: Sequence[Leaf]) -> None:
        self.openings: list[Opening] = []
        self._splitter = splitter
        self._n_clusters = len(leaves)
        self._queue: list[tuple[float, int, Split]] = []
        for cluster, leaf in enumerate(leaves):
            self._enqueue(cluster, leaf)

    def reach(self, count: int) -> None:
        """Make `count` openings in all, or as many as there are."""
        while len(self.openings) < count and self._queue:
            self._splitter.work.report("opening clusters", len(self.openings) / count)
            cluster, halves = self._open_next()
            first, second = best_splits(self._splitter, halves)
            self._enqueue(cluster, first)
            self._enqueue(self._n_clusters - 1, second)

    def finish(self) -> None:
        """Open each cluster once more, since those splits are known already."""
        while self._queue:
            self._open_next()

    def _enqueue(self, cluster: int, leaf: Leaf) -> None:
        if leaf.split is None:
            return
        n_second = np.count_nonzero(leaf.split.side)
        size_factor = float(n_second * (len(leaf.cells) - n_second)) ** _SIZE_POWER
        heapq.heappush(self._queue, (leaf.split.boundary.leak * size_factor, cluster, leaf.split))

    def _open_next(self) -> tuple[int, list[Part]]:
        _, cluster, split = heapq.heappop(self._queue)
        halves = split.halves()
        self.openings.append(Opening(cluster, halves[1].cells, split.boundary))
        self._n_clusters += 1
        return cluster, halves
