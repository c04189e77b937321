"""Stored results as tables. They follow slices, renames and merges, and refuse other edits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import pandas as pd

from ._data.abundance import read_study
from ._data.call import Call
from ._data.findings import has_markers, read_findings, read_split_findings
from ._data.genes import GeneArguments
from ._data.handle import Data, Handle, in_memory
from ._data.keys import FIRST_CLUSTERS, INVENTORY_KEY, entry
from ._data.records import StaleError
from ._data.results import has_posterior, read_posterior
from ._data.suggestions import suggest
from ._data.summary import confidence_table, evidence_table, size_table, split_table
from ._data.trees import read_tree, tree_source
from ._fire.confidence import CONFIDENT, candidate_sets
from ._genes.contrast import MOST_MARKERS
from ._genes.values import Declared
from ._graph.labels import relabel
from ._io.marker_lists import MarkerLists, read_marker_lists
from ._runtime import messages as logg
from ._runtime.arguments import check_count, check_positive
from ._runtime.messages import warn

__all__ = [
    "abundance",
    "candidates",
    "inventory",
    "markers",
    "posterior",
    "suggestions",
    "summary",
    "tree",
]


def posterior(
    data: Data, key: str = FIRST_CLUSTERS, *, sparse: bool = False, mod: str | None = None
) -> pd.DataFrame:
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
    cells = handle.target.obs_names
    if not sparse:
        return pd.DataFrame(matrix.toarray(), index=cells, columns=clusters)

    table = pd.DataFrame.sparse.from_spmatrix(matrix, cells, clusters)
    if not len(clusters) or table.dtypes.iloc[0].fill_value == 0:
        return table

    # From pandas 3 on, absent entries read as NaN.
    dtype = pd.SparseDtype(matrix.dtype, 0)
    columns = {
        name: pd.arrays.SparseArray(column.array.sp_values, column.array.sp_index, dtype=dtype)
        for name, column in table.items()
    }
    return pd.DataFrame(columns, index=cells, copy=False)


def candidates(
    data: Data, key: str = FIRST_CLUSTERS, pep: float = CONFIDENT, *, mod: str | None = None
) -> pd.Series:
    """Return each cell's cluster, and the fewest others that leave under `pep` of its posterior.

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
        A `|` within a label is written as `¦`, with a warning.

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
    stored = read_posterior(handle, key)
    sets, set_of_cell = candidate_sets(stored.matrix, stored.own_column, pep)

    names = stored.clusters.str.replace("|", "\N{BROKEN BAR}", regex=False)
    if not names.equals(stored.clusters):
        warn(
            f"Some labels of {key!r} hold a '|', which parts candidates. "
            "Within a label, it is written as a broken bar, '\N{BROKEN BAR}'."
        )
    texts = ["|".join(names[list(members)]) for members in sets]
    text_of_set, categories = pd.factorize(pd.Index(texts, dtype=object))
    values = pd.Categorical.from_codes(relabel(set_of_cell, text_of_set), categories)
    return pd.Series(values, handle.target.obs_names, name=entry(key, "candidates"))


