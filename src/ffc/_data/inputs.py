"""The one finder of embeddings: for a new graph, an existing graph, or a stored result."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._genes.values import are_counts
from .._graph.embedding import MOST_AXES, Embedding
from .._runtime.arguments import is_whole
from .._runtime.kernel import Array
from .._runtime.messages import setting
from .embedding import (
    are_positions,
    as_points,
    embedding_key,
    in_memory,
    is_wide_sparse,
    pca_key,
    principal_axes,
    read_embedding,
)
from .graph import FoundGraph
from .handle import Handle

# Layouts invent gaps, and the rest are our own results.
_NO_CANDIDATE = re.compile(
    r"umap|t-?sne|draw_graph|phate|spatial|_(posterior|origin|tree|mnn|markers)$", re.IGNORECASE
)

_SAMPLED_CELLS = 300
# Whole numbers up to this are flags or genotypes, and no counts.
_MOST_OF_A_FLAG = 2


class Choice(NamedTuple):
    """An embedding by name, and how it was used."""

    name: str
    n_dims: int | None = None  # `None` for all of them.
    metric: str | None = None
    forced: bool = False  # The user named it, though it does not explain the graph.


def read_points(handle: Handle, name: str, cells: Array | None = None) -> Array:
    """Read `X` or an embedding, anywhere in a MuData. A wide, sparse `X` gives its PCs."""
    rows = slice(None) if cells is None else cells
    if name != "X":
        return as_points(read_embedding(handle, name)[rows], f"obsm[{name!r}]")
    if not _has_x(handle):
        raise ValueError(
            f"{handle.spelling} has no X. Name one of {list(handle.target.obsm)} as use_rep."
        )

    matrix = in_memory(handle.target.X)
    if cells is not None:
        matrix = matrix[cells]
    if not is_wide_sparse(matrix):
        return as_points(matrix, "X")
    if not np.isfinite(matrix.data).all():
        raise ValueError("X has NaN or infinite values.")
    return matrix @ principal_axes(matrix).T


def for_new_graph(
    handle: Handle, use_rep: str | None, n_pcs: int | None, cells: Array | None
) -> tuple[str, Array, list[str]]:
    """Choose what a graph is to be built on, and return its name, its points and any cautions.

    That is scanpy's choice, except that `n_pcs` or a PCA of ours wins even over a narrow `X`.
    """
    pca = pca_key(handle.target)
    if use_rep:
        name: str | None = use_rep
    elif pca and (n_pcs or (n_pcs is None and _has_our_pca(handle))):
        name = pca
    else:
        name = _scanpys_default(handle, n_pcs)
    if name is None or (name == "X" and not _has_x(handle)):
        raise _no_embedding(handle)

    name = _as_stored(handle, name)
    points = read_points(handle, name, cells)
    if name == "X":
        return name, points, _cautions_on_x(handle, points, n_pcs)
    if n_pcs and n_pcs > points.shape[1]:
        raise ValueError(f"n_pcs is {n_pcs}, but {name!r} has {points.shape[1]} dimensions.")
    return name, points[:, : n_pcs or None], counts_cautions(points, name)


def _has_our_pca(handle: Handle) -> bool:
    record = handle.target.uns.get("pca")
    return isinstance(record, Mapping) and "format_version" in record


def _no_embedding(handle: Handle) -> ValueError:
    present = list(handle.target.obsm)
    if _has_x(handle):
        present.insert(0, "X")
    message = (
        f"There is no PCA to build a graph on. Run ffc.pp.pca({handle.spelling}), "
        f"or name an embedding with use_rep= (--use-rep): {present}."
    )
    if handle.modalities:
        message += f" Or name a modality with mod= (--mod): {list(handle.modalities)}."
    return ValueError(message)


def _cautions_on_x(handle: Handle, points: Array, n_pcs: int | None) -> list[str]:
    cautions = []
    if n_pcs:
        cautions.append(
            f"The graph is on all of X, so n_pcs={n_pcs} was not used. Run ffc.pp.pca first."
        )
    was_reduced = points.shape[1] < handle.target.n_vars
    if was_reduced:
        cautions.append(
            f"X is sparse and wide, so the graph is on its first {MOST_AXES} principal axes. "
            "To choose the genes and the number of axes, run ffc.pp.pca first."
        )
    return cautions + counts_cautions(handle.target.X if was_reduced else points, "X")


def counts_cautions(points: Any, name: str) -> list[str]:
    """Warn of counts, in which distances mostly measure sequencing depth."""
    sample = as_points(points[:: points.shape[0] // _SAMPLED_CELLS + 1], name)
    if are_positions(name, sample) or sample.max() <= _MOST_OF_A_FLAG or not are_counts(sample):
        return []
    return [
        f"{name!r} looks like raw counts, whose clusters follow depth more than type. "
        "Run ffc.pp.pca on the counts, and build the graph on that."
    ]


def graph_entries(handle: Handle, name: str, use_rep: str | None) -> dict[str, str]:
    """Say in a graph's parameters what it was built on."""
    # scanpy records no `use_rep` for its default PCA, and `sc.tl.ingest` projects genes only then.
    # It does not normalise them, so it must not project onto ours.
    if use_rep is None and name == "X_pca" and not _has_our_pca(handle):
        return {"built_on": name}
    return {"built_on": name, "use_rep": name}


