"""Grow the tree through some clusters: up to one root, and down to small pieces.

`resolution`, `n_clusters` and `cut` all read this one tree.
"""

from __future__ import annotations

import heapq
from functools import partial
from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import n_groups, split_by_group
from .._graph.layout import spectral_coordinates
from .._graph.parts import as_matrix, contract, divide
from .._runtime.kernel import Array
from .._runtime.threads import Work, lazy
from .evidence import Boundary, separate, tree_levels
from .joining import Join, apply_joins, clusters_below, from_the_top, join_up, within_populations
from .splits import Leaf, Split, Splitter
from .tree import Tree, children_of

# Fewer cells than a neighbourhood cannot be told from noise.
MIN_SIZE = 10
# Below the labels, make this many splits, or one for each label. Then add one more level.
_OPENINGS = 150
# In a small graph, pieces go down to one cell in this many,
_CELLS_PER_PIECE_CELL = 100
# but not under this size.
_LEAST_PIECE = 3
# Leak alone, like modularity, would halve every large type before it split off a small one.
# As between fires, a power of the sides' sizes corrects that.
_SIZE_POWER = 0.4


class Opening(NamedTuple):
    """A cluster cut in two. Its first side keeps its number, and its second gets the next."""

    cluster: int
    moved: Array  # The cells of the second side.
    boundary: Boundary


