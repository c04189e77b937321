"""Say what each cluster is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal

import pandas as pd

from .._data.call import run_with_progress, warn, work_for
from .._data.columns import BatchKey, read_columns, storable_batch_key
from .._data.embedding import pca_key
from .._data.findings import batch_cautions, marker_entries, own_columns
from .._data.genes import GeneArguments, find_genes, no_genes
from .._data.graph import scalar
from .._data.handle import Data, Handle
from .._data.inputs import Choice, read_points
from .._data.integration import integrated_batches
from .._data.keys import DEFAULT_KEY, as_names, check_key, entry
from .._data.names import Ignore
from .._data.provenance import used_embedding
from .._data.records import as_texts, check_own_record, read_record
from .._data.results import StaleError, read_clusters
from .._data.trees import StoredTree, read_tree, tree_source
from .._data.writing import Attachment, Changes
from .._genes import explain as explaining
from .._genes.values import Declared
from .._runtime import messages as logg
from .._runtime.kernel import Array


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
        `"default"` stands for `"mitochondrial"`, `"ribosomal"`, `"sex"`, `"stress"` and
        `"receptor"`. `"cell cycle"` is known too. `[]` keeps all genes.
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
    handle, key = Handle.of_key(data, key, mod)
    check_key("key", key)
    check_own_record(handle, entry(key, "markers"))
    work = work_for(n_jobs, client)
    handle.check_writable(copy=copy)
    labels = read_clusters(handle, key)
    if batch_key is None and obs is None:
        batch_key = integrated_batches(handle, key)
    columns = read_columns(handle, obs=obs, batch_key=batch_key, skipped=own_columns(handle, key))

    start = logg.info(f"explaining {key!r}")
    stored = _current_tree(handle, key)
    arguments = GeneArguments(layer, use_raw, values, gene_symbols, ignore)
    found = run_with_progress(work, lambda: find_genes(handle, arguments, work))
    if found is not None:
        found.log()

    def compute() -> explaining.Explanation:
        return explaining.explain(
            found.genes if found else None,
            labels.codes,
            columns,
            tree=stored.tree if stored else None,
            leaves=stored.leaves if stored else None,
            points=None if found else _embedding_of(handle, key),
            work=work,
        )

    explanation = run_with_progress(work, compute)
    if found is not None:
        warn(found.cautions + found.empty_cautions(explanation.n_empty))

    params = {
        "batch_key": storable_batch_key(batch_key),
        "obs": None if obs is None else as_texts(as_names(obs)),
        **arguments.as_params(),
    }
    markers = marker_entries(
        explanation,
        labels,
        genes=found,
        params=params,
        tree_checksum=stored.checksum if stored else None,
    )
    handle = handle.copy() if copy else handle
    changes = Changes(handle)
    changes.attach(key, "markers", markers)
    changes.write()

    if found is None:
        logg.warning(
            f"{no_genes(handle)} So there are no markers, and only the columns of obs were checked."
        )
    logg.info(f"    checked {explanation.checked}", time=start)
    _log_follows(explanation)
    for caution in batch_cautions(handle, key, labels, batch_key):
        logg.warning(caution)
    return handle.data if copy else None


def markers_of_types(
    handle: Handle, labels: pd.Categorical, *, key: str, key_added: str
) -> Attachment | None:
    """Explain the named types as their clusters `key` were, if the genes allow it."""
    earlier = read_record(handle, entry(key, "markers")).get("params", {})
    only_renames = key == key_added and len(labels.categories) == len(handle.labels(key).categories)
    if (earlier and only_renames) or not len(labels.categories):
        return None

    work = work_for(None)
    arguments = GeneArguments.from_params(earlier)
    try:
        check_own_record(handle, entry(key_added, "markers"))
        found = find_genes(handle, arguments, work)
        if found is None:
            return None
        columns = read_columns(
            handle,
            obs=scalar(earlier.get("obs")),
            batch_key=scalar(earlier.get("batch_key")),
            skipped={key_added, *own_columns(handle, key)},
        )
        explanation = run_with_progress(
            work, lambda: explaining.explain(found.genes, labels.codes, columns, work=work)
        )
    except (KeyError, ValueError) as error:  # The names are what was asked for.
        logg.warning(f"The named types get no markers. {error.args[0]}")
        return None

    for caution in found.cautions:
        logg.warning(caution)
    return marker_entries(explanation, labels, genes=found, params=earlier, tree_checksum=None)


def _current_tree(handle: Handle, key: str) -> StoredTree | None:
    if tree_source(handle, key) is None:
        return None
    try:
        return read_tree(handle, key)
    except StaleError as error:
        logg.warning(f"The tree is left out. {error}")
        return None


def _embedding_of(handle: Handle, key: str) -> Array | None:
    """Read the embedding of some labels, which tells their nearest clusters without genes."""
    used = used_embedding(handle, key)
    for name in (used.name if isinstance(used, Choice) else None, pca_key(handle.target)):
        if name is not None:
            with suppress(KeyError, ValueError):
                return read_points(handle, name)
    return None


def _log_follows(explanation: explaining.Explanation) -> None:
    counts = Counter(cause.name for causes in explanation.follows for cause in causes)
    if counts:
        listed = ", ".join(f"{count} follow {name}" for name, count in counts.most_common())
        logg.warning(
            f"Of {len(explanation.follows)} clusters, {listed}. That may be biology too. "
            "The summary or the page says which."
        )
