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
from .bisection import Boundary, Split, Splitter
from .joining import Join, apply_joins, clusters_below, join_up
from .separation import GAP, GRADIENT, NONE, separate

_GAP_LEAK = 1.5  # A gap opens a cluster unless the graph leaks more than this across it.
_GAP_LEAK_IN_GRAPH = 1.0
# Close types overlap, and leave a shoulder in place of a gap. It counts if there is some valley, the sides
# are as far apart as Gaussians three deviations apart, and modularity would cut there with room to spare.
_SHOULDER_VALLEY, _SHOULDER_EXCESS, _SHOULDER_CONTACT = 0.9, 0.15, 0.75
# Where this share of triangles closes, a graph has few dimensions, and no noise for a second look to drop.
_FEW_DIMENSIONS = 0.2
_NEARLY_ALL = 0.9  # A cluster that stands out from a group is not tried again on this much of that group.
_TELLING = 15  # Cells for each dimension. With fewer, finding no evidence says little, so nothing is joined.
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
    """Mark the joins that lie within one population.

    A group is one if neither its two sides, nor any one cluster against the rest, show any evidence.
    Groups are judged from the top, because a slice of a Gaussian is no Gaussian.
    """
    count, (bounds, ordered) = n_groups(labels), members(labels)
    below, whole = clusters_below(count, joins), np.zeros(count + len(joins), bool)

    sizes = np.diff(bounds).astype(np.int64)
    stood_out = np.full(count, np.inf)  # The size of the last group from which each cluster did.

    def blends(first: Array, second: Array) -> bool:
        sides = (np.concatenate([ordered[bounds[c] : bounds[c + 1]] for c in side]) for side in (first, second))
        return separate(points, *sides).evidence == NONE

    def is_one(group: Array, sides: tuple[Array, Array]) -> bool:
        total = sizes[group].sum()
        if total < _TELLING * points.shape[1] or (total > _NEARLY_ALL * stood_out[group]).any():
            return False
        # Large clusters go first: they are thinned the most, and so are the quickest to try.
        for cluster in group[np.argsort(-sizes[group], kind="stable")] if len(group) > 2 else ():
            if not blends(group[group == cluster], group[group != cluster]):
                stood_out[cluster] = total
                return False
        return blends(*sides)

    for node, (first, second, boundary) in reversed(list(enumerate(joins, count))):
        work.report("comparing clusters", 1 - (node - count) / len(joins))
        whole[node] = whole[node] or (boundary.contact > 0 and is_one(below[node], (below[first], below[second])))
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
            if leaf.split is not None and _convinces(leaf.split.boundary):
                parts += leaf.split.halves()
            else:
                leaves.append(leaf)
                done += len(leaf.cells)
    return leaves


def _convinces(boundary: Boundary) -> bool:
    separation = boundary.separation
    if separation.evidence == GAP:
        return boundary.leak < (_GAP_LEAK_IN_GRAPH if np.isnan(separation.excess) else _GAP_LEAK)
    return (
        separation.evidence == GRADIENT
        and separation.valley < _SHOULDER_VALLEY
        and separation.excess > _SHOULDER_EXCESS
        and boundary.contact < _SHOULDER_CONTACT
    )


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
