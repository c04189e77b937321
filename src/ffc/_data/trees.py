"""A stored tree: how it lines up with an object's cells and labels now, and labels cut from it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._fire.cautions import pipeline_cautions
from .._fire.evidence import EVIDENCE, GRADIENT, NONE, UNJUDGED
from .._fire.pipeline import Options, WarmingPipeline
from .._fire.tree import Tree, children_of, labels_of_nodes
from .._graph.labels import MIXED, NO_LABEL, compact, largest_first, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .call import Call, Selection
from .handle import Handle
from .inputs import Inputs, Origin, describe
from .keys import entry
from .records import Marked, StaleError, checksum_of, labels_now, refreshed_by
from .results import read_labels
from .upgrade import read_record


class StoredTree(NamedTuple):
    """A tree over the present cells."""

    tree: Tree
    leaves: Array  # Each cell's leaf, or -1.
    sizes: Array  # The cells under each node.
    labels: pd.Categorical
    nodes: Array  # The node that holds exactly each label's cells, or -1 if a merge left none.
    source: str  # The key that the tree was grown through.
    record: dict[str, Any]

    @property
    def checksum(self) -> int:
        """The number by which markers and cuts recognise this tree."""
        return self.record["stamp"]

    def node_sums(self, values: Array) -> Array:
        """Sum a value of the cells under each node."""
        in_tree = self.leaves >= 0
        leaf_sums = np.bincount(self.leaves[in_tree], values[in_tree], self.tree.n_nodes)
        return self.tree.totals(leaf_sums)

    def node_labels(self) -> Array:
        """Find the label that all cells of each node share. See `labels_of_nodes`."""
        return labels_of_nodes(self.tree, self.leaves, self.labels.codes)

    def split_of(self) -> Array:
        """Find the split that opens each node, or -1 if it has none with cells on both sides."""
        is_real = self.tree.is_real(self.sizes)
        splits = np.full(self.tree.n_nodes, -1)
        splits[self.tree.node[is_real]] = np.flatnonzero(is_real)
        return splits


def grow_tree_through(
    call: Call, labels: pd.Categorical, inputs: Inputs, options: Options
) -> Marked:
    """Grow a tree through the labelled cells. `tl.tree` stores it, and the page does not."""
    call.cells = Selection(labels.codes >= 0)
    pipeline = call.pipeline(WarmingPipeline, inputs, options)
    tree, leaves = call.work.run(pipeline.tree, call.cells.take(labels.codes))
    call.cautions += pipeline_cautions(pipeline)

    logg.info(f"    judged the splits with {describe(pipeline.embedding)}")
    if pipeline.embedding is None:
        logg.warning(
            "The tree was judged on the graph alone, where a trajectory passes for a gap, and a "
            "gradient cannot be told from one population. Splits without a gap have no value for "
            "evidence. Pass use_rep to judge them."
        )
    leaves = call.cells.expand(leaves.astype(np.int64))
    return marked_tree(tree, leaves, inputs.origin(pipeline), options.min_size)


def marked_tree(tree: Tree, leaves: Array, origin: Origin, min_size: int | None = None) -> Marked:
    """Put a tree in its stored form. Users' files hold the names of its fields."""
    stamp = checksum_of(tree.node, leaves)
    record = origin.record("tree", {"min_size": min_size}, stamp=stamp, **tree._asdict())
    return Marked(record, leaves)


def tree_source(handle: Handle, key: str) -> str | None:
    """Name the labels whose tree serves `key`: itself, or the source of a cut or an annotation."""
    if read_record(handle, entry(key, "tree")):
        return key
    source = read_record(handle, key).get("tree")
    if isinstance(source, str) and read_record(handle, entry(source, "tree")):
        return source
    return None


def tree_link(handle: Handle, key: str) -> dict[str, Any]:
    """Make the part of a record by which labels derived from `key` find its tree."""
    source = tree_source(handle, key)
    if source is None:
        return {}
    if source == key:
        checksum = read_record(handle, entry(key, "tree"))["stamp"]
    else:
        checksum = read_record(handle, key)["tree_stamp"]
    return {"tree": source, "tree_stamp": checksum}


def read_tree(handle: Handle, key: str) -> StoredTree:
    """Read the tree that serves `key`, and refuse one that the labels have left behind."""
    labels = read_labels(handle, key)
    call = handle.call_on("tree", key)
    source = tree_source(handle, key)
    if source is None:
        raise KeyError(f"There is no tree for {key!r}. Run {call} first.")

    record = read_record(handle, entry(source, "tree"))
    with refreshed_by(call, "tree", source):
        if tree_link(handle, key)["tree_stamp"] != record["stamp"]:
            raise StaleError(f"It is newer than {key!r}, and was not grown on these labels.")
        marked = Marked.read(handle, entry(source, "tree"), record)
        return tree_over(labels, marked, source=source, is_cut=source != key)


def tree_over(
    labels: pd.Categorical, marked: Marked, *, source: str, is_cut: bool = False
) -> StoredTree:
    """Line a tree up with some labels."""
    record, leaves = marked
    tree = Tree(*(record[name] for name in Tree._fields))

    # The tree's own labels must still be constant in each of its clusters, and a cut in each leaf.
    pieces = np.arange(tree.n_nodes) if is_cut else _cluster_of_nodes(tree)
    labels_now(relabel(leaves, pieces), labels, tree.n_nodes)

    sizes = tree.totals(np.bincount(leaves[leaves >= 0], minlength=tree.n_nodes))
    labelled = labels.codes >= 0
    nodes = tree.lowest_common(leaves[labelled], labels.codes[labelled], len(labels.categories))
    label_sizes = np.bincount(labels.codes[labelled], minlength=len(nodes))
    nodes[sizes[nodes] != label_sizes] = -1
    return StoredTree(tree, leaves, sizes, labels, nodes, source, record)


