"""Map new cells onto a reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .. import _scanpy as logg
from .._calls import run_with_progress, storable_seed, warn, work_for
from .._containers.handle import Data, Handle
from .._containers.inputs.columns import BatchKey, storable_batch_key
from .._containers.inputs.left_out import kept_cells
from .._containers.inputs.sources import GeneArguments, has_column, list_sources
from .._containers.keys import CORRECTED_KEY, DEFAULT_KEY, UMAP_KEY, check_key
from .._containers.queries.mapped import add_mapping, batch_rows, carried_names
from .._containers.queries.model import Prepared
from .._containers.queries.prepared import from_anndata, is_prepared
from .._containers.queries.preparing import annotation_names, prepare
from .._containers.queries.reference import open_pair
from .._containers.queries.shared_space import Query, read_genes, read_query
from .._containers.results.expanding import KeptCells
from .._containers.results.ownership import check_replaceable
from .._containers.results.records import new_record
from .._containers.results.writing import Changes
from .._core.correction.mnn import MNN_NEIGHBORS
from .._core.expression.values import Declared
from .._core.graph.labels import n_groups
from .._core.mapping.layout import place
from .._core.mapping.query import MappedQuery, map_query
from .._core.runtime.checks import check_count
from .._core.runtime.compiling import Array
from .._core.runtime.seeds import Seed, choose_rng, draw_seed


def ingest(
    query: Data,
    reference: Data,
    *,
    obs: str | Sequence[str] | None = None,
    key: str = DEFAULT_KEY,
    use_rep: str | None = None,
    correction: Literal["mnn"] | None = "mnn",
    k: int = MNN_NEIGHBORS,
    batch_key: BatchKey = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Label new cells by a reference, and form new clusters for the types that it lacks.

    Labels come from the markers that both objects have, and otherwise from the embedding. New
    types are judged among the query's own clusters.

    The reference is never changed, and its graph is not rebuilt. An entry that the query had under
    one of the names below is kept, as `name + "_original"`.

    Parameters
    ----------
    query
        The new cells. Unless `use_rep` is given, they need counts or their logarithms, with all of
        their genes. A targeted panel maps through the genes that it has.
    reference
        Cells with clusters or annotations, or the result of :func:`reference` or :func:`extend`.
    obs
        Columns of the reference's `obs` to carry over: labels, or floats by their mean among
        neighbours. By default none, or all of a prepared reference.
    key
        The reference's clustering, and the name under which results are stored. If the reference
        has no clusters of ours, the finest of `obs` stands in.
    use_rep
        An embedding that both objects share. By default, the query goes into the embedding that the
        reference was clustered on: by its own coordinates if it has that of the same model, and
        otherwise by its genes.
    correction
        `"mnn"` moves the query to remove a batch effect. `None` leaves it where it is. A query
        of one type is left there too, with a warning.
    k
        The neighbours searched on each side for mutual pairs.
    batch_key
        A column of the query's `obs`, or several, of which each combination is a batch. Each batch
        is corrected apart, and new clusters are shared between them.
    layer, use_raw, values
        Where the query's genes are, and what they are, as in :func:`explain`. By default `X` is
        read, unless it is scaled or lacks genes that `raw` or `layers["counts"]` has.
    gene_symbols
        The column of `var` that holds the symbols, in whichever object has it. Genes are matched
        by identifier or by symbol, whichever finds most.
    rng, random_state, n_jobs, sparse, copy
        As in :func:`forest_fire`.
    mod
        The modality to use, of whichever object is a MuData.

    Returns
    -------
    AnnData, MuData or None
        A copy of the query, if one was asked for. With the default `key`, these fields are set:

        `obs["forest_fire"]`
            The reference's clusters, and `"new_0"`, `"new_1"`, ... for new ones.
        `obs["forest_fire_novel"]`
            Whether the cell is in a new cluster.
        `obs["forest_fire_pep"]`, `obs["forest_fire_entropy"]`, `obsm["forest_fire_posterior"]`
            From a classifier that is calibrated on held-out reference cells. The posterior's
            column `"unseen"` holds the doubt that a cell is of any known type.
        `obs[name]`, for each name in `obs`
            The reference's annotation. A novel cell has its new cluster's name, or no value in a
            column of numbers or flags. A cell among unannotated reference cells has none.
        `obs[name + "_pep"]`
            The chance that this label is wrong. It comes with an entropy and a posterior, as above.
        `obs["forest_fire_nearest"]`, `obs[name + "_nearest"]`
            The likeliest known label, also for a novel cell.
        `obs["forest_fire_own_cluster"]`
            The query's own clusters, on which new types were judged. See :func:`ffc.pl.mapping`.
        `obsm["X_mnn"]`
            The cells in the reference's space, after any correction.
        `obsm["X_umap"]`
            Their place in the reference's UMAP, if it has one. New clusters are put in gaps.
        `uns["forest_fire"]`
            `params`, `format_version`, `clusters`, `mnn` (`n_pairs`, and the mean length of the
            `shift`) and, from genes, `n_genes` and `n_shared_genes`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[::2].copy(), cells[1::2].copy()
    >>> ffc.pp.neighbors(reference)
    >>> ffc.tl.forest_fire(reference)
    >>> ffc.tl.ingest(query, reference, obs="bulk_labels", use_rep="X_pca")
    """
    handle, reference_handle = open_pair(query, reference, mod)
    check_key("key", key)
    if correction not in ("mnn", None):
        raise ValueError(f"correction must be 'mnn' or None, not {correction!r}.")
    k = check_count("k", k)
    rng = choose_rng(rng, random_state)
    seed = draw_seed(rng)
    work = work_for(n_jobs)
    handle.check_writable(copy=copy)
    check_replaceable(handle, key)
    annotations = annotation_names(obs, key)
    whole = handle
    rows = kept_cells(whole)
    kept = None if rows is None else KeptCells(whole, rows)
    handle = whole if kept is None else kept.handle
    batches = batch_rows(handle, batch_key)

    query_symbols, reference_symbols = _symbol_columns(handle, reference_handle, gene_symbols)
    arguments = GeneArguments(layer, use_raw, values, query_symbols)
    has_genes = not handle.modalities and bool(list_sources(handle.target, arguments))

    def prepare_reference() -> Prepared:
        return prepare(
            reference_handle,
            key,
            annotations=annotations,
            use_rep=use_rep,
            arguments=GeneArguments(gene_symbols=reference_symbols),
            use_genes=has_genes,
            work=work,
        )

    start = logg.info("ingesting new cells")
    if is_prepared(reference_handle):
        prepared = run_with_progress(work, lambda: from_anndata(reference_handle, work))
        annotations = carried_names(prepared, key, None if obs is None else annotations)
    else:
        prepared = run_with_progress(work, prepare_reference)

    def compute() -> tuple[Query, Array, MappedQuery]:
        genes, lack = read_genes(handle, prepared, arguments, work)
        cells = read_query(handle, prepared, use_rep=use_rep, arguments=arguments, work=work)
        points = prepared.space.reduce(cells.points)
        points = points.astype(prepared.reference.points.dtype, copy=False)
        if genes is None and has_genes:
            logg.info(f"    the labels come from the embedding alone: {lack}")
        mapped = map_query(
            prepared.reference,
            points,
            genes=genes,
            batches=batches,
            k=k if correction else None,
            seed=seed,
            work=work,
        )
        return cells, points, mapped

    cells, points, mapped = run_with_progress(work, compute)
    _log_coverage(cells, mapped, prepared.voted)
    warn([*cells.cautions, *prepared.cautions, *mapped.cautions])

    coordinates = {CORRECTED_KEY: prepared.space.restore(mapped.points, cells.points)}
    if prepared.layout is not None:
        coordinates[UMAP_KEY] = place(prepared.layout, prepared.reference, mapped)
    params = {
        "use_rep": prepared.space.rep,
        "correction": correction or "none",
        "k": k,
        **arguments.as_params(),
        "batch_key": storable_batch_key(batch_key),
        "rng": storable_seed(rng),
    }
    mean_shift = float(np.linalg.norm(mapped.points - points, axis=1).mean())
    record = new_record("ingest", params, mnn={"n_pairs": mapped.n_pairs, "shift": mean_shift})
    record.update(cells.gene_counts)

    whole = whole.copy() if copy else whole
    changes = Changes(whole if kept is None else kept.handle, sparse=sparse)
    add_mapping(
        changes,
        prepared,
        mapped,
        key=key,
        annotations=annotations,
        record=record,
        coordinates=coordinates,
    )
    changes.write()
    if kept is not None:
        kept.write_to(whole)
    logg.info(
        f"    {mapped.is_novel.sum():,} of {len(points):,} cells form "
        f"{n_groups(mapped.new_clusters)} new clusters",
        time=start,
    )
    return whole.data if copy else None


def _symbol_columns(
    query: Handle, reference: Handle, gene_symbols: str | Literal[False] | None
) -> tuple[str | Literal[False] | None, str | Literal[False] | None]:
    """Give the argument to each object with such a column. If none has it, the query refuses it."""
    if not isinstance(gene_symbols, str):
        return gene_symbols, gene_symbols
    if not has_column(reference.target, gene_symbols):
        return gene_symbols, None
    return (gene_symbols if has_column(query.target, gene_symbols) else None), gene_symbols


def _log_coverage(cells: Query, mapped: MappedQuery, columns: list[str]) -> None:
    """Say how many genes were shared, and how many cells got no label."""
    counts = cells.gene_counts
    if counts:
        logg.info(
            f"    the query has {counts['n_shared_genes']:,} of the {counts['n_genes']:,} "
            "genes used"
        )
    for name, labelling in zip(columns, mapped.labellings, strict=True):
        n_unlabelled = np.count_nonzero(labelling.labels < 0)
        if n_unlabelled:
            logg.warning(
                f"{n_unlabelled:,} of {len(labelling.labels):,} cells land among reference cells "
                f"with no {name!r}, and get no label."
            )
