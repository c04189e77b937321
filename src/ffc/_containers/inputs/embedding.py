"""The one finder of embeddings: for a new graph, for a graph that is there, and for a stored result."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scanpy as sc
import scipy.sparse as sp

from ..._core.graph.embedding import MOST_AXES, Embedding
from ..._core.runtime.checks import is_whole
from ..._core.runtime.compiling import Array
from ..handle import Handle
from .arrays import as_points, embedding_key, in_memory, is_wide_sparse, pca_key, principal_axes, read_embedding
from .expression import counts_cautions
from .graph import FoundGraph

# Layouts invent gaps, and the rest are our own results.
_NO_CANDIDATE = re.compile(r"umap|t-?sne|draw_graph|phate|spatial|_(posterior|origin|tree|mnn|markers)$", re.IGNORECASE)


class Choice(NamedTuple):
    """An embedding by name, and how it was used."""

    name: str
    n_dims: int | None = None  # `None` for all of them.
    metric: str | None = None
    forced: bool = False  # The user named it, though it does not explain the graph.


def read_points(handle: Handle, name: str) -> Array:
    """Read `X` or an embedding, anywhere in a MuData. A wide, sparse `X` gives its principal axes."""
    if name != "X":
        return as_points(read_embedding(handle, name), f"obsm[{name!r}]")
    if not _has_x(handle):
        raise ValueError(f"{handle.spelling} has no X. Name one of {list(handle.target.obsm)} as use_rep.")
    if not is_wide_sparse(matrix := in_memory(handle.target.X)):
        return as_points(matrix, "X")
    if not np.isfinite(matrix.data).all():
        raise ValueError("X has NaN or infinite values.")
    return matrix @ principal_axes(matrix).T


def for_new_graph(handle: Handle, use_rep: str | None, n_pcs: int | None) -> tuple[str, Array, list[str]]:
    """Choose and read what a graph is to be built on. Also return what to warn of.

    That is scanpy's choice, except that `n_pcs` means the PCA even beside a narrow `X`.
    """
    target, pca = handle.target, pca_key(handle.target)
    name = use_rep or (pca if n_pcs and pca else _scanpys_default(handle, n_pcs))
    if name is None or (name == "X" and not _has_x(handle)):
        mods = f" Or name a modality with mod= (--mod): {list(handle.modalities)}." if handle.modalities else ""
        raise ValueError(
            f"There is no PCA to build a graph on. Run sc.pp.pca({handle.spelling}), or name an embedding with "
            f"use_rep= (--use-rep): {[*['X'] * _has_x(handle), *target.obsm]}.{mods}"
        )
    points = read_points(handle, name := _as_stored(handle, name))
    if name != "X":
        if n_pcs and n_pcs > points.shape[1]:
            raise ValueError(f"n_pcs is {n_pcs}, but {name!r} has {points.shape[1]} dimensions.")
        return name, points[:, : n_pcs or None], counts_cautions(points, name)
    cautions = [f"The graph is on all of X, so n_pcs={n_pcs} was not used. Run sc.pp.pca first."] if n_pcs else []
    if reduced := points.shape[1] < target.n_vars:
        cautions.append(
            f"X is sparse and wide, so the graph is on its first {MOST_AXES} principal axes. Run sc.pp.pca to choose."
        )
    return name, points, [*cautions, *counts_cautions(target.X if reduced else points, name)]


def graph_entries(name: str, use_rep: str | None) -> dict[str, str]:
    """Say in a graph's parameters what it was built on.

    scanpy records no `use_rep` for its default PCA, and `sc.tl.ingest` projects a query's genes only then.
    """
    return {"built_on": name} | ({} if use_rep is None and name == "X_pca" else {"use_rep": name})


def recall(handle: Handle, graph: FoundGraph, before: Choice | bool | None = None) -> Choice | None:
    """Return what the last tool used: the choice of a stored result, or else that in the graph's record."""
    own = _of_graph(handle, graph)
    if not isinstance(before, Choice):
        return own
    return own if own and own.name == before.name and before.n_dims is None else before


