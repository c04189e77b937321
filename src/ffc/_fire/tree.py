"""A binary tree through any labelling: up to one root, and down to small pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import MIXED, NO_CELLS, NO_LABEL, n_groups, split_by_group
from .._graph.layout import spectral_coordinates
from .._graph.parts import as_matrix, contract, divide
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .evidence import GAP, NONE, Boundary, separate, tree_levels
from .hierarchy import MIN_SIZE, Descent, best_splits, within_populations
from .joining import Join, clusters_below, from_the_top, join_up
from .splits import Splitter

# Below the labels, make this many splits, or one for each label. Then add one more level.
_OPENINGS = 150
# In a small graph, pieces go down to one cell in this many,
_CELLS_PER_PIECE_CELL = 100
# but not under this size.
_LEAST_PIECE = 3


def children_of(split: int) -> tuple[int, int]:
    """Return the left and the right node that a split makes."""
    return 2 * split + 1, 2 * split + 2


class Tree(NamedTuple):
    """Splits in the order in which cuts open them. Node 0 is the root; see `children_of`."""

    node: Array  # The node that each split opens.
    valley: Array
    contact: Array
    evidence: Array
    anchors: Array  # The node of each cluster that the tree was grown through.

    @property
    def n_splits(self) -> int:
        """The number of splits."""
        return len(self.node)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return 2 * self.n_splits + 1

    @property
    def parents(self) -> Array:
        """Each node's parent, and -1 for the root. A parent comes before its children."""
        return np.append(-1, np.repeat(self.node, 2))

    def totals(self, values: Array) -> Array:
        """Add the values of all nodes below to each node's own."""
        totals = values.copy()
        for split in reversed(range(self.n_splits)):
            left, right = children_of(split)
            totals[self.node[split]] += totals[left] + totals[right]
        return totals

    def with_ancestors(self, opened: Array) -> Array:
        """Extend a mask of splits to all that lie above them."""
        is_opened = np.zeros(self.n_nodes, np.int64)
        is_opened[self.node[opened]] = 1
        return self.totals(is_opened)[self.node] > 0

    def is_real(self, node_sizes: Array) -> Array:
        """Mark the splits that have cells on both sides. Slicing empties some."""
        return (node_sizes[1::2] > 0) & (node_sizes[2::2] > 0)

    def first_real(self, count: int, node_sizes: Array) -> Array:
        """Mark the first splits, up to `count`, that have cells on both sides."""
        is_real = self.is_real(node_sizes)
        return is_real & (np.cumsum(is_real) <= count)

    def lowest_common(self, leaves: Array, groups: Array, count: int) -> Array:
        """Find the lowest node above all `leaves` of each group, or -1 for an empty group."""
        parents = self.parents.tolist()
        common = [-1] * count
        for pair in np.unique(groups.astype(np.int64) * self.n_nodes + leaves).tolist():
            group, node = divmod(pair, self.n_nodes)
            other = node if common[group] < 0 else common[group]
            # A parent has a lower number, so the higher of the two is the one that must climb.
            while node != other:
                if node > other:
                    node = parents[node]
                else:
                    other = parents[other]
            common[group] = node
        return np.array(common, np.int64)

    def cut(self, opened: Array) -> Array:
        """Open some splits and their ancestors, and find the piece that each node then lies in."""
        piece = np.arange(self.n_nodes)
        for split in np.flatnonzero(~self.with_ancestors(opened)).tolist():
            left, right = children_of(split)
            piece[left] = piece[right] = piece[self.node[split]]
        return piece


class Ascent(NamedTuple):
    """The part of a tree above its clusters."""

    joins: list[Join]
    within_population: Array  # A mask of the joins.


def ascend(graph: Graph, labels: Array, points: Array | None, work: Work) -> Ascent:
    """Join `labels`, which leave no group empty, up to one root."""
    joins = join_up(graph, labels, points, work, islands=True)
    if points is None:
        return Ascent(_measured_on_graph(graph, labels, joins, work), np.zeros(len(joins), bool))
    return Ascent(joins, within_populations(labels, joins, points, work))


