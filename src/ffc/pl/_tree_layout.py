"""Where the nodes of a tree are drawn."""

import numpy as np

from .._containers.results.trees import StoredTree
from .._core.graph.labels import MIXED, NO_LABEL, relabel
from .._core.runtime.compiling import Array
from .._core.splits.evidence import GRADIENT


def cluster_nodes(stored: StoredTree) -> dict[int, int]:
    """Map the nodes on the line to their labels. A merge of different branches has several."""
    splits, label = stored.split_of(), stored.node_labels()
    top = (label >= NO_LABEL) & (relabel(stored.tree.parents, label, MIXED) == MIXED)
    return {_skip_empty(stored, splits, int(node)): label[node] for node in np.flatnonzero(top)}


def _skip_empty(stored: StoredTree, splits: Array, node: int) -> int:
    """Pass through the splits that slicing has left with one side."""
    while splits[node] < 0 and len(own := np.flatnonzero(stored.tree.node == node)):
        node = 2 * own[0] + 1 + (stored.sizes[2 * own[0] + 1] == 0)
    return int(node)


class TreeLayout:
    """A place for each node that is drawn: the clusters at x = 0, the root at -1, and a row for each tip."""

    def __init__(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> None:
        grown, splits, self._sizes = stored.tree, stored.split_of(), stored.sizes
        supported = grown.with_ancestors(grown.is_real(stored.sizes) & (grown.evidence >= GRADIENT))
        self.splits: list[tuple[int, int, list[int]]] = []
        self.cluster_of: dict[int, int] = {}
        self.tips: dict[int, int] = {}
        level, waiting = {}, [(_skip_empty(stored, splits, 0), -1, -1)]
        while waiting:
            node, below, cluster = waiting.pop()
            below, self.cluster_of[node] = (0, clusters[node]) if node in clusters else (below, cluster)
            level[node], split = below, splits[node]
            if split < 0 or below >= depth or (below > 0 and not supported[split]):
                self.tips[node] = len(self.tips)
                continue
            children = sorted(
                (_skip_empty(stored, splits, 2 * split + side) for side in (1, 2)), key=stored.sizes.__getitem__
            )
            self.splits.append((split, node, children))
            waiting += [(child, below + (below >= 0), self.cluster_of[node]) for child in children]
        rows = {node: float(row) for node, row in self.tips.items()}
        for _, node, children in reversed(self.splits):
            rows[node] = sum(rows[child] for child in children) / 2
            if level[node] < 0:
                level[node] = min(level[child] for child in children) - 1
        self.n_tips, height = len(self.tips), max(-min(level.values()), 1)
        self.places = {
            node: (steps / height if steps < 0 else 0.16 * steps, rows[node]) for node, steps in level.items()
        }

    def is_left_first(self, split: int) -> bool:
        """Say whether a split's children are listed left first. The smaller one is."""
        return bool(self._sizes[2 * split + 1] <= self._sizes[2 * split + 2])

    def widen(self) -> None:
        """Leave room for a gene's name on each branch: the part above the clusters takes twice the width."""
        self.places = {node: (x * (2 if x < 0 else 1.4), y) for node, (x, y) in self.places.items()}
