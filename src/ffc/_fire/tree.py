"""A binary tree of cells, its cuts, and what it says of any labelling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._graph.labels import MIXED, NO_CELLS, NO_LABEL, n_groups
from .._runtime.kernel import Array
from .evidence import GAP, NONE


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


def splits_within(tree: Tree, groups: Array) -> Array:
    """Mark the splits that have clusters of one group on both sides. Each cluster has a group."""
    counts = np.zeros((tree.n_nodes, n_groups(groups)), np.int32)
    counts[tree.anchors, groups] = 1
    has_group = tree.totals(counts) > 0
    return (has_group[1::2] & has_group[2::2]).any(axis=1)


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
