"""What a tree says of labels as they are now, after any slices and merges."""

import numpy as np

from ..graph.labels import MIXED, NO_CELLS, NO_LABEL
from ..runtime.compiling import Array
from .evidence import GAP, NONE
from .tree import Tree, children_of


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
