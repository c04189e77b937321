"""Stored results as labelled tables. They follow slices, renames and merges, and refuse after any other edit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scanpy import logging as logg

from ._containers.handle import Data, Handle
from ._containers.keys import DEFAULT_KEY, entry
from ._containers.results.markers import has_markers, read_findings, read_markers, read_split_findings
from ._containers.results.reading import StaleError, has_posterior, read_posterior
from ._containers.results.trees import StoredTree, read_tree, tree_source
from ._core.confidence.statistics import CONFIDENT, candidate_sets, cluster_means, summarize
from ._core.genes.explaining import MOST_MARKERS
from ._core.graph.labels import NO_LABEL, relabel
from ._core.runtime.checks import check_count, check_positive
from ._core.splits.evidence import EVIDENCE, leak
from ._core.splits.reading import read_off

__all__ = ["candidates", "markers", "posterior", "summary", "tree"]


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


def candidates(data: Data, key: str = DEFAULT_KEY, pep: float = CONFIDENT, *, mod: str | None = None) -> pd.Series:
    """Return each cell's cluster, and then the fewest others that leave under `pep` of its posterior.

    An unsure cell is usually sure to be one of two, so it need not be dropped.

    Parameters
    ----------
    data, key, mod
        As in :func:`posterior`. Ingested labels serve too, and can have the candidate `"unseen"`.
    pep
        The chance that the cell would land in none of its candidates.

    Returns
    -------
    pandas.Series
        Categorical, with values such as `"3"` and `"3|5"`. A cell without a posterior has none.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> unsure = ffc.get.candidates(adata).str.contains("|", regex=False)
    >>> bool((unsure == (adata.obs["forest_fire_pep"] >= 0.1)).all())
    True
    """
    if check_positive("pep", pep) > 1:
        raise ValueError(f"pep is a probability, and must be at most 1, not {pep}.")
    handle, key = Handle.of_key(data, key, mod)
    matrix, clusters, own = read_posterior(handle, key)
    sets, codes = candidate_sets(matrix, own, pep)
    places, names = pd.factorize(pd.Index(["|".join(clusters[list(members)]) for members in sets], dtype=object))
    values = pd.Categorical.from_codes(relabel(codes, places), names)
    return pd.Series(values, handle.target.obs_names, name=entry(key, "candidates"))


def markers(data: Data, key: str = DEFAULT_KEY, n_genes: int = 10, *, mod: str | None = None) -> pd.DataFrame:
    """Return a row for each cluster and each of its markers, best first.

    There are no p-values, because the clusters came from these genes.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.explain` has run.
    key, mod
        As in :func:`posterior`.
    n_genes
        The most markers of a cluster, up to 100.

    Returns
    -------
    pandas.DataFrame
        `cluster`, `gene`
            Their names.
        `effect`, `effect_nearest`
            The difference of means over the pooled standard deviation: against all other cells, and against the
            nearest cluster. Genes are ranked by the sum of both, less its margin of error.
        `difference`, `difference_nearest`
            Those differences, in log1p of counts at a common depth, or on the values' own scale.
        `expressed`, `expressed_rest`
            The share of cells above 0, in the cluster and outside it.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.explain(adata)
    >>> plot = sc.pl.dotplot(adata, ffc.get.markers(adata, n_genes=3)["gene"], "forest_fire", return_fig=True)
    """
    if check_count("n_genes", n_genes) > MOST_MARKERS:
        raise ValueError(f"n_genes is {n_genes}, but {MOST_MARKERS} markers are kept for each cluster.")
    table = read_markers(*Handle.of_key(data, key, mod))
    return table.groupby("cluster", sort=False).head(int(n_genes)).reset_index(drop=True)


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
            Only with a tree: `"gap"` or `"gradient"` if its cells lie across a split with that evidence.
        `not_distinct_from`
            Only with a tree: the largest cluster across a split that has no evidence, if there is one.
        `markers`, `nearest`, `own_genes`
            Only after :func:`ffc.tl.explain`: the best markers, the cluster with the nearest mean profile, and
            whether each of the two has markers against the other.
        `follows`
            Likewise: the columns that account for the cluster, such as a sample or depth.

        Text is empty where nothing was found. Labels without a posterior get `size` and the last two groups.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> int(ffc.get.summary(adata)["size"].sum())
    700
    """
    handle, key = Handle.of_key(data, key, mod)
    parts = {}
    if tree_source(handle, key) is not None:
        parts["tree is"] = lambda: _evidence_table(read_tree(handle, key), key)
    if has_markers(handle, key):
        parts["markers are"] = lambda: read_findings(handle, key)
    if parts and not has_posterior(handle, key):
        sizes = handle.labels(key).value_counts()
        table = pd.DataFrame({"size": sizes.to_numpy()}, pd.Index(sizes.index.categories, name=key))
    else:
        table = _confidence_table(handle, key)
    stale = {}
    for name, read in parts.items():
        try:
            table = table.join(read())
        except StaleError as error:
            stale[name] = error
    for name, fault in stale.items():
        if table.shape[1] == 1:
            raise fault
        logg.warning(f"The {name} left out. {fault}")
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
        `left_markers`, `right_markers`, `follows`
            Only after :func:`ffc.tl.explain`: each side's markers against the other, and the columns that part them.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.tree(adata)
    >>> int(ffc.get.tree(adata).loc[0, "size"])
    700
    """
    handle, key = Handle.of_key(data, key, mod)
    stored = read_tree(handle, key)
    grown, left = stored.tree, 2 * np.arange(len(stored.tree.node)) + 1
    clusters = pd.Categorical.from_codes(np.maximum(stored.node_labels(), NO_LABEL), stored.labels.categories)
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
    if (findings := read_split_findings(handle, key, stored)) is not None:
        table = table.join(findings)
    return table[table["size"] > 0].rename_axis("split")


def _evidence_table(stored: StoredTree, key: str) -> pd.DataFrame:
    names = stored.labels.categories
    sizes = np.bincount(stored.labels.codes[stored.labels.codes >= 0], minlength=len(names))
    hidden, twins = read_off(stored.tree, stored.sizes, stored.node_labels(), sizes)
    columns = {"hides": np.array(["", *EVIDENCE[1:]], object)[hidden], "not_distinct_from": relabel(twins, names, "")}
    return pd.DataFrame(columns, pd.Index(names, name=key))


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
