"""Prepare a reference once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from .. import _scanpy as logg
from .._calls import run_with_progress, warn, work_for
from .._containers.handle import Data, Handle
from .._containers.inputs.sources import GeneArguments
from .._containers.keys import DEFAULT_KEY, check_key
from .._containers.queries.model import Prepared
from .._containers.queries.prepared import is_prepared, to_anndata
from .._containers.queries.preparing import annotation_names, prepare
from .._containers.results.records import as_texts
from .._core.expression.values import Declared


def reference(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    obs: str | Sequence[str] | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    n_jobs: int | None = None,
    mod: str | None = None,
) -> AnnData:
    """Fit all that :func:`ingest` needs of a reference, so that later calls only read it.

    Parameters
    ----------
    data
        Cells with clusters or annotations, and an embedding. It is not changed.
    key
        The clusters. If there are none of ours, the finest of `obs` stands in.
    obs
        The columns that queries are to get.
    use_rep
        The embedding to map into. By default that of the clusters or the graph: a PCA, Harmony's or
        scVI's.
    layer, use_raw, values, gene_symbols
        As in :func:`explain`. By default the genes are those that the PCA was computed on.
    n_jobs, mod
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData
        Numbers and text only, with no cell names. Of a large reference it keeps about 20,000 cells,
        with enough of each label, and up to 1,000 markers of about 3,000 of those. Save it with
        `write_h5ad`. An edited one is refused.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> cells = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> old, query = cells[::2].copy(), cells[1::2].copy()
    >>> sc.pp.pca(old)
    >>> atlas = ffc.tl.reference(old, obs="bulk_labels")
    >>> ffc.tl.ingest(query, atlas)
    >>> "bulk_labels_pep" in query.obs
    True
    """
    handle = Handle(data, mod)
    work = work_for(n_jobs)
    check_key("key", key)
    if is_prepared(handle):
        raise ValueError("This reference is prepared already. Pass it to ffc.tl.ingest.")
    if handle.target.n_obs < 2:
        raise ValueError(
            f"A reference needs at least two cells, but there are {handle.target.n_obs}."
        )
    annotations = annotation_names(obs, key)

    def compute() -> Prepared:
        return prepare(
            handle,
            key,
            annotations=annotations,
            use_rep=use_rep,
            arguments=GeneArguments(layer, use_raw, values, gene_symbols),
            use_genes=True,
            work=work,
        )

    start = logg.info("preparing a reference")
    prepared = run_with_progress(work, compute)
    rep = prepared.space.rep
    warn(prepared.cautions)
    if prepared.projection is None:
        logg.warning(f"Queries will need {rep!r}: genes cannot be mapped. {prepared.no_projection}")

    n_kept = len(prepared.columns)
    logg.info(f"    kept {n_kept:,} of {prepared.n_cells:,} cells in {rep!r}", time=start)
    params = {"key": key, "use_rep": rep, "columns": as_texts(prepared.columns.columns)}
    return to_anndata(prepared, params)
