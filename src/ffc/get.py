"""Stored results as labelled tables. They stay correct after slicing, and after clusters are renamed or merged."""

from __future__ import annotations

import pandas as pd

from ._containers.handle import Data, Handle
from ._containers.results import DEFAULT_KEY, read_posterior
from ._core.confidence.statistics import CONFIDENT, cluster_means, summarize

__all__ = ["posterior", "summary"]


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
    by_column = matrix.tocsc()
    columns = {
        name: pd.arrays.SparseArray(by_column[:, [place]].toarray().ravel(), fill_value=0)
        for place, name in enumerate(clusters)
    }
    return pd.DataFrame(columns, index=handle.target.obs_names)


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
            The share of cells with PEP < 0.1.
        `confused_with`, `confusion`
            The other cluster with the highest mean posterior among these cells, if any, and that mean.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> int(ffc.get.summary(adata)["size"].sum())
    700
    """
    handle, key = Handle.of_key(data, key, mod)
    matrix, clusters, own = read_posterior(handle, key)
    labels = handle.labels(key)
    confidence = summarize(matrix, own)
    cells = pd.DataFrame(
        {"pep": confidence.pep, "entropy": confidence.entropy, "confident": confidence.pep < CONFIDENT}
    )
    groups = cells.groupby(labels, observed=False)
    table = pd.concat([groups.size().rename("size"), groups.mean()], axis=1)
    table.index = pd.Index(labels.categories, name=key)

    means = cluster_means(matrix, labels.codes, len(table)).tocoo()
    pairs = pd.DataFrame({"row": means.row, "confused_with": clusters[means.col], "confusion": means.data})
    pairs = pairs[table.index[means.row] != clusters[means.col]]
    strongest = pairs.sort_values("confusion", ascending=False, kind="stable").drop_duplicates("row")
    strongest = strongest.set_index("row").reindex(range(len(table))).set_axis(table.index)
    return table.join(strongest.fillna({"confusion": 0.0}))