def least_piece(n_cells: int) -> int:
    """Choose how small the pieces of a whole tree may be."""
    return min(max(n_cells // _CELLS_PER_PIECE_CELL, _LEAST_PIECE), MIN_SIZE)


class Grower:
    """Grows only as far as it is asked to. `leaves` are the clusters' best splits, if known."""

    def __init__(self, splitter: Splitter, labels: Array, leaves: list[Leaf] | None = None) -> None:
        self.n_clusters = n_groups(labels)
        self._labels = labels
        self._leaves = leaves
        self._splitter = splitter
        self._openings: list[Opening] = []
        self._halves: dict[int, list[Leaf]] = {}  # Of the clusters that may soon be opened.

    @lazy
    def joins(self) -> list[Join]:
        """The way up: across the leakiest boundary first, and between islands last."""
        splitter = self._splitter
        return join_up(splitter.graph, self._labels, splitter.points, splitter.work, islands=True)

    def labels(self, count: int) -> Array:
        """Cut the tree into `count` clusters, or into as many as it has."""
        if count < self.n_clusters:
            chosen = np.arange(len(self.joins)) < self.n_clusters - count
            return apply_joins(self._labels, self.joins, chosen)

        n_openings = count - self.n_clusters
        self._reach(n_openings)
        labels = self._labels.copy()
        for new_label, opening in enumerate(self._openings[:n_openings], self.n_clusters):
            labels[opening.moved] = new_label
        return labels

    def whole_tree(self) -> tuple[Tree, Array]:
        """Return the tree, and each cell's leaf."""
        reach_down = partial(self._reach, max(_OPENINGS, self.n_clusters))
        judged, _ = self._splitter.work.both(self._judged_joins, reach_down)
        joins, within_population = judged
        while self._queue:  # These splits are known already.
            self._open_next()

        opened_nodes: list[int] = []
        boundaries: list[Boundary] = []

        def add_split(node: int, boundary: Boundary) -> tuple[int, int]:
            opened_nodes.append(node)
            boundaries.append(boundary)
            return children_of(len(boundaries) - 1)

        # The joins, undone from the last, are the first splits.
        tree_node = np.zeros(self.n_clusters + len(joins), np.int64)
        for joined, join in from_the_top(self.n_clusters, joins):
            tree_node[[join.first, join.second]] = add_split(tree_node[joined], join.boundary)
        anchors = tree_node[: self.n_clusters]

        # Each opening then makes one more piece.
        node_of_piece = anchors.tolist()
        for opening in self._openings:
            left, right = add_split(node_of_piece[opening.cluster], opening.boundary)
            node_of_piece[opening.cluster] = left
            node_of_piece.append(right)

        nodes = np.array(opened_nodes, np.int64)
        separations = [boundary.separation for boundary in boundaries]
        tree = Tree(
            node=nodes,
            valley=np.array([separation.valley for separation in separations]),
            contact=np.array([boundary.contact for boundary in boundaries]),
            evidence=tree_levels(nodes, separations, within_population[::-1]),
            anchors=anchors,
        )
        return tree, np.array(node_of_piece, np.int32)[self.labels(len(node_of_piece))]

    def _judged_joins(self) -> tuple[list[Join], Array]:
        """Return the joins with their evidence, and a mask of those within one population."""
        graph, points, work = self._splitter.graph, self._splitter.points, self._splitter.work
        if points is None:
            joins = _measured_on_graph(graph, self._labels, self.joins, work)
            return joins, np.zeros(len(joins), bool)
        return self.joins, within_populations(self._labels, self.joins, points, work)

    @lazy
    def _queue(self) -> list[tuple[float, int, Split]]:
        """The clusters that can be opened, as a heap with the firmest boundary first."""
        splitter = self._splitter
        leaves = self._leaves or splitter.leaves(
            divide(splitter.graph, self._labels, splitter.work)
        )
        return sorted(
            _ranked(leaf.split, cluster) for cluster, leaf in enumerate(leaves) if leaf.split
        )

    def _reach(self, count: int) -> None:
        """Make `count` openings in all, or as many as there are."""
        while len(self._openings) < count and self._queue:
            self._splitter.work.report("opening clusters", len(self._openings) / count)
            _, cluster, _ = self._queue[0]
            if cluster not in self._halves:
                self._look_ahead(count - len(self._openings))

            numbers = (cluster, self.n_clusters + len(self._openings))
            self._open_next()
            for number, leaf in zip(numbers, self._halves.pop(cluster), strict=True):
                if leaf.split:
                    heapq.heappush(self._queue, _ranked(leaf.split, number))

    def _look_ahead(self, n_left: int) -> None:
        """Split the halves of the next few clusters, so that each thread has some to split."""
        splitter, work = self._splitter, self._splitter.work
        upcoming = heapq.nsmallest(min(n_left, work.n_jobs), self._queue)
        splits = {cluster: split for _, cluster, split in upcoming if cluster not in self._halves}
        halves = work.map(lambda split: splitter.leaves(split.halves(work)), list(splits.values()))
        self._halves.update(zip(splits, halves, strict=True))

    def _open_next(self) -> None:
        _, cluster, split = heapq.heappop(self._queue)
        moved = split.part.cells[split.side > 0]
        self._openings.append(Opening(cluster, moved, split.boundary))


def _ranked(split: Split, cluster: int) -> tuple[float, int, Split]:
    n_second = np.count_nonzero(split.side)
    size_factor = float(n_second * (len(split.side) - n_second)) ** _SIZE_POWER
    return split.boundary.leak * size_factor, cluster, split


def _measured_on_graph(graph: Graph, labels: Array, joins: list[Join], work: Work) -> list[Join]:
    """Measure each join between the two clusters, one from each side, that touch most."""
    cell_matrix = as_matrix(graph)
    cluster_matrix = as_matrix(contract(graph, labels, work))
    cluster_cells = split_by_group(labels)
    below = clusters_below(n_groups(labels), joins)

    def measure(join: Join) -> Join:
        if not join.boundary.contact:
            return join
        touching = cluster_matrix[below[join.first]][:, below[join.second]].tocoo()
        heaviest = touching.data.argmax()
        first = cluster_cells[below[join.first][touching.row[heaviest]]]
        second = cluster_cells[below[join.second][touching.col[heaviest]]]

        cells = np.concatenate([first, second])
        points = spectral_coordinates(cell_matrix[cells][:, cells])
        rows = np.arange(len(cells))
        separation = separate(points, rows[: len(first)], rows[len(first) :], spectral=True)
        return join._replace(boundary=Boundary(join.boundary.contact, separation))

    return work.map(measure, joins)
