"""Map new cells onto a reference."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scanpy import logging as logg

from .._calls import recorded, run_shown, warn, work_for
from .._containers.handle import Data, Handle
from .._containers.keys import CORRECTED_KEY, DEFAULT_KEY, UMAP_KEY, check_key
from .._containers.records import new_record
from .._containers.reference import open_pair, read_reference, read_umap, shared_space
from .._containers.results import read_labels
from .._containers.writing import Changes, Result
from .._core.graph.labels import one_hot
from .._core.mapping.correction import K
from .._core.mapping.layout import place
from .._core.mapping.query import MappedQuery, map_query
from .._core.mapping.votes import heat_shares, hottest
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
    k: int = K,
    layer: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Label new cells by a reference's clusters, and form new clusters for the types that it lacks.

    The reference is never changed, and its graph is neither read nor rebuilt.

    Parameters
    ----------
    query
        The new cells. Unless `use_rep` is given, they are normalised and logged as the reference
        was, with all of their genes, and not scaled.
    reference
        Cells clustered by :func:`forest_fire`, or the result of :func:`extend`.
    obs
        Columns of the reference's `obs` to carry over: labels by a weighted vote, floats by a mean.
    key
        The reference's clustering, and the name under which results are stored.
    use_rep
        An embedding that both objects share. By default, genes are projected into the reference's PCA.
    correction
        `"mnn"` moves the query to remove a batch effect. `None` leaves it where it is.
    k
        The neighbours searched on each side for mutual pairs.
    layer
        Read the query's genes from this layer, not from `X`.
    rng, random_state, n_jobs, copy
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
            From each cluster's share of the heat on the cell.
        `obs[name]`, for each name in `obs`
            The reference's annotation. A novel cell has its new cluster's name, or NaN for a float.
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
    read_labels(old, key)
    annotations = {
        name: _annotation(old, name) for name in ([obs] if isinstance(obs, str) else obs or ()) if name != key
    }
    layout = read_umap(old)
    start = logg.info("ingesting new cells")
    space = shared_space(new, old, key, use_rep, layer)
    if space.genes:
        logg.info("    the query has {n_shared_genes:,} of the {n_genes:,} genes used".format(**space.genes))
    frozen, known = read_reference(old, key, space)
    before = np.ascontiguousarray(space.query[:, : space.n_dims])

    mapped = run_shown(work, lambda: map_query(frozen, before, k if correction else None, seed, work))
    warn([*space.cautions, *mapped.cautions])

    taken = [
        known,
        *(column.categories for column in annotations.values() if isinstance(column, pd.Categorical)),
    ]
    fresh = _new_names(mapped.confidence.posterior.shape[1] - len(known), taken)
    columns = {name: _transfer(column, mapped, len(known), fresh) for name, column in annotations.items()}
    novel = mapped.labels >= len(known)
    coordinates = {CORRECTED_KEY: np.hstack([mapped.points, space.query[:, space.n_dims :]])}
    if layout is not None:
        coordinates[UMAP_KEY] = place(layout, frozen, mapped)
    params = {
        "use_rep": space.rep,
        "correction": correction or "none",
        "k": k,
        "layer": layer,
        "rng": recorded(rng),
    }
    shift = float(np.linalg.norm(mapped.points - before, axis=1).mean())
    record = new_record("ingest", params) | space.genes
    record |= {"n_reference": len(frozen.labels), "mnn": {"n_pairs": mapped.n_pairs, "shift": shift}}

    new = new.copy() if copy else new
    labels = pd.Categorical.from_codes(mapped.labels, [*known, *fresh])
    changes = Changes(new).labels(Result(key, labels, mapped.confidence, record, {"novel": novel}), coordinates)
    for name, values in columns.items():
        changes.transfer(name, values, None, new_record("transfer", {}))
    changes.write()
    logg.info(f"    {novel.sum():,} of {len(novel):,} cells form {len(fresh)} new clusters", time=start)
    return new.data if copy else None


def _annotation(reference: Handle, name: str) -> pd.Categorical | Array:
    column = reference.column(name)
    return column.to_numpy(np.float64, na_value=np.nan) if column.dtype.kind == "f" else reference.labels(name)


def _new_names(count: int, taken: Iterable[Iterable[str]]) -> list[str]:
    """Name new clusters, counting on from those that an extended reference has."""
    numbers = [int(match[1]) for names in taken for name in names if (match := re.fullmatch(r"new_(\d+)", name))]
    first = max(numbers, default=-1) + 1
    return [f"new_{first + number}" for number in range(count)]


def _transfer(column: Any, mapped: MappedQuery, n_known: int, fresh: list[str]) -> pd.Categorical | Array:
    """Carry one of the reference's columns to the query, passing over its missing values."""
    novel = mapped.labels >= n_known
    if isinstance(column, pd.Categorical):
        count = len(column.categories)
        voted = hottest(heat_shares(mapped.votes, one_hot(column.codes, count)))
        return pd.Categorical.from_codes(
            np.where(novel, mapped.labels - n_known + count, voted), [*column.categories, *fresh]
        )
    present = np.isfinite(column)
    weight = np.where(novel, 0, mapped.votes @ present)
    return mapped.votes @ np.where(present, column, 0) / np.where(weight > 0, weight, np.nan)
