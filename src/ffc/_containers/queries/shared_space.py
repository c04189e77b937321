"""Read a reference and a query into one space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.graph.search import unit_rows
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import as_points, embedding_key, in_memory, is_wide_sparse, pca_key, principal_axes, read_embedding
from ..inputs.embedding import Choice, recall
from ..inputs.expression import source_of
from ..inputs.graph import scalar
from ..keys import entry
from ..results.records import read_record, used_embedding
from .alignment import Alignment, MismatchError, align
from .projection import loadings_key, project
from .reference import graph_record, original_rows
from .shared_axes import separate_fit_cautions

_ANGULAR = ("cosine", "correlation")


class SharedSpace(NamedTuple):
    """Both objects' cells, in coordinates whose Euclidean neighbours are those of the reference's graph."""

    rep: str
    reference: Array
    query: Array
    restore: Callable[[Array], Array]  # From moved `query` to the whole of `rep`.
    genes: dict[str, int]
    cautions: list[str]


def shared_space(query: Handle, reference: Handle, key: str, use_rep: str | None, layer: str | None) -> SharedSpace:
    """Read the embedding `use_rep` from both, or carry the query into the space of the reference's graph."""
    graph, ours = graph_record(reference, key), reference.target
    own = recall(reference, graph, used_embedding(reference, key)) or Choice(pca_key(ours) or "X")
    rep = own.name if use_rep is None else use_rep
    if rep == "X" and (reference.modalities or source_of(ours) is None):
        raise MismatchError(
            f"The reference has no X or PCA to map onto. Pass as use_rep an embedding that both share (it has "
            f"{list(ours.obsm)}), or name a modality with mod=."
        )
    rep = rep if rep == "X" else _embedding_key(reference, rep, "reference")
    own = own if rep == own.name else Choice(rep)
    from_genes = rep == "X" or (use_rep is None and loadings_key(ours, rep) is not None)
    if from_genes and query.modalities:
        raise MismatchError(f"The query is a MuData. Name the modality to map with mod=: {list(query.modalities)}.")
    if rep == "X":
        space = _on_x(query, reference, key, layer)
    else:
        points = as_points(read_embedding(reference, rep), f"The reference's {rep!r}")
        if from_genes:
            new, alignment = project(ours, query.target, rep, points, layer, original_rows(reference))
            genes, cautions = _gene_counts(alignment), alignment.cautions
        else:
            new, genes = _stored(query, rep, points, named=use_rep is not None), {}
            plain = not (query.modalities or reference.modalities)
            cautions = separate_fit_cautions(ours, query.target, rep, (points, new), layer) if plain else []
        width, new = own.n_dims or points.shape[1], new.astype(points.dtype)
        rest = new[:, width:]
        space = SharedSpace(
            rep, points[:, :width], new[:, :width], lambda moved: np.hstack([moved, rest]), genes, cautions
        )
    return _in_metric(space, own.metric)


def _gene_counts(alignment: Alignment) -> dict[str, int]:
    return {"n_genes": len(alignment.present), "n_shared_genes": int(alignment.present.sum())}


def _on_x(query: Handle, reference: Handle, key: str, layer: str | None) -> SharedSpace:
    ours = reference.target
    alignment = align(ours, query.target, np.arange(ours.n_vars), (None, layer), original_rows(reference))
    alignment.require_genes()
    extended = scalar(read_record(reference, key).get("tool")) == "extend" and entry(key, "mnn") in ours.obsm
    matrix = in_memory(ours.obsm[entry(key, "mnn")] if extended else ours.X[:])
    dtype = np.result_type(matrix.dtype, np.float32)
    new = np.concatenate([chunk.astype(dtype) for chunk in alignment.chunks(impute=True)])
    about = _gene_counts(alignment), alignment.cautions
    if not is_wide_sparse(matrix):
        return SharedSpace("X", as_points(matrix, "The reference's X").astype(dtype, copy=False), new, np.array, *about)
    axes = principal_axes(matrix)
    reduced = new @ axes.T
    return SharedSpace("X", matrix @ axes.T, reduced, lambda moved: new + (moved - reduced) @ axes, *about)


def _stored(query: Handle, rep: str, points: Array, *, named: bool) -> Array:
    if not named and rep.lower() in ("x_pca", "pca"):
        raise MismatchError(
            f"The reference has no loadings for obsm[{rep!r}], so genes cannot be projected. If both objects "
            f"share that embedding (two separate PCAs do not), pass use_rep={rep!r}."
        )
    new = as_points(read_embedding(query, _embedding_key(query, rep, "query")), f"The query's {rep!r}")
    if new.shape[1] != points.shape[1]:
        raise MismatchError(
            f"{rep!r} has {points.shape[1]} dimensions in the reference, but {new.shape[1]} in the query."
        )
    return new


def _in_metric(space: SharedSpace, metric: Any) -> SharedSpace:
    """Put both on the unit sphere, if the reference's neighbours were found by angle."""
    if metric in (None, "euclidean", "l2", "sqeuclidean"):
        return space
    if metric not in _ANGULAR:
        caution = f"The reference's graph has the metric {metric!r}, but new cells are mapped by Euclidean distance."
        return space._replace(cautions=[*space.cautions, caution])
    middles = [part.mean(axis=1, keepdims=True) * (metric == "correlation") for part in (space.reference, space.query)]
    lengths = np.linalg.norm(space.query - middles[1], axis=1, keepdims=True)
    return space._replace(
        reference=unit_rows(space.reference - middles[0]),
        query=unit_rows(space.query - middles[1]),
        restore=lambda moved: space.restore(moved * lengths + middles[1]),
    )


def _embedding_key(handle: Handle, rep: str, name: str) -> str:
    try:
        read_embedding(handle, rep)
    except KeyError:
        raise MismatchError(
            f"The {name} has no obsm[{rep!r}]; it has {list(handle.target.obsm)}. Genes cannot stand in for it: "
            "embed both objects with one model, and pass that shared embedding as use_rep."
        ) from None
    return embedding_key(handle.target, rep) or rep
