"""Bring a query into the space of a prepared reference."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scanpy import logging as logg

from ..._core.expression.matrix import BadMatrixError
from ..._core.mapping.genes import GeneModel, own_axes
from ..._core.mapping.placing import QueryGenes
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ..handle import Handle
from ..inputs.arrays import as_points, dimension_names, read_embedding, stem
from ..inputs.genes import usable_genes
from ..inputs.sources import GeneArguments, list_sources
from .alignment import best_alignment
from .dimensions import matched_dimensions
from .model import Fitted
from .preprocessing import LOGS, MismatchError
from .projection import Projection, is_pca
from .shared_axes import separate_fit_cautions

# The query's own axes come from this many cells.
_SAMPLE = 3000


class Query(NamedTuple):
    """New cells, in the whole of the reference's embedding."""

    points: Array
    genes: QueryGenes | None
    gene_counts: dict[str, int]  # For the record, if the points came from genes.
    cautions: list[str]


def read_query(
    handle: Handle, fitted: Fitted, *, use_rep: str | None, arguments: GeneArguments, work: Work
) -> Query:
    """Read the embedding that the query shares with the reference, or carry its genes into that."""
    space = fitted.space
    sources = [] if handle.modalities else list_sources(handle.target, arguments)
    if use_rep is not None and stem(use_rep) != stem(space.rep):
        raise MismatchError(
            f"The reference was prepared on {space.rep!r}, so use_rep cannot be {use_rep!r}."
        )

    # A query's PCA is usually its own, so it serves only if the user names it.
    is_named = use_rep is not None and space.rep != "X"
    may_be_shared = is_named or not (space.exact or is_pca(space.rep))
    if may_be_shared and (is_named or _has_embedding(handle, space.rep)):
        must_serve = is_named or fitted.projection is None or not sources
        try:
            points, cautions = _stored_embedding(handle, fitted)
            fit_cautions = separate_fit_cautions(
                fitted.axes_summary, sources[0] if sources else None, space.rep, points, work
            )
            if must_serve or not fit_cautions:
                genes = (
                    _genes_beside_embedding(handle, fitted, arguments, work) if sources else None
                )
                return Query(points, genes, {}, cautions + fit_cautions)
        except MismatchError:
            if must_serve:
                raise
        logg.warning(
            f"The query's {space.rep!r} seems to come from a fit of its own, "
            "so its genes are mapped."
        )

    if handle.modalities:
        raise MismatchError(
            f"The query is a MuData. Name the modality to map with mod=: {list(handle.modalities)}."
        )
    if fitted.projection is None:
        raise MismatchError(
            f"Genes cannot be mapped onto {space.rep!r}. {fitted.no_projection} For a shared "
            f"embedding with no loadings (two separate PCAs are not one), pass "
            f"use_rep={space.rep!r}."
        )
    return _from_genes(handle, fitted.projection, arguments, fitted.reference.points.dtype, work)


def _has_embedding(handle: Handle, rep: str) -> bool:
    try:
        read_embedding(handle, rep)
    except KeyError:
        return False
    return True


def _stored_embedding(handle: Handle, fitted: Fitted) -> tuple[Array, list[str]]:
    space = fitted.space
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
    return points.astype(fitted.reference.points.dtype), cautions


def _genes_beside_embedding(
    handle: Handle, fitted: Fitted, arguments: GeneArguments, work: Work
) -> QueryGenes | None:
    """Let the genes vote too, if nothing speaks against them."""
    if fitted.projection is None or fitted.projection.model is None:
        return None
    try:
        query = _from_genes(handle, fitted.projection, arguments, np.dtype(np.float32), work)
    except (MismatchError, BadMatrixError) as error:
        logg.info(f"    the genes have no vote: {error}")
        return None
    return None if query.cautions else query.genes


def _from_genes(
    handle: Handle, projection: Projection, arguments: GeneArguments, dtype: np.dtype, work: Work
) -> Query:
    preprocessing = projection.preprocessing
    alignment = best_alignment(preprocessing, usable_genes(handle, arguments, work), work)
    alignment.require_genes()
    alignment.log()

    present = alignment.present
    reader = None
    if projection.model is not None and alignment.kind == LOGS:
        sample = alignment.clipped(alignment.sample(_SAMPLE))
        reader = _GeneReader(projection.model, present, sample, work)

    blocks = []
    for values in alignment.chunks():
        if alignment.kind == preprocessing.kind:
            values = projection.factors.impute(values, present)
        if reader is not None:
            reader.add(alignment.clipped(values))

        points = alignment.scaled(values)
        if projection.linear is not None:
            points = projection.linear(points)
        blocks.append(points.astype(dtype))

    return Query(
        points=np.concatenate(blocks),
        genes=None if reader is None else reader.result(),
        gene_counts={"n_genes": len(present), "n_shared_genes": int(present.sum())},
        cautions=alignment.cautions,
    )


class _GeneReader:
    """Keeps, of each block of cells, the little that the reference's model needs."""

    def __init__(self, model: GeneModel, present: Array, sample: Array, work: Work) -> None:
        self._model = model
        self._informative_genes = model.informative_genes(present)
        self._measured_genes = model.columns[present[model.columns]]
        self._own_axes = own_axes(sample[:, self._measured_genes], work)

        self._own_points: list[Array] = []
        self._informative: list[Array] = []
        self._log_odds: list[list[Array]] = [[] for _ in model.voters]

    def add(self, block: Array) -> None:
        self._own_points.append(self._own_axes(block[:, self._measured_genes]).astype(np.float32))
        values = block[:, self._model.columns].astype(np.float32)
        self._informative.append(values[:, self._informative_genes])
        for voter, log_odds in zip(self._model.voters, self._log_odds, strict=True):
            log_odds.append(voter(values))

    def result(self) -> QueryGenes:
        return QueryGenes(
            log_odds=[np.concatenate(blocks) for blocks in self._log_odds],
            own_points=np.concatenate(self._own_points),
            informative=np.concatenate(self._informative),
            best_correlation=partial(self._model.best_correlation, genes=self._informative_genes),
        )