def last_used(
    handle: Handle, graph: FoundGraph, stored: Choice | bool | None = None
) -> Choice | None:
    """Return the choice of a `stored` result, or else that in the graph's record."""
    recorded = _recorded_choice(handle, graph)
    if not isinstance(stored, Choice):
        return recorded
    # Formats 1 and 2 stored only the name. The graph's record may know the rest.
    if stored.n_dims is None and recorded is not None and recorded.name == stored.name:
        return recorded
    return stored


def candidates(
    handle: Handle,
    graph: FoundGraph,
    *,
    use_rep: str | bool | None = None,
    stored: Choice | bool | None = None,
) -> Iterator[Embedding]:
    """List the embeddings that may explain a graph. Each is read only when its turn comes.

    `use_rep` is the user's word, and `stored` is an earlier result's. Either is `False` for the
    graph alone.
    """
    if not (use_rep is None or use_rep is False or isinstance(use_rep, str)):
        raise TypeError(f"use_rep must name an embedding, or be None or False, not {use_rep!r}.")
    if use_rep is False or (use_rep is None and stored is False):
        return iter(())
    if use_rep == "X" and _has_x(handle) and not _is_loaded(handle, "X"):
        raise ValueError("use_rep='X' needs an X in memory. Name a PCA.")

    if use_rep is not None:
        name = _as_stored(handle, use_rep)
        return iter(_variants(handle, graph, name, last_used(handle, graph), forced=True))

    if isinstance(stored, Choice) and _is_loaded(handle, stored.name):
        with suppress(KeyError, ValueError):  # It has been removed since.
            choice = last_used(handle, graph, stored)
            variants = _variants(handle, graph, stored.name, choice, forced=stored.forced)
            if stored.forced:
                return iter(variants)
            return chain(variants[:1], _plausible(handle, graph))
    return _plausible(handle, graph)


def choice_of(embedding: Embedding | None) -> Choice | bool:
    """Put what a tool used in the form in which the next one asks for it."""
    if embedding is None:
        return False
    metric = "cosine" if embedding.cosine else "euclidean"
    return Choice(embedding.name, embedding.n_dims, metric, embedding.forced)


def describe(embedding: Embedding | None) -> str:
    """Say what was used, for the log."""
    if embedding is None:
        return "the graph alone"
    text = f"{embedding.n_dims} dimensions of {embedding.name!r}"
    return f"{text}, by angle" if embedding.cosine else text


