"""Map new cells onto a reference, prepare that once, and extend it with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData

from .._data.call import Call
from .._data.columns import BatchKey, storable_batch_key
from .._data.genes import GeneArguments, has_column, list_sources
from .._data.handle import Data, Handle
from .._data.keys import CORRECTED_KEY, DEFAULT_KEY, UMAP_KEY, check_key
from .._data.records import as_texts, check_replaceable, new_record
from .._data.results import read_labels
from .._data.upgrade import read_record
from .._genes.values import Declared
from .._graph.labels import n_groups
from .._graph.mnn import MNN_NEIGHBORS
from .._mapping.extend import combine
from .._mapping.placing import place
from .._mapping.prepare import annotation_names, prepare
from .._mapping.query import MappedQuery, map_query
from .._mapping.reference import open_pair
from .._mapping.results import add_mapping, batch_rows, carried_names, clusters_column, ingested_key
from .._mapping.shared_space import Query, read_genes, read_query
from .._mapping.store import from_anndata, is_prepared, to_anndata
from .._runtime import messages as logg
from .._runtime.arguments import Seed, check_count
from .._runtime.messages import warn
from .._runtime.threads import new_work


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
        Where the query's genes are, and what they are, as in :func:`explain`. By default the
        matrix with most genes is read, of `X`, `raw` and `layers["counts"]`, unless it is scaled.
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
    opened, reference_handle = open_pair(query, reference, mod)
    call = Call(
        opened.data,
        opened.mod,
        copy=copy,
        sparse=sparse,
        n_jobs=n_jobs,
        rng=rng,
        random_state=random_state,
    )
    work = call.work
    check_key("key", key)
    if correction not in ("mnn", None):
        raise ValueError(f"correction must be 'mnn' or None, not {correction!r}.")
    k = check_count("k", k)
    check_replaceable(call.handle, key)
    annotations = annotation_names(obs, key)
    handle = call.only_selected_cells()
    batches = batch_rows(handle, batch_key)

    query_symbols, reference_symbols = _symbol_columns(handle, reference_handle, gene_symbols)
    arguments = GeneArguments(layer, use_raw, values, query_symbols)
    has_genes = not handle.modalities and bool(list_sources(handle.target, arguments))

    call.start("ingesting new cells")
    if is_prepared(reference_handle):
        prepared = work.run(from_anndata, reference_handle, work)
        annotations = carried_names(prepared, key, None if obs is None else annotations)
    else:
        prepared = work.run(
            prepare,
            reference_handle,
            key,
            annotations=annotations,
            use_rep=use_rep,
            arguments=GeneArguments(gene_symbols=reference_symbols),
            use_genes=has_genes,
            work=work,
        )

    genes, lack = work.run(read_genes, handle, prepared, arguments, work)
    cells = work.run(read_query, handle, prepared, use_rep=use_rep, arguments=arguments, work=work)
    if genes is None and has_genes:
        logg.info(f"    the labels come from the embedding alone: {lack}")
    points = work.run(prepared.space.reduce, cells.points)
    points = points.astype(prepared.reference.points.dtype, copy=False)
    mapped = work.run(
        map_query,
        prepared.reference,
        points,
        genes=genes,
        batches=batches,
        k=k if correction else None,
        seed=call.seed,
        work=work,
    )
    _log_coverage(cells, mapped, prepared.voted)
    call.cautions += [*cells.cautions, *prepared.cautions, *mapped.cautions]

    coordinates = {CORRECTED_KEY: prepared.space.restore(mapped.points, cells.points)}
    if prepared.layout is not None:
        coordinates[UMAP_KEY] = place(prepared.layout, prepared.reference, mapped)
    params = {
        "use_rep": prepared.space.rep,
        "correction": correction or "none",
        "k": k,
        **arguments.as_params(),
        "batch_key": storable_batch_key(batch_key),
        "rng": call.stored_seed,
    }
    mean_shift = float(np.linalg.norm(mapped.points - points, axis=1).mean())
    record = new_record("ingest", params, mnn={"n_pairs": mapped.n_pairs, "shift": mean_shift})
    record.update(cells.gene_counts)

    with call.writing() as changes:
        add_mapping(
            changes,
            prepared,
            mapped,
            key=key,
            annotations=annotations,
            record=record,
            coordinates=coordinates,
        )
    return call.finish(
        f"{mapped.is_novel.sum():,} of {len(points):,} cells form "
        f"{n_groups(mapped.new_clusters)} new clusters"
    )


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
    call = Call(data, mod, writes=False, n_jobs=n_jobs)
    handle = call.handle
    check_key("key", key)
    if is_prepared(handle):
        raise ValueError("This reference is prepared already. Pass it to ffc.tl.ingest.")
    if handle.target.n_obs < 2:
        raise ValueError(
            f"A reference needs at least two cells, but there are {handle.target.n_obs}."
        )
    annotations = annotation_names(obs, key)

    call.start("preparing a reference")
    prepared = call.work.run(
        prepare,
        handle,
        key,
        annotations=annotations,
        use_rep=use_rep,
        arguments=GeneArguments(layer, use_raw, values, gene_symbols),
        use_genes=True,
        work=call.work,
    )
    rep = prepared.space.rep
    warn(*prepared.cautions)
    if prepared.projection is None:
        logg.warning(f"Queries will need {rep!r}: genes cannot be mapped. {prepared.no_projection}")

    call.finish(f"kept {len(prepared.columns):,} of {prepared.n_cells:,} cells in {rep!r}")
    params = {"key": key, "use_rep": rep, "columns": as_texts(prepared.columns.columns)}
    return to_anndata(prepared, params)


def extend(
    reference: Data,
    query: Data,
    *,
    key: str = DEFAULT_KEY,
    sparse: bool = True,
    mod: str | None = None,
) -> AnnData:
    """Return a new reference that also holds the ingested cells, with their new types.

    Neither input is changed. The reference's genes, scaling and PCA stay frozen.

    Parameters
    ----------
    reference, query
        The two objects that were passed to :func:`ingest`. The query may have been filtered since,
        and its new clusters renamed. A reference whose cells or labels have changed is refused.
    key, sparse, mod
        As in :func:`ingest`. If the query was ingested under one key only, that need not be given.

    Returns
    -------
    AnnData
        The reference's cells and then the query's, at their corrected coordinates, with the columns
        of both, the posterior, the UMAP, and `X` and `raw` where the query has the genes.
        `obs[f"{key}_batch"]` is 0 for the first reference's cells, and counts the extensions from
        1. In `X`, the query's genes have the reference's scaling, if it has any; `raw` is never
        scaled. Any other change to a value comes with a warning. Layers but the PCA's, other
        embeddings and the graph are left out: :func:`ingest` needs none of them.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[::2].copy(), cells[1::2].copy()
    >>> ffc.pp.neighbors(reference)
    >>> ffc.tl.forest_fire(reference)
    >>> ffc.tl.ingest(query, reference, use_rep="X_pca")
    >>> ffc.tl.extend(reference, query).n_obs
    700
    """
    query_handle, reference_handle = open_pair(query, reference, mod)
    if is_prepared(reference_handle):
        raise ValueError(
            "A prepared reference holds no genes to extend. "
            "Pass the whole one, and prepare the result."
        )
    key = ingested_key(query_handle, key)
    # This refuses a reference without the clusters that the query was mapped onto.
    read_labels(reference_handle, clusters_column(read_record(query_handle, key), key))

    work = new_work(None)
    combined, cautions = work.run(
        combine, reference_handle, query_handle, key, sparse=sparse, work=work
    )
    if cautions:
        warn(" ".join(cautions))
    return combined