def markers(
    data: Data, key: str = FIRST_CLUSTERS, n_genes: int = 10, *, mod: str | None = None
) -> pd.DataFrame:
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
            The cluster's name, and the gene's symbol.
        `effect`, `effect_nearest`
            The difference of means over the pooled standard deviation: against all other cells, and
            against the nearest cluster. Genes are ranked by both, and by how specific they are.
        `difference`, `difference_nearest`
            Those differences, in log1p of counts at a common depth, or on the values' own scale.
        `expressed`, `expressed_rest`
            The share of cells above 0, in the cluster and outside it.
        `var_name`
            The gene's entry in `var_names`, by which scanpy's plots know it.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.explain(adata)
    >>> genes = ffc.get.markers(adata, n_genes=3)["var_name"]
    >>> plot = sc.pl.dotplot(adata, genes, "forest_fire", return_fig=True)
    """
    if check_count("n_genes", n_genes) > MOST_MARKERS:
        raise ValueError(
            f"n_genes is {n_genes}, but {MOST_MARKERS} markers are kept for each cluster."
        )
    handle, key = Handle.of_key(data, key, mod)
    return read_findings(handle, key).markers(int(n_genes))


def summary(data: Data, key: str = FIRST_CLUSTERS, *, mod: str | None = None) -> pd.DataFrame:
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
            The share of cells with PEP < 0.1. A cluster of which the trials say nothing has NaN
            throughout.
        `confused_with`, `confusion`
            The other cluster with the highest mean posterior among these cells, if any, and that
            mean.
        `nearest_known`, `new_genes`
            Only after :func:`ffc.tl.ingest`, for a new cluster: the known label that it is nearest
            to, and the genes that it has far more of than that label.
        `doubtful_cells`, `doubtful_clusters`
            Likewise, for a known label: how many of its cells have a chance of over a quarter to be
            of an unseen type, and their clusters in `obs["forest_fire_own_cluster"]`. `new_genes`
            then holds the genes of the first of those.
        `hides`
            Only with a tree: `"gap"` or `"gradient"` if its cells lie across a split with that
            evidence.
        `not_distinct_from`
            Only with a tree: the largest cluster across a split that has no evidence, if there is
            one.
        `markers`, `nearest`, `own_genes`
            Only after :func:`ffc.tl.explain`: the best markers, the cluster with the nearest mean
            profile, and whether each of the two has markers against the other.
        `follows`
            Likewise: the columns and the sets of genes that account for the cluster, such as a
            sample, depth or the cell cycle.
        `between`
            Likewise: the two clusters of which this one is a mixture. It may hold their doublets,
            or cells in transition from one to the other.
        `rare`
            Likewise: whether it has few cells, has genes of its own, and is no mixture. Few are
            under 50 and under 3% of all, or under 0.2% of all.
        `n_samples`
            Likewise, if `batch_key` or a column such as `sample` tells the samples: how many of
            them have any of its cells.

        Text is empty where nothing was found. Labels without a posterior get `size` and the last
        two groups.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> int(ffc.get.summary(adata)["size"].sum())
    700
    """
    handle, key = Handle.of_key(data, key, mod)
    readers: dict[str, Callable[[], pd.DataFrame]] = {}
    if tree_source(handle, key) is not None:
        readers["The tree is"] = lambda: evidence_table(read_tree(handle, key), key)
    if has_markers(handle, key):
        readers["The markers are"] = lambda: read_findings(handle, key).table_with_samples(handle)

    # With nothing else to show, a missing posterior is an error.
    if readers and not has_posterior(handle, key):
        table = size_table(handle, key)
    else:
        table = confidence_table(handle, key)

    stale = {}
    for subject, read in readers.items():
        try:
            table = table.join(read())
        except StaleError as error:
            stale[subject] = error
    for subject, cause in stale.items():
        if list(table.columns) == ["size"]:
            raise cause
        logg.warning(f"{subject} left out. {cause}")
    return table


def tree(data: Data, key: str = FIRST_CLUSTERS, *, mod: str | None = None) -> pd.DataFrame:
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
            Their cells. After slicing these are the cells that remain; the rest is as it was
            measured.
        `cluster`, `left_cluster`, `right_cluster`
            The label of the cluster that each lies in. It is missing for a node above the clusters.
        `strength`
            1 / (1 + leak), from 0 to 1. The leak is the sides' contact in the graph, times their
            valley.
        `valley`
            The lowest density between the sides, over the lower peak.
        `evidence`
            `"gap"`: density falls between the sides. `"gradient"`: they differ beyond one
            population's spread, with no dip. `"none"`: one population would give as much. On a
            graph alone, it is missing where there is no gap. None of these is a p-value.
        `left_markers`, `right_markers`, `follows`
            Only after :func:`ffc.tl.explain`: each side's markers against the other, and the
            columns and sets of genes that part them.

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
    return split_table(stored, read_split_findings(handle, key, stored))


