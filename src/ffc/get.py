"""Stored results as labelled tables. They follow slices, renames and merges, and refuse after any other edit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scanpy import logging as logg

from ._containers.handle import Data, Handle
from ._containers.keys import DEFAULT_KEY
from ._containers.results.reading import StaleError, has_posterior, read_posterior
from ._containers.results.trees import StoredTree, read_tree, tree_source
from ._core.confidence.statistics import CONFIDENT, cluster_means, summarize
from ._core.graph.labels import relabel
from ._core.splits.evidence import EVIDENCE, GAP, GRADIENT, NONE, leak

__all__ = ["posterior", "summary", "tree"]


def posterior(data: Data, key: str = DEFAULT_KEY, *, sparse: bool = False, mod: str | None = None) -> pd.DataFrame:
    """Return each cell's posterior over the clusters.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    key
        The column of `obs` that holds the labels.
    sparse
        Return sparse columns, to save memory with many cells and clusters.
    mod
        The modality of a MuData that holds the result.

    Returns
    -------
    pandas.DataFrame
        Cells x clusters. A row sums to 1, or is all 0 if the trials say nothing of the cell.
        A cluster whose cells were all sliced away keeps its column, after the others.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.get.posterior(adata).columns[:3].to_list()
    ['0', '1', '2']
    """
    handle, key = Handle.of_key(data, key, mod)
    matrix, clusters, _ = read_posterior(handle, key)
    if not sparse:
        return pd.DataFrame(matrix.toarray(), index=handle.target.obs_names, columns=clusters)
    table = pd.DataFrame.sparse.from_spmatrix(matrix, handle.target.obs_names, clusters)
    if len(clusters) and table.dtypes.iloc[0].fill_value != 0:  # From pandas 3 on, absent entries read as NaN.
        zeros = pd.SparseDtype(matrix.dtype, 0)
        arrays = (table[name].array for name in clusters)
        columns = [pd.arrays.SparseArray(array.sp_values, array.sp_index, dtype=zeros) for array in arrays]
        table = pd.DataFrame(dict(zip(clusters, columns, strict=True)), table.index, copy=False)
    return table


def summary(data: Data, key: str = DEFAULT_KEY, *, mod: str | None = None) -> pd.DataFrame:
    """Return a row of statistics for each cluster that has cells.

    Parameters
    ----------
    data, key, mod
        As in :func:`posterior`.

    Returns
    -------
    pandas.DataFrame
        `size`
            The number of cells.
        `pep`, `entropy`
            Their means. For clusters that were merged, these follow from the merged posterior.
        `confident`
            The share of cells with PEP < 0.1. A cluster of which the trials say nothing has NaN throughout.
        `confused_with`, `confusion`
            The other cluster with the highest mean posterior among these cells, if any, and that mean.
        `hides`
            Only with a tree: `"gap"` or `"gradient"` if a split inside the cluster has that evidence.
        `not_distinct_from`
            Only with a tree: the largest cluster across a split that has no evidence, if there is one.

        Labels that have a tree and no posterior get `size` and the last two.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> int(ffc.get.summary(adata)["size"].sum())
    700
    """
    handle, key = Handle.of_key(data, key, mod)
    if tree_source(handle, key) is None:
        return _confidence_table(handle, key)
    if not has_posterior(handle, key):
        stored = read_tree(handle, key)
        return _evidence_table(stored, key).assign(size=stored.labels.value_counts().to_numpy()).iloc[:, [2, 0, 1]]
    table = _confidence_table(handle, key)
    try:
        return table.join(_evidence_table(read_tree(handle, key), key))
    except StaleError as error:
        logg.warning(f"The tree is left out. {error}")
        return table


def tree(data: Data, key: str = DEFAULT_KEY, *, mod: str | None = None) -> pd.DataFrame:
    """Return a row for each split of the tree, in the order in which cuts open them.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.tree` has run.
    key, mod
        As in :func:`posterior`.

    Returns
    -------
    pandas.DataFrame
        `node`, `parent`, `left`, `right`
            The node that is split, its parent (-1 for the root), and its children.
        `size`, `left_size`, `right_size`
            Their cells. After slicing these are the cells that remain; the rest is as it was measured.
        `cluster`, `left_cluster`, `right_cluster`
            The label of the cluster that each lies in. It is missing for a node above the clusters.
        `strength`
            1 / (1 + leak), from 0 to 1. The leak is the sides' contact in the graph, times their valley.
        `valley`
            The lowest density between the sides, over the lower peak.
        `evidence`
            `"gap"`: density falls between the sides. `"gradient"`: they differ beyond one population's
            spread, with no dip. `"none"`: one population would give as much. On a graph alone, it is
            missing where there is no gap. None of these is a p-value.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.tree(adata)
    >>> int(ffc.get.tree(adata).loc[0, "size"])
    700
    """
    stored = read_tree(*Handle.of_key(data, key, mod))
    grown, left = stored.tree, 2 * np.arange(len(stored.tree.node)) + 1
    # A node lies in one cluster if its cells' codes do not vary.
    codes, sizes = stored.labels.codes.astype(np.float64), np.maximum(stored.sizes, 1)
    mean = np.round(stored.node_sums(codes) / sizes)
    pure = (
        (stored.node_sums(codes) == mean * sizes) & (stored.node_sums(codes**2) == mean**2 * sizes) & (stored.sizes > 0)
    )
    clusters = pd.Categorical.from_codes(np.where(pure, mean, -1).astype(int), stored.labels.categories)
    nodes = {"": grown.node, "left_": left, "right_": left + 1}
    table = pd.DataFrame(
        {
            "node": grown.node,
            "parent": grown.parents[grown.node],
            "left": left,
            "right": left + 1,
            **{f"{side}size": stored.sizes[node] for side, node in nodes.items()},
            **{f"{side}cluster": clusters[node] for side, node in nodes.items()},
            "strength": 1 / (1 + leak(grown.contact, grown.valley)),
            "valley": grown.valley,
            "evidence": pd.Categorical.from_codes(grown.evidence, EVIDENCE, ordered=True),
        }
    )
    return table[table["size"] > 0].rename_axis("split")


def _evidence_table(stored: StoredTree, key: str) -> pd.DataFrame:
    grown, parents, names = stored.tree, stored.tree.parents, stored.labels.categories
    real = grown.is_real(stored.sizes)
    gaps, splits = grown.with_ancestors(real & (grown.evidence == GAP)), stored.split_of()
    table = pd.DataFrame(None, pd.Index(names, name=key), ["hides", "not_distinct_from"], dtype=object)
    for name, node in zip(names[stored.nodes >= 0], stored.nodes[stored.nodes >= 0], strict=True):
        if (split := splits[node]) >= 0 and (gaps[split] or grown.evidence[split] == GRADIENT):
            table.loc[name, "hides"] = EVIDENCE[GAP if gaps[split] else GRADIENT]
        while node > 0 and not real[(node - 1) // 2]:
            node = parents[node]
        if node > 0 and grown.evidence[above := (node - 1) // 2] == NONE:
            sibling = node + 1 if node % 2 else node - 1
            across = relabel(stored.leaves, grown.owners(np.arange(len(real)) == above)) == sibling
            table.loc[name, "not_distinct_from"] = stored.labels[across].value_counts().idxmax()
    return table


def _confidence_table(handle: Handle, key: str) -> pd.DataFrame:
    matrix, clusters, own = read_posterior(handle, key)
    labels = handle.labels(key)
    confidence = summarize(matrix, own)
    cells = pd.DataFrame(
        {"pep": confidence.pep, "entropy": confidence.entropy, "confident": confidence.pep < CONFIDENT}
    )
    groups = cells.groupby(labels, observed=False)
    table = pd.concat([groups.size().rename("size"), groups.mean()], axis=1)
    table.index = pd.Index(labels.categories, name=key)
    table["confident"] = table["confident"].where(table["pep"].notna())

    means = cluster_means(matrix, labels.codes, len(table)).tocoo()
    pairs = pd.DataFrame({"row": means.row, "confused_with": clusters[means.col], "confusion": means.data})
    pairs = pairs[table.index[means.row] != clusters[means.col]]
    strongest = pairs.sort_values("confusion", ascending=False, kind="stable").drop_duplicates("row")
    strongest = strongest.set_index("row").reindex(range(len(table))).set_axis(table.index)
    strongest["confusion"] = strongest["confusion"].fillna(0.0).where(table["entropy"].notna())
    return table.join(strongest)