def _recorded_choice(handle: Handle, graph: FoundGraph) -> Choice | None:
    """Read what the graph's record says that it was built on."""
    name = graph.param("use_rep")
    n_pcs = graph.param("n_pcs")
    metric = graph.param("metric")
    if name is None and graph.neighbors:
        name = graph.param("built_on")
        if not name and not handle.modalities:
            name = _scanpys_default(handle, n_pcs)
    if not isinstance(name, str):
        return None

    has_width = name != "X" and is_whole(n_pcs) and n_pcs > 0
    return Choice(
        name,
        n_dims=int(n_pcs) if has_width else None,
        metric=metric if isinstance(metric, str) else None,
    )


def _scanpys_default(handle: Handle, n_pcs: Any) -> str | None:
    is_narrow = _has_x(handle) and handle.target.n_vars <= setting("N_PCS", 50)
    return "X" if is_narrow or n_pcs == 0 else pca_key(handle.target)


def _plausible(handle: Handle, graph: FoundGraph) -> Iterator[Embedding]:
    """Yield the recorded embedding, and then all others that could be one."""
    if graph.param("bbknn") is not None:  # It records the PCA, whose batches it is there to hide.
        return
    recorded = last_used(handle, graph)
    names = [] if recorded is None else [recorded.name]
    # A MuData keeps a mask in `obsm` under the name of each modality.
    names += [name for name in _embeddings_in(handle.target.obsm) if name not in handle.modalities]
    for mod, modality in handle.modalities.items():
        names += [f"{mod}:{name}" for name in _embeddings_in(modality.obsm)]

    for name in dict.fromkeys(names):
        if _is_loaded(handle, name):
            with suppress(KeyError, ValueError):  # Gone, not numbers, or not for every cell.
                yield from _variants(handle, graph, name, recorded, forced=False)


def _embeddings_in(obsm: Mapping[str, Any]) -> list[str]:
    """List the plausible entries, the PCA first. A wide, sparse one holds genes or peaks."""
    names = [
        name
        for name, points in obsm.items()
        if not (_NO_CANDIDATE.search(name) or is_wide_sparse(points) or are_positions(name, points))
    ]
    return sorted(names, key=lambda name: name != "X_pca")


def _variants(
    handle: Handle, graph: FoundGraph, name: str, recorded: Choice | None, *, forced: bool
) -> list[Embedding]:
    """Read one embedding: as it is recorded, if it is, and then with width and metric left open."""
    points = _read_for_graph(handle, graph, name)
    open_variant = Embedding(name, points, forced=forced)
    if recorded is None or recorded.name != name:
        return [open_variant]

    n_dims = min(recorded.n_dims or points.shape[1], points.shape[1])
    as_recorded = Embedding(name, points, n_dims, cosine=recorded.metric == "cosine")
    return [as_recorded, open_variant]


def _read_for_graph(handle: Handle, graph: FoundGraph, name: str) -> Array:
    """Read an embedding. Cells that were left out of the graph need no place in it."""
    if name == "X":
        return read_points(handle, name)
    points = read_embedding(handle, name)
    has_no_place = np.isnan(points[:, 0])
    if has_no_place.any() and not sp.csr_matrix(graph.matrix)[has_no_place].nnz:
        points = np.where(has_no_place[:, None], 0, points)
    return as_points(points, f"obsm[{name!r}]")


def _as_stored(handle: Handle, name: str) -> str:
    """Spell an embedding as `obsm` does."""
    if name == "X":
        return name
    return embedding_key(handle.target, name) or name


def _has_x(handle: Handle) -> bool:
    return not handle.modalities and handle.target.n_vars > 0


def _is_loaded(handle: Handle, name: str) -> bool:
    """Test for what can be read unasked: any embedding, and an `X` that is in memory."""
    if name != "X":
        return True
    if not _has_x(handle) or handle.target.isbacked:
        return False
    return isinstance(handle.target.X, np.ndarray) or sp.issparse(handle.target.X)