def _cluster_of_nodes(tree: Tree) -> Array:
    """Cut the tree back to the clusters that it was grown through."""
    is_above_cluster = np.zeros(tree.n_nodes, bool)
    is_above_cluster[tree.parents[tree.anchors[tree.anchors > 0]]] = True
    return tree.cut(is_above_cluster[tree.node])


def cut_tree(
    stored: StoredTree,
    key: str,
    *,
    count: int | None,
    chosen: list[str] | None,
    evidence: str | None,
) -> pd.Categorical:
    """Take labels from the tree of `key`, by the arguments of `tl.cut`."""
    if count is not None:
        return _cut_at(stored, stored.tree.first_real(count - 1, stored.sizes))
    if chosen is None:
        return _cut_at(stored, _supported_splits(stored, evidence))
    if evidence is None:
        return _open_once(stored, chosen, key)
    return _prune(stored, _supported_splits(stored, evidence), chosen)


def _cut_at(stored: StoredTree, opened: Array) -> pd.Categorical:
    """Label the cells by the pieces that a mask of splits leaves, largest first."""
    in_tree = stored.leaves >= 0
    return _numbered(in_tree, stored.tree.cut(opened)[stored.leaves[in_tree]])


def _supported_splits(stored: StoredTree, evidence: str | None) -> Array:
    """Mark the splits that have at least this much evidence."""
    if evidence not in EVIDENCE:
        raise ValueError(f"evidence must be 'gap' or 'gradient', not {evidence!r}.")
    levels = stored.tree.evidence
    if evidence == EVIDENCE[GRADIENT] and (levels == UNJUDGED).any():
        raise ValueError(
            "This tree was judged on a graph alone, which cannot show a gradient. "
            "Pass evidence='gap'."
        )
    has_enough = np.maximum(levels, NONE) >= EVIDENCE.index(evidence)
    return stored.tree.is_real(stored.sizes) & has_enough


def _prune(stored: StoredTree, supported: Array, chosen: list[str]) -> pd.Categorical:
    """Join the clusters that no supported split parts, and open only the `chosen` ones."""
    from scipy.sparse.csgraph import connected_components  # Slow to import

    tree = stored.tree
    may_open = stored.labels.categories.get_indexer(chosen)
    opened = supported & np.isin(stored.node_labels()[tree.node], [MIXED, *may_open])

    labelled = stored.labels.codes >= 0
    pieces = tree.cut(opened)[stored.leaves[labelled]]
    labels = stored.labels.codes[labelled].astype(np.int64)

    # A cluster that lies across an open split, as after a merge, holds its pieces together. So link
    # pieces through the clusters that stay whole, in a graph with a node for each of either.
    stays_whole = ~np.isin(labels, may_open)
    n_nodes = tree.n_nodes + len(stored.labels.categories)
    edges = (pieces[stays_whole], tree.n_nodes + labels[stays_whole])
    links = sp.coo_matrix((np.ones(stays_whole.sum()), edges), shape=(n_nodes, n_nodes))
    _, component = connected_components(links, directed=False)
    return _numbered(labelled, component[pieces])


def _open_once(stored: StoredTree, chosen: list[str], key: str) -> pd.Categorical:
    """Halve some clusters, and name the halves as `restrict_to` does, the larger first."""
    if not chosen:
        raise KeyError("split names no cluster to open. To only join clusters, pass evidence too.")
    old_names = stored.labels.categories
    names = []
    for name in old_names:
        names += [f"{name},0", f"{name},1"] if name in chosen else [name]
    if len(set(names)) < len(names):
        raise ValueError(f"{key!r} already has labels such as '{chosen[0]},0'. Rename them first.")

    codes = relabel(stored.labels.codes, pd.Index(names).get_indexer(old_names))
    for name in chosen:
        cells = np.flatnonzero(stored.labels == name)
        split = _split_of_cluster(stored, name, key)
        pieces = stored.tree.cut(np.arange(stored.tree.n_splits) == split)[stored.leaves[cells]]
        _, right = children_of(split)

        in_smaller_half = pieces == right
        if in_smaller_half.mean() > 0.5:
            in_smaller_half = ~in_smaller_half
        codes[cells] = names.index(f"{name},0") + in_smaller_half
    return pd.Categorical.from_codes(codes, names)


def _split_of_cluster(stored: StoredTree, name: str, key: str) -> int:
    node = stored.nodes[stored.labels.categories.get_loc(name)]
    split = stored.split_of()[node]
    if node < 0 or split < 0:
        reason = "a merge of different branches" if node < 0 else "a leaf"
        raise ValueError(
            f"Cluster {name!r} is {reason} of the tree. Grow one through {key!r} "
            "with ffc.tl.tree to open it, with a lower min_size if it is small."
        )
    return split


def _numbered(has_group: Array, groups: Array) -> pd.Categorical:
    codes = np.full(len(has_group), NO_LABEL)
    codes[has_group] = largest_first(compact(groups))
    return pd.Categorical.from_codes(codes, [str(number) for number in range(codes.max() + 1)])
