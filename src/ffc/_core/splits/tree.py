"""A binary tree through any labelling: up to one root, and down to small pieces."""

from typing import NamedTuple

import numpy as np

from ..graph.contraction import contract
from ..graph.labels import members, n_groups
from ..graph.loading import Graph
from ..graph.parts import as_matrix, divide
from ..graph.spectral import spectral_coordinates
from ..runtime.compiling import Array
from ..runtime.work import Work
from .bisection import Splitter
from .evidence import Boundary, tree_levels
from .hierarchy import MIN_SIZE
from .joining import Join, clusters_below, join_up
from .second_look import Descent, look_at, within_populations
from .separation import separate

_OPENINGS = 150  # At least this many splits below the labels, and as many as there are labels. Then one more level.
_PIECE_SHARE, _LEAST_PIECE = 100, 3  # In a small graph, pieces go down to a hundredth of the cells.


class Tree(NamedTuple):
    """Splits in the order in which cuts open them. Node 0 is the root, and split s makes nodes 2s + 1 and 2s + 2."""

    node: Array  # The node that each split opens.
    valley: Array
    contact: Array
    evidence: Array
    anchors: Array  # The node of each cluster that the tree was grown through.

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return 2 * len(self.node) + 1

    @property
    def parents(self) -> Array:
        """Each node's parent, and -1 for the root. A parent comes before its children."""
        return np.append(-1, np.repeat(self.node, 2))

    def totals(self, values: Array, *, copy: bool = True) -> Array:
        """Add the values of all nodes below to each node's own."""
        totals = values.copy() if copy else values
        for split in reversed(range(len(self.node))):
            totals[self.node[split]] += totals[2 * split + 1] + totals[2 * split + 2]
        return totals

    def with_ancestors(self, opened: Array) -> Array:
        """Extend a mask of splits to all that lie above them."""
        marks = np.zeros(self.n_nodes, np.int64)
        marks[self.node[opened]] = 1
        return self.totals(marks)[self.node] > 0

    def first(self, count: int, sizes: Array) -> Array:
        """Mark the first splits, up to `count`, that have cells on both sides."""
        real = self.is_real(sizes)
        return real & (np.cumsum(real) <= count)

    def is_real(self, sizes: Array) -> Array:
        """Mark the splits that have cells on both sides, given the size of each node. Slicing empties some."""
        return (sizes[1::2] > 0) & (sizes[2::2] > 0)

    def lowest_common(self, leaves: Array, groups: Array, count: int) -> Array:
        """Find the lowest node above all the `leaves` of each of `count` groups, or -1 for an empty one."""
        parents, common = self.parents.tolist(), [-1] * count
        for pair in np.unique(groups.astype(np.int64) * self.n_nodes + leaves).tolist():
            group, node = divmod(pair, self.n_nodes)
            other = node if common[group] < 0 else common[group]
            while node != other:
                node, other = (parents[node], other) if node > other else (node, parents[other])
            common[group] = node
        return np.array(common, np.int64)

    def owners(self, opened: Array) -> Array:
        """Find the node that each node belongs to once the splits of a mask, with their ancestors, are open."""
        owner = np.arange(self.n_nodes)
        for split in np.flatnonzero(~self.with_ancestors(opened)):
            owner[2 * split + 1 : 2 * split + 3] = owner[self.node[split]]
        return owner


def ascend(graph: Graph, labels: Array, points: Array | None, work: Work) -> tuple[list[Join], Array]:
    """Join `labels`, which leave no group empty, up to one root. Also mark the joins within one population."""
    joins = join_up(graph, labels, points, work, islands=True)
    if points is None:
        return _judged_by_graph(graph, labels, joins, work), np.zeros(len(joins), bool)
    return joins, within_populations(labels, joins, points, work)


def grow_tree(
    graph: Graph, labels: Array, points: Array | None, joins: list[Join], whole: Array, min_size: int | None, work: Work
) -> tuple[Tree, Array]:
    """Grow down from what `ascend` found. Return the tree, and each cell's leaf."""
    count = n_groups(labels)
    splitter = Splitter(graph, points, min_size or min(max(graph.n // _PIECE_SHARE, _LEAST_PIECE), MIN_SIZE), work)
    descent = Descent(splitter, look_at(splitter, divide(graph, labels)))
    descent.reach(max(_OPENINGS, count))
    descent.finish()

    place = np.zeros(count + len(joins), np.int64)
    opened: list[tuple[int, Boundary]] = []
    for node, join in reversed(list(enumerate(joins, count))):
        place[[join.first, join.second]] = 2 * len(opened) + np.array([1, 2])
        opened.append((place[node], join.boundary))
    current, leaves = place[:count].tolist(), labels.copy()
    for cluster, moved, boundary in descent.openings:
        opened.append((current[cluster], boundary))
        leaves[moved], current[cluster] = len(current), 2 * len(opened) - 1
        current.append(2 * len(opened))
    nodes, found = np.array([node for node, _ in opened], np.int64), [boundary.separation for _, boundary in opened]
    valleys, contacts = np.array([own.valley for own in found]), np.array([boundary.contact for _, boundary in opened])
    tree = Tree(nodes, valleys, contacts, tree_levels(nodes, found, whole[::-1]), place[:count])
    return tree, np.array(current, np.int32)[leaves]


def _judged_by_graph(graph: Graph, labels: Array, joins: list[Join], work: Work) -> list[Join]:
    """Measure each join between the two clusters, one from each side, that touch most."""
    between, count = as_matrix(contract(graph, labels, work)), n_groups(labels)
    matrix, (bounds, ordered) = as_matrix(graph), members(labels)
    below = clusters_below(count, joins)

    def judge(join: Join) -> Join:
        if not join.boundary.contact:
            return join
        sides = below[join.first], below[join.second]
        touching = between[sides[0]][:, sides[1]].tocoo()
        pair = sides[0][touching.row[touching.data.argmax()]], sides[1][touching.col[touching.data.argmax()]]
        first, second = (ordered[bounds[cluster] : bounds[cluster + 1]] for cluster in pair)
        cells = np.concatenate([first, second])
        rows = np.split(np.arange(len(cells)), [len(first)])
        separation = separate(spectral_coordinates(matrix[cells][:, cells]), *rows, spectral=True)
        return join._replace(boundary=join.boundary._replace(separation=separation))

    return work.map(judge, joins)
