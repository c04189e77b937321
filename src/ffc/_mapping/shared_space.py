"""Bring a query into the space of a prepared reference."""

from typing import NamedTuple

import numpy as np

from .._data.embedding import as_points, dimension_names, read_embedding, stem
from .._data.genes import FoundGenes, GeneArguments, list_sources, usable_genes
from .._data.handle import Handle
from .._data.names import are_numbered_apart, match_genes
from .._genes.matrix import BadMatrixError
from .._genes.values import NEARLY_ZERO
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .axes import matched_dimensions, separate_fit_cautions
from .classify import QueryGenes
from .project import Projection, is_pca
from .recipe import Reading, Recipe, first_reading
from .reference import Prepared
from .values import (
    CENTRED,
    LEAST_GENES,
    SHARE_EMBEDDING,
    MismatchError,
    find_values,
    kind_of,
    unmeasured,
)

# A lower share of shared genes is warned of.
_GOOD_OVERLAP = 0.9
# A sorted population lacks some genes, but not this share of those that it should show,
_BLANK_GENES = 0.2
# or this share of the markers.
_BLANK_MARKERS = 0.4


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
    recipe = projection.recipe
    reading, cautions = _plan_reading(handle, projection, arguments, work)
    found = reading.found
    is_blank = unmeasured(found, reading.columns, recipe.rates, least_share=_BLANK_GENES)
    present = reading.present & ~is_blank
    cautions += found.cautions + _check_overlap(recipe, found, present, int(is_blank.sum()))

    logg.info(f"    took {found.explanation}")
    if reading.matched_by:
        logg.warning(
            f"{present.sum():,} of the query's genes were matched by {reading.matched_by}."
        )

    blocks = []
    for values in reading.blocks(work):
        points = recipe.scaled(projection.factors.impute(values, present))
        if projection.linear is not None:
            points = projection.linear(points)
        blocks.append(points.astype(dtype))

    return Query(
        points=np.concatenate(blocks),
        gene_counts={"n_genes": len(present), "n_shared_genes": int(present.sum())},
        cautions=cautions,
    )


def _plan_reading(
    handle: Handle, projection: Projection, arguments: GeneArguments, work: Work
) -> tuple[Reading, list[str]]:
    """Choose the query's matrix: the best one, or the first that is of the reference's kind."""
    recipe = projection.recipe
    best = find_values(handle, arguments, work)
    if best is None:
        raise MismatchError(f"The query has no expression values. {SHARE_EMBEDDING}")
    if recipe.library is None:
        return first_reading(recipe, usable_genes(handle, arguments, work), work), []
    if kind_of(best) != CENTRED:
        return recipe.reading(best), []

    match = match_genes(recipe.genes, best.source.features.names)
    sample = best.whole_sample[:, match.columns].toarray()
    factors = projection.factors
    ratios = factors.spread / np.maximum(sample.std(axis=0), NEARLY_ZERO)
    reading = Reading(best, match.columns, match.how, factor=ratios, offset=factors.mean)
    return reading, [
        "The query holds only centred values, so its genes were given the reference's means. That "
        "is wrong unless both hold the same types in like shares. Keep its counts or logarithms."
    ]


def _check_overlap(recipe: Recipe, found: FoundGenes, present: Array, n_blank: int) -> list[str]:
    """Refuse a query with too few of the genes, and warn of one that lacks many."""
    names = recipe.genes.var_names
    overlap = f"The query has {present.sum():,} of the {len(names):,} genes that the reference uses"
    if n_blank:
        overlap += f", not counting {n_blank:,} that are 0 in all its cells"

    if present.sum() < min(LEAST_GENES, len(names) / 2):
        own_names = found.source.features.names.var_names
        raise MismatchError(
            f"{overlap}: too few shared genes. It lacks {names[~present][:4].tolist()}, "
            f"and has {own_names[:4].tolist()}. Keep all of the query's genes, and "
            f"name a column of their symbols with {argument('gene_symbols')}."
        )
    if present.mean() < _GOOD_OVERLAP:
        return [f"{overlap}. The rest are imputed from those, which blurs close types."]
    return []


def read_genes(
    handle: Handle, prepared: Prepared, arguments: GeneArguments, work: Work
) -> tuple[QueryGenes | None, str]:
    """Find the query's genes among the reference's, or say why the embedding alone must do."""
    stored = prepared.reference.genes
    if stored is None or prepared.gene_names is None:
        return None, "the reference holds no counts or logarithms"
    try:
        found = find_values(handle, arguments, work)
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
    rates = stored.values.getnnz(axis=0) / stored.values.shape[0]
    markers = found.columns[columns[stored.markers]]
    markers[columns[stored.markers] < 0] = -1
    columns[stored.markers[unmeasured(found, markers, rates, least_share=_BLANK_MARKERS)]] = -1

    if np.count_nonzero(columns[stored.markers] >= 0) < LEAST_GENES:
        return None, f"the query has under {LEAST_GENES} of the reference's markers"
    return QueryGenes(found.genes, columns, stored, work), ""