def grow_tree(
    graph: Graph,
    labels: Array,
    points: Array | None,
    ascent: Ascent,
    *,
    min_size: int | None,
    work: Work,
) -> tuple[Tree, Array]:
    """Grow down from what `ascend` found. Return the tree, and each cell's leaf."""
    n_clusters = n_groups(labels)
    if min_size is None:
        min_size = min(max(graph.n // _CELLS_PER_PIECE_CELL, _LEAST_PIECE), MIN_SIZE)
    splitter = Splitter(graph, points, min_size, work)
    descent = Descent(splitter, best_splits(splitter, divide(graph, labels)))
    descent.reach(max(_OPENINGS, n_clusters))
    descent.finish()

    opened_nodes: list[int] = []
    boundaries: list[Boundary] = []

    def add_split(node: int, boundary: Boundary) -> tuple[int, int]:
        opened_nodes.append(node)
        boundaries.append(boundary)
        return children_of(len(boundaries) - 1)

    # The joins, undone from the last, are the first splits.
    tree_node = np.zeros(n_clusters + len(ascent.joins), np.int64)
    for joined, join in from_the_top(n_clusters, ascent.joins):
        tree_node[[join.first, join.second]] = add_split(tree_node[joined], join.boundary)
    anchors = tree_node[:n_clusters]

    # Each opening then makes one more piece.
    pieces = labels.copy()
    node_of_piece = anchors.tolist()
    for opening in descent.openings:
        left, right = add_split(node_of_piece[opening.cluster], opening.boundary)
        pieces[opening.moved] = len(node_of_piece)
        node_of_piece[opening.cluster] = left
        node_of_piece.append(right)

    nodes = np.array(opened_nodes, np.int64)
    separations = [boundary.separation for boundary in boundaries]
    tree = Tree(
        node=nodes,
        valley=np.array([separation.valley for separation in separations]),
        contact=np.array([boundary.contact for boundary in boundaries]),
        evidence=tree_levels(nodes, separations, ascent.within_population[::-1]),
        anchors=anchors,
    )
    return tree, np.array(node_of_piece, np.int32)[pieces]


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


def labels_of_nodes(tree: Tree, leaves: Array, labels: Array) -> Array:
    """Find the label that all cells of each node share, or `NO_LABEL`, `NO_CELLS` or `MIXED`."""
    node_labels = np.full(tree.n_nodes, NO_CELLS)
    in_tree = leaves >= 0
    node_labels[leaves[in_tree]] = labels[in_tree]

    for split in reversed(range(tree.n_splits)):
        below = {node_labels[child] for child in children_of(split)} - {NO_CELLS}
        if len(below) > 1:
            node_labels[tree.node[split]] = MIXED
        else:
            node_labels[tree.node[split]] = below.pop() if below else NO_CELLS
    return node_labels


def hidden_evidence(tree: Tree, node_labels: Array, n_labels: int) -> Array:
    """Return the evidence that lies inside each label.

    A label hides any gap that has its cells on both sides. It hides a gradient only if that is
    the topmost such split.
    """
    has_gap = np.zeros(n_labels, bool)
    topmost = np.zeros(n_labels, np.int8)
    labels_under = _labels_as_sets(node_labels)

    for split in reversed(range(tree.n_splits)):
        left, right = children_of(split)
        on_both_sides = list(labels_under[left] & labels_under[right])
        topmost[on_both_sides] = max(tree.evidence[split], NONE)
        has_gap[on_both_sides] |= tree.evidence[split] == GAP
        if node_labels[tree.node[split]] == MIXED:
            labels_under[tree.node[split]] = labels_under[left] | labels_under[right]
    return np.where(has_gap, GAP, topmost)


def not_distinct_from(
    tree: Tree, node_sizes: Array, node_labels: Array, label_sizes: Array
) -> Array:
    """For each label, find the largest other that only splits without evidence part it from.

    It is `NO_LABEL` if there is none.
    """
    is_real = tree.is_real(node_sizes)
    # The labels that each node reaches without crossing a split that has evidence.
    reached = _labels_as_sets(node_labels)
    facing: list[tuple[set[int], set[int]]] = []
    for split in reversed(range(tree.n_splits)):
        node = tree.node[split]
        has_evidence = is_real[split] and tree.evidence[split] != NONE
        if node_labels[node] == MIXED and not has_evidence:
            left, right = children_of(split)
            reached[node] = reached[left] | reached[right]
            facing.append((reached[left], reached[right]))
            facing.append((reached[right], reached[left]))

    # The lowest split is written last, and so it decides.
    result = np.full(len(label_sizes), NO_LABEL)
    for labels, others in reversed(facing):
        two_largest = sorted(others, key=lambda label: (-label_sizes[label], label))[:2]
        for label in labels:
            candidates = [other for other in two_largest if other != label]
            if candidates:
                result[label] = candidates[0]
    return result


def _labels_as_sets(node_labels: Array) -> list[set[int]]:
    return [{label} if label >= 0 else set() for label in node_labels.tolist()]
