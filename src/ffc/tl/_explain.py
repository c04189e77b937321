"""Say what each cluster is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from .._data.call import Call
from .._data.columns import BatchKey
from .._data.findings import explain_labels
from .._data.genes import GeneArguments
from .._data.handle import Data, Handle
from .._data.integration import integrated_batches
from .._data.keys import DEFAULT_KEY, check_key, entry
from .._data.names import Ignore
from .._data.records import StaleError, check_own_record
from .._data.results import read_clusters
from .._data.trees import StoredTree, read_tree, tree_source
from .._genes.values import Declared
from .._runtime import messages as logg


def explain(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    obs: str | Sequence[str] | None = None,
    batch_key: BatchKey = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    ignore: Ignore = "default",
    n_jobs: int | None = None,
    client: Any = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Find the markers of any clusters, and whether each follows a sample, depth or another column.

    The genes are read once, in blocks. If the labels have a tree, each of its splits is explained
    too. Read the result with :func:`ffc.get.summary`, :func:`ffc.get.markers` and
    :func:`ffc.get.tree`.

    Parameters
    ----------
    data
        An AnnData or a MuData. Without genes, only the columns are checked.
    key
        The column of `obs` that holds the clusters: ours, Leiden's or an annotation.
    obs
        The columns to check, beside depth and the mitochondrial share. By default, all that are not
        clusterings, annotations, identifiers or our own.
    batch_key
        A column of samples, or several. Each is checked whatever its name and its type. By default
        those of :func:`ffc.pp.integrate`.
    layer, use_raw
        Where the genes are. `layer="X"` names `X`. By default, counts or log values are looked for
        in `X`, `raw` and `layers["counts"]`. Other values, such as cytometry's, get markers on
        their own scale.
    values
        What that matrix holds, or else `X`: `"counts"`, normalised or not; `"log"`, `"log2"` or
        `"log10"` of 1 plus those; or `"other"`. By default the values themselves show it.
    gene_symbols
        The column of `var` that holds the symbols. By default the usual ones are tried, such as
        `feature_name`. `False` keeps `var_names`.
    ignore
        Genes that are no markers: sets by name, single genes, or columns of flags in `var`.
        `"default"` stands for `"mitochondrial"`, `"ribosomal"`, `"sex"`, `"stress"`,
        `"receptor"` and `"spike-in"`. `"cell cycle"` is known too. `[]` keeps all genes.
    client
        A `dask.distributed.Client` on which to read a Dask matrix.
    mod
        The modality whose genes are read. If only the MuData has `key`, as for joint clusters, its
        labels are explained on the cells of that modality.
    n_jobs, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `uns[f"{key}_markers"]` holds the findings, and
        `obsm[f"{key}_markers"]` what they belong to.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> ffc.tl.explain(adata, "bulk_labels")
    >>> "CD79A" in ffc.get.summary(adata, "bulk_labels").loc["CD19+ B", "markers"]
    True
    """
    call = Call(data, mod, key=key, copy=copy, n_jobs=n_jobs, client=client)
    handle, key = call.handle, call.key
    check_key("key", key)
    check_own_record(handle, entry(key, "markers"))
    labels = read_clusters(handle, key)
    if batch_key is None and obs is None:
        batch_key = integrated_batches(handle, key)

    call.start(f"explaining {key!r}")
    arguments = GeneArguments(layer, use_raw, values, gene_symbols, ignore)
    stored = _current_tree(handle, key)
    found = explain_labels(call, labels, stored, obs=obs, batch_key=batch_key, arguments=arguments)

    with call.writing() as changes:
        changes.attach(key, "markers", found)
    return call.finish(f"checked {found.record['checked'].tolist()}")


def _current_tree(handle: Handle, key: str) -> StoredTree | None:
    if tree_source(handle, key) is None:
        return None
    try:
        return read_tree(handle, key)
    except StaleError as error:
        logg.warning(f"The tree is left out. {error}")
        return None
