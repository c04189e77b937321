"""Map new cells onto a reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scanpy import logging as logg

from .._calls import recorded, run_shown, warn, work_for
from .._containers.handle import Data
from .._containers.inputs.expression import source_of
from .._containers.keys import CORRECTED_KEY, DEFAULT_KEY, UMAP_KEY, check_key
from .._containers.queries.mapped import batch_rows, carried_names, mapped_changes
from .._containers.queries.prepared import from_anndata, is_prepared
from .._containers.queries.preparing import annotation_names, prepare
from .._containers.queries.reference import open_pair
from .._containers.queries.shared_space import Query, read_query
from .._containers.results.records import new_record
from .._containers.results.writing import Changes, check_replaceable
from .._core.graph.labels import n_groups
from .._core.mapping.correction import MNN_NEIGHBORS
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
    batch_key: str | None = None,
    layer: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Label new cells by a reference's clusters and annotations, and form new clusters for the types that it lacks.

    The reference is never changed, and its graph is not rebuilt. An entry that the query had under one of
    the names below is kept, as `name + "_original"`.

    Parameters
    ----------
    query
        The new cells. Unless `use_rep` is given, they are normalised and logged as the reference
        was, with all of their genes, and not scaled. A targeted panel maps through the genes that it has.
    reference
        Cells with clusters or annotations, or the result of :func:`reference` or :func:`extend`.
    obs
        Columns of the reference's `obs` to carry over: labels by a weighted vote, floats by a mean.
        By default none, or all of a prepared reference.
    key
        The reference's clustering, and the name under which results are stored. If the reference has no
        clusters of ours, the finest of `obs` stands in.
    use_rep
        An embedding that both objects share. By default, the query goes into the embedding that the reference was
        clustered on: by its own coordinates if it has that of the same model, and otherwise by its genes.
    correction
        `"mnn"` moves the query to remove a batch effect. `None` leaves it where it is. A query
        of one type is left there too, with a warning.
    k
        The neighbours searched on each side for mutual pairs.
    batch_key
        A column of the query's `obs`. Each batch is corrected apart, and new clusters are shared between them.
    layer
        Read the query's genes from this layer, not from `X`.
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
            From a vote that is calibrated on held-out reference cells. The posterior's column `"unseen"` holds
            the doubt that a cell is of any known type.
        `obs[name]`, for each name in `obs`
            The reference's annotation. A novel cell has its new cluster's name, or no value in a column of
            numbers or flags. A cell among unannotated reference cells has none.
        `obs[name + "_pep"]`
            The chance that this label is wrong. It comes with an entropy and a posterior, as above.
        `obs["forest_fire_nearest"]`, `obs[name + "_nearest"]`
            The likeliest known label, also for a novel cell.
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
    >>> sc.pp.neighbors(reference)
    >>> ffc.tl.forest_fire(reference)
    >>> ffc.tl.ingest(query, reference, obs="bulk_labels", use_rep="X_pca")
    """
    new, old = open_pair(query, reference, mod)
    check_key("key", key)
    if correction not in ("mnn", None):
        raise ValueError(f"correction must be 'mnn' or None, not {correction!r}.")
    k = check_count("k", k)
    rng = choose_rng(rng, random_state)
    seed, work = draw_seed(rng), work_for(n_jobs)
    new.check_writable(copy=copy)
    check_replaceable(new, key)
    names, batches = annotation_names(obs, key), batch_rows(new, batch_key)
    start = logg.info("ingesting new cells")
    if is_prepared(old):
        prepared = from_anndata(old)
        names = carried_names(prepared, key, None if obs is None else names)
    else:
        has_genes = not new.modalities and source_of(new.target, layer) is not None
        prepared = run_shown(work, lambda: prepare(old, key, names, use_rep, work, genes=has_genes))
    fitted, space = prepared.fitted, prepared.fitted.space

    def compute() -> tuple[Query, Array, MappedQuery]:
        cells = read_query(new, fitted, use_rep, layer, work)
        points = space.reduce(cells.points).astype(fitted.reference.points.dtype, copy=False)
        return (
            cells,
            points,
            map_query(fitted.reference, points, cells.genes, batches, k if correction else None, seed, work),
        )

    cells, points, mapped = run_shown(work, compute)
    if cells.counts:
        logg.info("    the query has {n_shared_genes:,} of the {n_genes:,} genes used".format(**cells.counts))
    for name, voted in zip(fitted.voted, mapped.labellings, strict=True):
        if unlabelled := np.count_nonzero(voted.labels < 0):
            logg.warning(f"{unlabelled:,} cells land among reference cells with no {name!r}, and get no label.")
    warn([*cells.cautions, *fitted.cautions, *mapped.cautions])

    coordinates = {CORRECTED_KEY: space.restore(mapped.points, cells.points)}
    if prepared.layout is not None:
        coordinates[UMAP_KEY] = place(prepared.layout, fitted.reference, mapped)
    params = {
        "use_rep": space.rep,
        "correction": correction or "none",
        "k": k,
        "layer": layer,
        "batch_key": batch_key,
        "rng": recorded(rng),
    }
    shift = float(np.linalg.norm(mapped.points - points, axis=1).mean())
    record = new_record("ingest", params, None, mnn={"n_pairs": mapped.n_pairs, "shift": shift}, **cells.counts)
    new = new.copy() if copy else new
    mapped_changes(Changes(new, sparse=sparse), prepared, key, names, mapped, record, coordinates).write()
    logg.info(
        f"    {np.sum(mapped.new >= 0):,} of {len(mapped.new):,} cells form {n_groups(mapped.new)} new clusters",
        time=start,
    )
    return new.data if copy else None
