"""Bring a query into the space of a prepared reference."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scanpy import logging as logg

from ..._core.mapping.genes import GeneModel, own_axes
from ..._core.mapping.query import QueryGenes
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ..handle import Handle
from ..inputs.arrays import as_points, dimension_names, read_embedding, stem
from ..inputs.expression import Source, source_of
from .alignment import Alignment
from .model import Fitted
from .projection import Projection, is_pca
from .recipe import LOGS, MismatchError
from .shared_axes import matched_dimensions, separate_fit_cautions

_SAMPLE = 3000  # Query cells that its own axes come from.


class Query(NamedTuple):
    """New cells, in the whole of the reference's embedding."""

    points: Array
    genes: QueryGenes | None
    counts: dict[str, int]
    cautions: list[str]


def read_query(handle: Handle, fitted: Fitted, use_rep: str | None, layer: str | None, work: Work) -> Query:
    """Read the embedding that the query shares with the reference, or else carry its genes into that."""
    space, source = fitted.space, None if handle.modalities else source_of(handle.target, layer)
    if use_rep is not None and stem(use_rep) != stem(space.rep):
        raise MismatchError(f"The reference was prepared on {space.rep!r}, so use_rep cannot be {use_rep!r}.")
    named = use_rep is not None and space.rep != "X"
    stored = _stored(handle, fitted, required=named) if named or not (space.exact or is_pca(space.rep)) else None
    if stored is not None:
        points, doubts = stored
        cautions = separate_fit_cautions(fitted.bearings, source, space.rep, points)
        if named or not cautions or fitted.projection is None or source is None:
            return Query(points, _helping_genes(fitted, source, work), {}, doubts + cautions)
        logg.warning(f"The query's {space.rep!r} seems to come from a fit of its own, so its genes are mapped.")
    if handle.modalities:
        raise MismatchError(f"The query is a MuData. Name the modality to map with mod=: {list(handle.modalities)}.")
    if fitted.projection is None:
        raise MismatchError(
            f"Genes cannot be mapped onto {space.rep!r}. {fitted.no_projection} For a shared embedding with no "
            f"loadings (two separate PCAs are not one), pass use_rep={space.rep!r}."
        )
    return _from_genes(fitted.projection, source, fitted.reference.points.dtype, work)


def _stored(handle: Handle, fitted: Fitted, *, required: bool) -> tuple[Array, list[str]] | None:
    rep, width = fitted.space[:2]
    try:
        points = as_points(read_embedding(handle, rep), f"The query's {rep!r}")
    except KeyError:
        if not required:
            return None
        raise MismatchError(
            f"The query has no obsm[{rep!r}]; it has {list(handle.target.obsm)}. Embed both objects with one model, "
            "or leave out use_rep to map the query's genes."
        ) from None
    columns, cautions = matched_dimensions(fitted.space.names, dimension_names(handle, rep))
    if (points := points[:, columns]).shape[1] != width:
        raise MismatchError(f"{rep!r} has {width} dimensions in the reference, but {points.shape[1]} in the query.")
    return points.astype(fitted.reference.points.dtype), cautions


def _helping_genes(fitted: Fitted, source: Source | None, work: Work) -> QueryGenes | None:
    """Beside a shared embedding, let the genes vote too, if nothing speaks against them."""
    if fitted.projection is None or fitted.projection.model is None or source is None:
        return None
    try:
        query = _from_genes(fitted.projection, source, np.dtype(np.float32), work)
    except MismatchError as error:
        logg.info(f"    the genes have no vote: {error}")
        return None
    return None if query.cautions else query.genes


def _from_genes(projection: Projection, source: Source | None, dtype: np.dtype, work: Work) -> Query:
    recipe, factors, linear, model = projection
    alignment = Alignment(recipe, source)
    alignment.require_genes()
    present, model = alignment.present, model if alignment.kind == LOGS else None
    reader = model and _GeneReader(model, present, alignment.clipped(alignment.sample(_SAMPLE)))
    points: list[Array] = []
    for chunk in alignment.chunks():
        work.report("reading the query's genes", sum(len(part) for part in points) / alignment.n_cells)
        if alignment.kind == recipe.kind:
            chunk = factors.complete(chunk, present)
        if reader:
            reader.add(alignment.clipped(chunk))
        points.append((linear(alignment.scaled(chunk)) if linear else alignment.scaled(chunk)).astype(dtype))
    counts = {"n_genes": len(present), "n_shared_genes": int(present.sum())}
    return Query(np.concatenate(points), reader.result() if reader else None, counts, alignment.cautions)


class _GeneReader:
    """Keeps, of each block of cells, the little that the reference's model needs."""

    def __init__(self, model: GeneModel, present: Array, sample: Array) -> None:
        self._model, self._telling, self._own = model, model.telling(present), model.columns[present[model.columns]]
        self._axes = own_axes(sample[:, self._own])
        self._parts: list[list[Array]] = []

    def add(self, chunk: Array) -> None:
        values = chunk[:, self._model.columns].astype(np.float32)
        own = self._axes(chunk[:, self._own]).astype(np.float32)
        self._parts.append([own, values[:, self._telling], *(voter(values) for voter in self._model.voters)])

    def result(self) -> QueryGenes:
        own, telling, *odds = map(np.concatenate, zip(*self._parts, strict=True))
        return QueryGenes(odds, own, telling, partial(self._model.likeness, telling=self._telling))