def abundance(
    data: Data,
    sample_key: str,
    condition_key: str,
    key: str = FIRST_CLUSTERS,
    *,
    reference: str | None = None,
    covariates: str | Sequence[str] | None = None,
    mod: str | None = None,
) -> pd.DataFrame:
    """Say which labels are more or less common in one condition than in another.

    Samples are the replicates, and never cells. The test is an F-test in a weighted linear model
    of the logits of the shares. It borrows the variance between samples from the other labels, so
    two or three samples in each condition can suffice. **Shares sum to 1, so one label's rise
    lowers all others.**

    Parameters
    ----------
    data
        An AnnData or a MuData.
    sample_key, condition_key
        Columns of `obs`. Each sample must be in one condition.
    key
        Any column of labels. Cells without a label are not counted.
    reference
        The condition with which the others are compared. By default the first category.
    covariates
        One column of `obs` or several, each with one label or number for a sample, such as the
        donor, the sex or the age. A donor's column makes the design paired. Numbers stand for a
        trend, unless each occurs in several conditions, as those of numbered donors do.
    mod
        The modality of a MuData that holds the labels.

    Returns
    -------
    pandas.DataFrame
        A row for each label, with these columns:

        One for each condition
            The label's mean share of those samples.
        `log2_ratio`
            The other condition's share over the reference's. A share of 0 counts as half a cell.
            Of several conditions it is the largest ratio, and each has a `log2_ratio_{name}`.
            With covariates, it is the ratio between conditions that are alike in those.
        `pvalue`, `padj`
            The latter is corrected by Benjamini and Hochberg's rule. If a condition has one sample,
            or the covariates leave no degree of freedom, both are NaN, with a warning.
        `n_samples`
            The number of samples that have the label at all.

    Examples
    --------
    >>> import ffc
    >>> adata = ffc.datasets.groups(300, 100)
    >>> adata.obs["sample"] = list("abcd") * 75
    >>> adata.obs["condition"] = ["control", "treated"] * 150
    >>> ffc.get.abundance(adata, "sample", "condition", "label").columns.to_list()
    ['control', 'treated', 'log2_ratio', 'pvalue', 'padj', 'n_samples']
    """
    handle, key = Handle.of_key(data, key, mod)
    study = read_study(
        handle, sample_key, condition_key, key, reference=reference, covariates=covariates
    )
    warn(*study.cautions)
    return study.table()


def inventory(data: Data) -> pd.DataFrame:
    """Return a row for each file that :func:`ffc.read` met, and that may hold counts.

    Parameters
    ----------
    data
        What :func:`ffc.read` or a command returned. It may have been saved since.

    Returns
    -------
    pandas.DataFrame
        `path`
            The file, below the folder that was given. With several inputs, it starts with its own.
        `sample`, `cells`
            The sample that it became, and its cells before any filter, if it was opened.
        `read`, `reason`
            Whether it was read, and why not.

    Examples
    --------
    >>> import ffc, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ffc.datasets.blood(300).write_h5ad(f"{folder}/donor.h5ad")
    ...     adata = ffc.read(folder)
    >>> ffc.get.inventory(adata)[["path", "cells"]].to_numpy().tolist()
    [['donor.h5ad', 300]]
    """
    stored = Handle(data).data.uns.get(INVENTORY_KEY)
    if stored is None:
        raise KeyError(
            "This object has no inventory. ffc.read makes one for a folder, several files, or a "
            "pipeline's matrix, and leaves a single h5ad as it is."
        )
    table = in_memory(stored).reset_index(drop=True)
    table = table.astype({"path": str, "sample": str, "reason": str, "read": bool})
    return table.assign(cells=table["cells"].astype("Int64").mask(table["cells"] < 0))


def suggestions(
    data: Data,
    markers: MarkerLists,
    key: str = FIRST_CLUSTERS,
    *,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    n_jobs: int | None = None,
    mod: str | None = None,
) -> pd.DataFrame:
    """Suggest a name for each cluster, from your lists of markers.

    Each marker is compared among the clusters, so the data must hold several types. Markers that
    the data lack are named in a warning.

    Parameters
    ----------
    data, key, mod
        As in :func:`posterior`. Any labels serve.
    markers
        The genes or antibodies of each type: a mapping, a DataFrame, or the path of a table or a
        GMT file. A table has a row for each type and gene, or a column for each type.
    layer, use_raw, values, gene_symbols, n_jobs
        As in :func:`ffc.tl.explain`.

    Returns
    -------
    pandas.DataFrame
        `name`
            The type that fits best. It is missing where none fits.
        `score`
            From 0 to 1, which is for a cluster that has most of each of that type's markers.
        `runner_up`
            The next best type, or the best one if the cluster got no name.
        `genes`
            Those of the best type's markers that the cluster has.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> markers = {"B": ["CD79A", "MS4A1"], "NK": ["GNLY", "NKG7"]}
    >>> ffc.get.suggestions(adata, markers, "bulk_labels").loc["CD19+ B", "name"]
    'B'
    """
    call = Call(data, mod, key=key, writes=False, n_jobs=n_jobs)
    lists = read_marker_lists(markers)
    found = call.find_genes(GeneArguments(layer, use_raw, values, gene_symbols))
    suggested = call.work.run(suggest, call.handle, call.key, lists, found, call.work)
    warn(*suggested.cautions)
    return suggested.table
