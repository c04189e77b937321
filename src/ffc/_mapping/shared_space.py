"""Bring a query into the space of a prepared reference."""

from typing import NamedTuple

import numpy as np

from .._data.embedding import as_points, dimension_names, read_embedding, stem
from .._data.genes import GeneArguments, find_genes, list_sources, usable_genes
from .._data.handle import Handle
from .._data.names import are_numbered_apart, match_genes
from .._genes.matrix import BadMatrixError
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .alignment import EXPECTED_CELLS, MANY_BLANK, best_alignment, without_blank_genes
from .axes import matched_dimensions, separate_fit_cautions
from .classify import QueryGenes
from .preprocessing import LEAST_GENES, MismatchError
from .project import Projection, is_pca
from .reference import Prepared


class Query(NamedTuple):
    """New cells, in the whole of the reference's embedding."""

    points: Array
    gene_counts: dict[str, int]  # For the record, if the points came from genes.
    cautions: list[str]


def read_query(
    handle: Handle, prepared: Prepared, *, use_rep: str | None, arguments: GeneArguments, work: Work
) -> Query:
    """Read the embedding that the query shares with the reference, or carry its genes into that."""
    space = prepared.space
    sources = [] if handle.modalities else list_sources(handle.target, arguments)
    if use_rep is not None and stem(use_rep) != stem(space.rep):
        raise MismatchError(
            f"The reference was prepared on {space.rep!r}, so use_rep cannot be {use_rep!r}."
        )

    # A query's PCA is usually its own, so it serves only if the user names it.
    is_named = use_rep is not None and space.rep != "X"
    may_be_shared = is_named or not (space.exact or is_pca(space.rep))
    if may_be_shared and (is_named or _has_embedding(handle, space.rep)):
        must_serve = is_named or prepared.projection is None or not sources
        try:
            points, cautions = _stored_embedding(handle, prepared)
            fit_cautions = separate_fit_cautions(
                prepared.axes_summary, sources[0] if sources else None, space.rep, points, work
            )
            if must_serve or not fit_cautions:
                return Query(points, {}, cautions + fit_cautions)
        except MismatchError:
            if must_serve:
                raise
        logg.warning(
            f"The query's {space.rep!r} seems to come from a fit of its own, "
            "so its genes are mapped."
        )

    if handle.modalities:
        raise MismatchError(
            f"The query is a MuData. Name the modality to map with {argument('mod')}: "
            f"{list(handle.modalities)}."
        )
    if prepared.projection is None:
        raise MismatchError(
            f"Genes cannot be mapped onto {space.rep!r}. {prepared.no_projection} For a shared "
            f"embedding with no loadings (two separate PCAs are not one), pass "
            f"use_rep={space.rep!r}."
        )
    return _from_genes(
        handle, prepared.projection, arguments, prepared.reference.points.dtype, work
    )


def _has_embedding(handle: Handle, rep: str) -> bool:
    try:
        read_embedding(handle, rep)
    except KeyError:
        return False
    return True


def _stored_embedding(handle: Handle, prepared: Prepared) -> tuple[Array, list[str]]:
    space = prepared.space
    try:
        points = as_points(read_embedding(handle, space.rep), f"The query's {space.rep!r}")
    except KeyError:
        raise MismatchError(
            f"The query has no obsm[{space.rep!r}]; it has {list(handle.target.obsm)}. Embed both "
            "objects with one model, or leave out use_rep to map the query's genes."
        ) from None

    columns, cautions = matched_dimensions(space.names, dimension_names(handle, space.rep))
    points = points[:, columns]
    if points.shape[1] != space.width:
        raise MismatchError(
            f"{space.rep!r} has {space.width} dimensions in the reference, "
            f"but {points.shape[1]} in the query."
        )
    return points.astype(prepared.reference.points.dtype), cautions


def _from_genes(
    handle: Handle, projection: Projection, arguments: GeneArguments, dtype: np.dtype, work: Work
) -> Query:
    preprocessing = projection.preprocessing
    alignment = best_alignment(preprocessing, usable_genes(handle, arguments, work))
    alignment = without_blank_genes(alignment, preprocessing, work)
    alignment.log()

    present = alignment.present
    blocks = []
    for values in alignment.chunks(work):
        if alignment.kind == preprocessing.kind:
            values = projection.factors.impute(values, present)
        points = alignment.scaled(values)
        if projection.linear is not None:
            points = projection.linear(points)
        blocks.append(points.astype(dtype))

    return Query(
        points=np.concatenate(blocks),
        gene_counts={"n_genes": len(present), "n_shared_genes": int(present.sum())},
        cautions=alignment.cautions,
    )


def read_genes(
    handle: Handle, prepared: Prepared, arguments: GeneArguments, work: Work
) -> tuple[QueryGenes | None, str]:
    """Find the query's genes among the reference's, or say why the embedding alone must do."""
    stored = prepared.reference.genes
    if stored is None or prepared.gene_names is None:
        return None, "the reference holds no counts or logarithms"
    try:
        found = None if handle.modalities else find_genes(handle, arguments, work)
    except BadMatrixError as error:
        return None, str(error)
    if found is None or not (found.values.is_expression and found.is_finite):
        return None, "the query holds no finite counts or logarithms"

    if are_numbered_apart(prepared.gene_names, found.features.names):
        raise MismatchError(
            "The genes of both objects are only numbered, and their counts differ, so the numbers "
            "do not name the same genes. Put the names in var_names, or name their column with "
            f"{argument('gene_symbols')}."
        )
    columns = match_genes(prepared.gene_names, found.features.names).columns
    # A marker that no cell has, though the reference has it often, was most likely not measured.
    markers = columns[stored.markers]
    is_seen = found.sample.getnnz(axis=0)[markers] > 0
    rates = stored.values.getnnz(axis=0) / stored.values.shape[0]
    is_expected = (markers >= 0) & (rates * found.sample.shape[0] >= EXPECTED_CELLS)
    if np.sum(is_expected & ~is_seen) > 2 * MANY_BLANK * is_expected.sum():
        columns[stored.markers[~is_seen]] = -1

    if np.count_nonzero(columns[stored.markers] >= 0) < LEAST_GENES:
        return None, f"the query has under {LEAST_GENES} of the reference's markers"
    return QueryGenes(found.genes, columns, stored, work), ""
