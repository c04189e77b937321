"""The stored form of a tree, and how it lines up with the cells and labels that an object has now."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.graph.labels import relabel
from ..._core.runtime.compiling import Array
from ..._core.splits.reading import labels_of_nodes
from ..._core.splits.tree import Tree
from ..handle import Handle
from ..inputs.embedding import Choice
from ..inputs.graph import scalar
from ..keys import DEFAULT_KEY, entry
from .reading import StaleError, read_labels
from .records import checksum, follow, marks, new_record, read_marks, read_record


class StoredTree(NamedTuple):
    """A tree over the present cells."""

    tree: Tree
    leaves: Array  # Each cell's leaf, or -1.
    sizes: Array  # The cells under each node.
    labels: pd.Categorical
    nodes: Array  # The node that holds exactly each label's cells, or -1 if a merge left none.
    source: str  # The key that the tree was grown through.
    record: Mapping[str, Any]

    def node_sums(self, values: Array) -> Array:
        """Sum a value of the cells under each node."""
        placed = self.leaves >= 0
        return self.tree.totals(np.bincount(self.leaves[placed], values[placed], self.tree.n_nodes))

    def node_labels(self) -> Array:
        """See `labels_of_nodes`."""
        return labels_of_nodes(self.tree, self.leaves, self.labels.codes)

    def split_of(self) -> Array:
        """Find the split that opens each node, or -1 if it has none with cells on both sides."""
        real, splits = self.tree.is_real(self.sizes), np.full(self.tree.n_nodes, -1)
        splits[self.tree.node[real]] = np.flatnonzero(real)
        return splits


def tree_entries(
    tree: Tree, leaves: Array, params: Mapping[str, Any], used: Choice | bool
) -> tuple[Array, dict[str, Any]]:
    """Make the entries for `obsm` and `uns`."""
    stamp = checksum(tree.node, leaves)
    # Users' files hold these names, so none may change.
    arrays = {
        "node": tree.node,
        "valley": tree.valley,
        "contact": tree.contact,
        "evidence": tree.evidence,
        "anchors": tree.anchors,
    }
    return marks(stamp, leaves), new_record("tree", params, used, stamp=stamp, **arrays)


def tree_source(handle: Handle, key: str) -> str | None:
    """Name the labels whose tree serves `key`: its own, or for a cut or an annotation, its source's."""
    if read_record(handle, entry(key, "tree")):
        return key
    source = scalar(read_record(handle, key).get("tree"))
    return source if isinstance(source, str) and read_record(handle, entry(source, "tree")) else None


def tree_link(handle: Handle, key: str) -> dict[str, Any]:
    """Make the part of a record by which labels derived from `key` find its tree."""
    source = tree_source(handle, key)
    if source is None:
        return {}
    stamp = (
        read_record(handle, entry(source, "tree"))["stamp"] if source == key else read_record(handle, key)["tree_stamp"]
    )
    return {"tree": source, "tree_stamp": stamp}


def read_tree(handle: Handle, key: str) -> StoredTree:
    """Read the tree that serves `key`, and refuse one that the labels have left behind."""
    labels, grow = read_labels(handle, key), handle.call("tree", *([] if key == DEFAULT_KEY else [repr(key)]))
    if (source := tree_source(handle, key)) is None:
        raise KeyError(f"There is no tree for {key!r}. Run {grow} first.")
    record = read_record(handle, entry(source, "tree"))
    tree = Tree(
        node=np.atleast_1d(record["node"]),
        valley=np.atleast_1d(record["valley"]),
        contact=np.atleast_1d(record["contact"]),
        evidence=np.atleast_1d(record["evidence"]),
        anchors=np.atleast_1d(record["anchors"]),
    )
    leaves = read_marks(handle, entry(source, "tree"), record)
    if leaves is None or tree_link(handle, key)["tree_stamp"] != record["stamp"]:
        raise StaleError(f"The stored tree of {source!r} was not grown on these cells and labels. Run {grow}.")
    above = np.zeros(tree.n_nodes, bool)
    if source == key:
        above[tree.parents[tree.anchors[tree.anchors > 0]]] = True
    pieces = tree.owners(above[tree.node] | (source != key))
    if follow(relabel(leaves, pieces), labels, tree.n_nodes) is None:
        raise StaleError(
            f"obs[{key!r}] has changed since its tree was grown, by more than renaming and merging. Run {grow}."
        )
    sizes = tree.totals(np.bincount(leaves[leaves >= 0], minlength=tree.n_nodes))
    codes = labels.codes[labels.codes >= 0]
    nodes = tree.lowest_common(leaves[labels.codes >= 0], codes, len(labels.categories))
    nodes[sizes[nodes] != np.bincount(codes, minlength=len(nodes))] = -1
    return StoredTree(tree, leaves, sizes, labels, nodes, source, record)
