"""A second look at the fire's clusters: join the pieces of one population, and open those that hide two."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..clustering.local_moves import LARGE
from ..graph.labels import members, n_groups
from ..graph.loading import Graph
from ..graph.parts import Part, closed_share, divide
from ..runtime.compiling import Array
from ..runtime.work import Work
from .bisection import Split, Splitter
from .evidence import Boundary, is_one_population, opens
from .joining import Join, apply_joins, clusters_below, join_up
from .separation import Separation, separate

# Where this share of triangles closes, a graph has few dimensions, and no noise for a second look to drop.
_FEW_DIMENSIONS = 0.2
# Leak alone, like modularity, would halve every large type before it split off a small one. As between
# fires, a power of the sides' sizes corrects that.
_BULK = 0.4


class Leaf(NamedTuple):
    """A cluster, and its best split if it has one."""

    cells: Array
    split: Split | None


def join_populations(graph: Graph, labels: Array, points: Array, work: Work) -> Array:
    """Join each group of touching clusters that one Gaussian would explain."""
    joins = join_up(graph, labels, None, work)
    return apply_joins(labels, joins, within_populations(labels, joins, points, work))


def within_populations(labels: Array, joins: Sequence[Join], points: Array, work: Work) -> Array:
    """Mark the joins that lie within one population: from the top, because a slice of a Gaussian is no Gaussian."""
    count, (bounds, ordered) = n_groups(labels), members(labels)
    below, whole = clusters_below(count, joins), np.zeros(count + len(joins), bool)
    cells, sizes = np.split(ordered, bounds[1:-1]), np.diff(bounds).astype(np.int64)

    def is_one(group: Array, n_first: int) -> bool:
        def measure(side: Array) -> Separation:
            return separate(points, *(np.concatenate([cells[c] for c in group[own]]) for own in (side, ~side)))

        return is_one_population(sizes[group], np.arange(len(group)) < n_first, points.shape[1], measure)

    for node, (first, second, boundary) in reversed(list(enumerate(joins, count))):
        work.report("comparing clusters", 1 - (node - count) / len(joins))
        whole[node] = whole[node] or (boundary.contact > 0 and is_one(below[node], len(below[first])))
        whole[[first, second]] = whole[node]
    return whole[count:]


def is_worth_a_look(splitter: Splitter) -> bool:
    """Spare a large graph its eigenvectors, which cost several times the fire, where they would show nothing."""
    graph = splitter.graph
    return splitter.points is not None or len(graph.indices) < LARGE or closed_share(graph) < _FEW_DIMENSIONS


def look_at(splitter: Splitter, parts: Sequence[Part]) -> list[Leaf]:
    """Find the best split of each part."""
    return splitter.work.map(lambda part: Leaf(part.cells, splitter.split(part)), parts)


def open_mixed(splitter: Splitter, labels: Array) -> list[Leaf]:
    """Split clusters for as long as a split is convincing."""
    parts, leaves, done = divide(splitter.graph, labels), [], 0
    while parts:
        splitter.work.report("looking inside clusters", done / len(labels))
        looked, parts = look_at(splitter, parts), []
        for leaf in looked:
            if leaf.split is not None and opens(leaf.split.boundary):
                parts += leaf.split.halves()
            else:
                leaves.append(leaf)
                done += len(leaf.cells)
    return leaves


class Opening(NamedTuple):
    """A cluster cut in two. Its second side becomes the next cluster, and its first keeps the number."""

    cluster: int
    moved: Array  # The cells of the second side.
    boundary: Boundary


class Descent:
    """Opens clusters one by one, the firmest boundary first, and only as far as it is asked to."""

    def __init__(self, splitter: Splitter, leaves: Sequence[Leaf]) -> None:
        self._splitter, self._count = splitter, len(leaves)
        self._queue: list[tuple[float, int, Split]] = []
        self.openings: list[Opening] = []
        for cluster, leaf in enumerate(leaves):
            self._offer(cluster, leaf)

    def reach(self, count: int) -> bool:
        """Make `count` openings in all, and say whether there were as many."""
        while len(self.openings) < count and self._queue:
            self._splitter.work.report("opening clusters", len(self.openings) / count)
            cluster, halves = self._open()
            for number, leaf in zip((cluster, self._count - 1), look_at(self._splitter, halves), strict=True):
                self._offer(number, leaf)
        return len(self.openings) >= count

    def finish(self) -> None:
        """Open each cluster once more, since those splits are known already."""
        while self._queue:
            self._open()

    def _offer(self, cluster: int, leaf: Leaf) -> None:
        if leaf.split is not None:
            second = np.count_nonzero(leaf.split.side)
            bulk = float(second * (len(leaf.cells) - second)) ** _BULK
            heapq.heappush(self._queue, (leaf.split.boundary.leak * bulk, cluster, leaf.split))

    def _open(self) -> tuple[int, list[Part]]:
        _, cluster, split = heapq.heappop(self._queue)
        halves = split.halves()
        self.openings.append(Opening(cluster, halves[1].cells, split.boundary))
        self._count += 1
        return cluster, halves
