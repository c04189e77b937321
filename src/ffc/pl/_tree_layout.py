"""Where the nodes of a tree are drawn."""

from typing import NamedTuple

import numpy as np

from .._containers.results.trees import StoredTree
from .._core.graph.labels import MIXED, NO_LABEL, relabel
from .._core.runtime.compiling import Array
from .._core.splits.evidence import GRADIENT
from .._core.splits.tree import children_of

# Below the clusters, each level is this wide. All levels above them are 1 wide together.
_LEVEL_WIDTH = 0.16
# The level of a node above the clusters, until its height is known.
_ABOVE = -1


class Place(NamedTuple):
    """The clusters are at x = 0 and the root at -1. Each tip has a row of its own."""

    x: float
    row: float


class Fork(NamedTuple):
    """A split that is drawn. Its larger side is the upper one."""

    split: int
    node: int
    upper: int
    lower: int
    left_is_upper: bool


def cluster_nodes(stored: StoredTree) -> dict[int, int]:
    """Map the topmost nodes that have one label to it. A merge of two branches has two."""
    splits = stored.split_of()
    labels = stored.node_labels()
    parent_labels = relabel(stored.tree.parents, labels, otherwise=MIXED)
    topmost = np.flatnonzero((labels >= NO_LABEL) & (parent_labels == MIXED))
    return {_skip_empty(stored, splits, int(node)): labels[node] for node in topmost}


def _skip_empty(stored: StoredTree, splits: Array, node: int) -> int:
    """Pass through the splits that slicing has left with one side."""
    while splits[node] < 0 and node in stored.tree.node:
        left, right = children_of(np.flatnonzero(stored.tree.node == node)[0])
        node = left if stored.sizes[left] > 0 else right
    return int(node)


class TreeLayout:
    """A place for each node that is drawn, down to `depth` levels below the clusters.

    Attributes
    ----------
    forks
        The splits, each before those below it.
    tips
        The nodes that are not opened, from the top row down.
    cluster_of
        The label of the cluster that each node lies in, or -1 above the clusters.
    """

    def __init__(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> None:
        self.forks: list[Fork] = []
        self.tips: list[int] = []
        self.cluster_of: dict[int, int] = {}
        levels = self._walk(stored, clusters, depth)
        self.places = self._place(levels)

    def widen(self) -> None:
        """Leave room for a gene's name on each branch."""
        self.places = {
            node: Place(x * (2 if x < 0 else 1.4), row) for node, (x, row) in self.places.items()
        }

    def _walk(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> dict[int, int]:
        """Choose the forks and tips, and return each node's level below its cluster."""
        tree = stored.tree
        splits = stored.split_of()
        has_evidence = tree.is_real(stored.sizes) & (tree.evidence >= GRADIENT)
        leads_to_evidence = tree.with_ancestors(has_evidence)

        levels = {}
        stack = [(_skip_empty(stored, splits, 0), _ABOVE, NO_LABEL)]
        while stack:
            node, level, cluster = stack.pop()
            if node in clusters:
                level = 0
                cluster = clusters[node]
            levels[node] = level
            self.cluster_of[node] = cluster

            # A cluster's first split is always shown, and later ones if they lead to evidence.
            split = splits[node]
            if split < 0 or level >= depth or (level > 0 and not leads_to_evidence[split]):
                self.tips.append(node)
                continue

            left, right = (_skip_empty(stored, splits, child) for child in children_of(split))
            left_is_upper = bool(stored.sizes[left] > stored.sizes[right])
            upper, lower = (left, right) if left_is_upper else (right, left)
            self.forks.append(Fork(split, node, upper, lower, left_is_upper))
            child_level = _ABOVE if level == _ABOVE else level + 1
            stack.append((lower, child_level, cluster))
            stack.append((upper, child_level, cluster))
        return levels

    def _place(self, levels: dict[int, int]) -> dict[int, Place]:
        """Put each fork midway between its sides, and one step left of the leftmost."""
        rows = {node: float(row) for row, node in enumerate(self.tips)}
        for fork in reversed(self.forks):
            rows[fork.node] = (rows[fork.lower] + rows[fork.upper]) / 2
            if levels[fork.node] == _ABOVE:
                levels[fork.node] = min(levels[fork.lower], levels[fork.upper]) - 1

        height = max(-min(levels.values()), 1)
        return {
            node: Place(level / height if level < 0 else _LEVEL_WIDTH * level, rows[node])
            for node, level in levels.items()
        }
