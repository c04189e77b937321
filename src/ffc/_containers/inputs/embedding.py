"""The embeddings that a graph may have been built on, most likely first."""

import re
from collections.abc import Iterator

import numpy as np
import scanpy as sc
import scipy.sparse as sp

from ..._core.graph.embedding import Embedding
from ..._core.runtime.checks import is_whole
from ..._core.runtime.compiling import Array
from ..handle import Handle
from .arrays import NARROW, as_points, embedding_key, read_embedding
from .graph import FoundGraph, default_rep

_LAYOUTS = re.compile(
    r"umap|t-?sne|draw_graph|phate|spatial|_(posterior|origin|tree|mnn)$", re.IGNORECASE
)  # They invent gaps, or are ours.


def built_on(handle: Handle, graph: FoundGraph) -> str | None:
    """Name the embedding, or `"X"`, that scanpy's record of a graph points to."""
    if isinstance(rep := graph.param("use_rep"), str):
        return rep
    if not graph.neighbors or handle.modalities or rep is not None:
        return None
    few = 0 < handle.target.n_vars <= sc.settings.N_PCS
    return "X" if few or graph.param("n_pcs") == 0 else default_rep(handle.target)


def candidates(handle: Handle, graph: FoundGraph, use_rep: str | bool | None) -> Iterator[Embedding]:
    """List what the second look may use. Each is read only when its turn comes."""
    if use_rep is False:
        return iter(())
    if use_rep is None:
        return _likely(handle, graph)
    if not isinstance(use_rep, str):
        raise TypeError(f"use_rep must name an embedding, or be None or False, not {use_rep!r}.")
    if use_rep == "X" and not _has_narrow_x(handle):
        raise ValueError(f"use_rep='X' needs an X in memory, of up to {NARROW} columns. Name a PCA.")
    name = use_rep if use_rep == "X" else embedding_key(handle.target, use_rep) or use_rep
    points = as_points(handle.target.X if name == "X" else read_embedding(handle, name), f"use_rep={name!r}")
    recorded = [_as_recorded(name, points, graph)] if name == built_on(handle, graph) else []
    return iter([*recorded, Embedding(name, points, forced=True)])


def _likely(handle: Handle, graph: FoundGraph) -> Iterator[Embedding]:
    if graph.param("bbknn") is not None:  # It records the PCA, whose batches it is there to hide.
        return
    target, recorded = handle.target, built_on(handle, graph)
    others = [name for name in target.obsm if name not in handle.modalities and not _LAYOUTS.search(name)]
    for name in dict.fromkeys(filter(None, [recorded, default_rep(target), *others])):
        value = (target.X if _has_narrow_x(handle) else None) if name == "X" else target.obsm.get(name)
        if value is None or np.ndim(value) != 2 or value.shape[1] > NARROW:
            continue
        try:
            points = as_points(value, name)
        except ValueError:  # Not numbers, or not for every cell: no graph was built on it.
            continue
        if name == recorded:
            yield _as_recorded(name, points, graph)
        yield Embedding(name, points)


def _as_recorded(name: str, points: Array, graph: FoundGraph) -> Embedding:
    return Embedding(name, points, recorded_width(name, points, graph), graph.param("metric") == "cosine")


def recorded_width(name: str, points: Array, graph: FoundGraph) -> int:
    """Count the leading dimensions that scanpy used of the embedding that it recorded."""
    n_pcs = graph.param("n_pcs")
    return min(int(n_pcs), points.shape[1]) if name != "X" and is_whole(n_pcs) and n_pcs > 0 else points.shape[1]


def _has_narrow_x(handle: Handle) -> bool:
    target = handle.target
    if handle.modalities or target.isbacked or not 0 < target.n_vars <= NARROW:
        return False
    return isinstance(target.X, np.ndarray) or sp.issparse(target.X)


def describe(embedding: Embedding | None) -> str:
    """Say what the second look used, for the log."""
    if embedding is None:
        return "the graph alone"
    return f"{embedding.n_dims} dimensions of {embedding.name!r}" + (", by angle" if embedding.cosine else "")
