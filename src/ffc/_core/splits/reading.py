"""What a tree says of labels as they are now, after any slices and merges."""

import numpy as np

from ..graph.labels import MIXED, NO_CELLS, NO_LABEL
from ..runtime.compiling import Array
from .evidence import GAP, NONE
from .tree import Tree


def read_off(tree: Tree, sizes: Array, node_labels: Array, label_sizes: Array) -> tuple[Array, Array]:
    """Return the evidence that each label hides, and the largest other that it is not distinct from, or `NO_LABEL`.

    A label hides a gap that has its cells on both sides, and a gradient if that is its first such split.
    Two labels are not distinct if only splits without evidence lie between them.
    """
    count, real = len(label_sizes), tree.is_real(sizes)
    hidden, first, twins = np.zeros(count, np.int8), np.zeros(count, np.int8), np.full(count, NO_LABEL)
    # The labels under each node, and those of them that no split with evidence lies above.
    under = [{label} if label >= 0 else set() for label in node_labels.tolist()]
    reached = [set(own) for own in under]
    pairs: list[tuple[set[int], set[int]]] = []
    for split in reversed(range(len(tree.node))):
        node, left, level = tree.node[split], 2 * split + 1, tree.evidence[split]
        both = list(under[left] & under[left + 1])
        first[both], hidden[both] = max(level, NONE), np.maximum(hidden[both], GAP * (level == GAP))
        if node_labels[node] == MIXED:
            under[node] = under[left] | under[left + 1]
            if level == NONE or not real[split]:
                reached[node] = reached[left] | reached[left + 1]
                pairs += [(reached[left], reached[left + 1]), (reached[left + 1], reached[left])]
    for own, others in reversed(pairs):  # The lowest split is written last.
        largest = sorted(others, key=lambda label: (-label_sizes[label], label))[:2]
        for label in own:
            twins[label] = next((other for other in largest if other != label), twins[label])
    return np.maximum(hidden, first), twins


def labels_of_nodes(tree: Tree, leaves: Array, labels: Array) -> Array:
    """Find the label that all cells of each node share: `NO_LABEL`, `NO_CELLS` or `MIXED` if there is none."""
    found = np.full(tree.n_nodes, NO_CELLS)
    found[leaves[leaves >= 0]] = labels[leaves >= 0]
    for split in reversed(range(len(tree.node))):
        sides = set(found[2 * split + 1 : 2 * split + 3]) - {NO_CELLS}
        found[tree.node[split]] = MIXED if len(sides) > 1 else max(sides, default=NO_CELLS)
    return found
