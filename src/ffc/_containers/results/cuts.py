"""Labels taken from a stored tree."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._core.graph.labels import MIXED, NO_LABEL, compact, largest_first, relabel
from ..._core.runtime.compiling import Array
from ..._core.splits.evidence import EVIDENCE, GRADIENT, NONE, UNJUDGED
from ..._core.splits.tree import children_of
from .trees import StoredTree


def cut_at(stored: StoredTree, opened: Array) -> pd.Categorical:
    """Label the cells by the pieces that a mask of splits leaves, largest first."""
    in_tree = stored.leaves >= 0
    return _numbered(in_tree, stored.tree.cut(opened)[stored.leaves[in_tree]])


def supported_splits(stored: StoredTree, evidence: str | None) -> Array:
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


def prune(stored: StoredTree, supported: Array, chosen: list[str]) -> pd.Categorical:
    """Join the clusters that no supported split parts, and open only the `chosen` ones."""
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


def open_once(stored: StoredTree, chosen: list[str], key: str) -> pd.Categorical:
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