def candidates(
    handle: Handle, graph: FoundGraph, use_rep: str | bool | None, before: Choice | bool | None = None
) -> Iterator[Embedding]:
    """List the embeddings that may explain a graph. Each is read only when its turn comes.

    `use_rep` is the user's word, and `before` is a stored result's. Either is `False` for the graph alone.
    """
    if not (use_rep is None or use_rep is False or isinstance(use_rep, str)):
        raise TypeError(f"use_rep must name an embedding, or be None or False, not {use_rep!r}.")
    if use_rep is False or (use_rep is None and before is False):
        return iter(())
    if use_rep == "X" and _has_x(handle) and not _is_loaded(handle, "X"):
        raise ValueError("use_rep='X' needs an X in memory. Name a PCA.")
    if use_rep is not None:
        return iter(_forms(handle, _as_stored(handle, use_rep), recall(handle, graph), forced=True))
    if isinstance(before, Choice) and _is_loaded(handle, before.name):
        with suppress(KeyError, ValueError):  # It has been removed since.
            same = _forms(handle, before.name, recall(handle, graph, before), forced=before.forced)
            return iter(same) if before.forced else chain(same[:1], _likely(handle, graph))
    return _likely(handle, graph)


def choice_of(embedding: Embedding | None) -> Choice | bool:
    """Put what a tool used in the form in which the next one asks for it."""
    if embedding is None:
        return False
    return Choice(embedding.name, embedding.n_dims, "cosine" if embedding.cosine else "euclidean", embedding.forced)


def describe(embedding: Embedding | None) -> str:
    """Say what was used, for the log."""
    if embedding is None:
        return "the graph alone"
    return f"{embedding.n_dims} dimensions of {embedding.name!r}" + (", by angle" if embedding.cosine else "")


def _of_graph(handle: Handle, graph: FoundGraph) -> Choice | None:
    name, n_pcs, metric = graph.param("use_rep"), graph.param("n_pcs"), graph.param("metric")
    if name is None and graph.neighbors:
        name = graph.param("built_on") or (None if handle.modalities else _scanpys_default(handle, n_pcs))
    if not isinstance(name, str):
        return None
    n_dims = int(n_pcs) if name != "X" and is_whole(n_pcs) and n_pcs > 0 else None
    return Choice(name, n_dims, metric if isinstance(metric, str) else None)


def _scanpys_default(handle: Handle, n_pcs: Any) -> str | None:
    narrow = _has_x(handle) and handle.target.n_vars <= sc.settings.N_PCS
    return "X" if narrow or n_pcs == 0 else pca_key(handle.target)


def _likely(handle: Handle, graph: FoundGraph) -> Iterator[Embedding]:
    if graph.param("bbknn") is not None:  # It records the PCA, whose batches it is there to hide.
        return
    recorded = recall(handle, graph)
    others = [
        *_embeddings_in(handle.target.obsm, handle.modalities),
        *(f"{mod}:{name}" for mod, part in handle.modalities.items() for name in _embeddings_in(part.obsm, {})),
    ]
    for name in dict.fromkeys([*([recorded.name] if recorded else []), *others]):
        if _is_loaded(handle, name):
            with suppress(KeyError, ValueError):  # Gone, not numbers, or not for every cell.
                yield from _forms(handle, name, recorded, forced=False)


def _embeddings_in(obsm: Mapping[str, Any], modalities: Mapping[str, Any]) -> list[str]:
    """List the plausible entries, the PCA first. A wide, sparse one holds genes or peaks."""
    names = (name for name in obsm if name not in modalities and not _NO_CANDIDATE.search(name))
    return sorted((name for name in names if not is_wide_sparse(obsm[name])), key=lambda name: name != "X_pca")


def _forms(handle: Handle, name: str, recorded: Choice | None, *, forced: bool) -> list[Embedding]:
    """Read one embedding: as it is recorded, if it is, and then with its width and metric left open."""
    points = read_points(handle, name)
    unknown = Embedding(name, points, forced=forced)
    if recorded is None or recorded.name != name:
        return [unknown]
    width = min(recorded.n_dims or points.shape[1], points.shape[1])
    return [Embedding(name, points, width, recorded.metric == "cosine"), unknown]


def _as_stored(handle: Handle, name: str) -> str:
    return name if name == "X" else embedding_key(handle.target, name) or name


def _has_x(handle: Handle) -> bool:
    return not handle.modalities and handle.target.n_vars > 0


def _is_loaded(handle: Handle, name: str) -> bool:
    """Test for what can be read unasked: any embedding, and an `X` that is in memory."""
    if name != "X" or not _has_x(handle) or handle.target.isbacked:
        return name != "X"
    return isinstance(handle.target.X, np.ndarray) or sp.issparse(handle.target.X)
