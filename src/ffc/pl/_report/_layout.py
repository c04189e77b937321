"""The places of the drawn cells: a layout that the data have, or else a UMAP of our own."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._data.call import Selection
from ..._data.embedding import pca_key, read_embedding, read_points
from ..._data.graph import GraphArguments
from ..._data.handle import Handle
from ..._data.inputs import Choice, Origin, embedding_behind, find_inputs
from ..._data.layout import lay_out_graph
from ..._graph.embedding import Embedding
from ..._graph.labels import sample_cells
from ..._graph.layout import place_among, umap_layout
from ..._graph.search import Index
from ..._graph.weights import N_NEIGHBORS, adaptive_graph, vote_weights
from ..._runtime.arguments import choose_rng, draw_seed
from ..._runtime.kernel import Array
from ..._runtime.threads import Work

# So many cells are drawn, and so many of those are laid out, beside what small clusters add.
_DRAWN = 30_000
_LAID_OUT = 4000
# With this many cells, a cluster holds the neighbours of its own.
_LEAST_LAID_OUT = 30


class Layout(NamedTuple):
    """The cells to draw, in rising order, and their places."""

    name: str  # Empty if there is none.
    cells: Array
    points: Array
    notes: list[str]


def lay_out(handle: Handle, key: str, basis: str | None, work: Work) -> Layout:
    """Take the embedding that is named, or a UMAP or t-SNE, or else compute a UMAP."""
    clusters = handle.labels(key).codes.astype(np.int64)
    if basis is not None:
        points = read_embedding(handle, basis)
        if points.shape[1] < 2:
            raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
        return _from_points(basis, points, clusters)

    for name in ("umap", "tsne"):
        with suppress(KeyError, ValueError):
            points = read_embedding(handle, name)
            if points.shape[1] >= 2:
                return _from_points(name, points, clusters)

    embedding = _embedding_of(handle, key)
    is_tiny = len(clusters) <= N_NEIGHBORS + 1
    if embedding is not None and (embedding.points.shape[1] == 2 or is_tiny):
        return _from_points(embedding.name, embedding.points, clusters)
    if not is_tiny and len(clusters) <= _DRAWN:
        with suppress(KeyError, ValueError):  # There is no graph.
            return _from_graph(handle, key, work)
    if embedding is None:
        nowhere = np.empty((0, 2))
        return Layout(
            "", np.arange(0), nowhere, ["The data have no embedding, so no cells are drawn."]
        )
    return work.run(_new_umap, embedding, clusters, work)


def _drawn_cells(points: Array, clusters: Array) -> Array:
    placed = np.flatnonzero(np.isfinite(points[:, :2]).all(axis=1))
    return placed[sample_cells(len(placed), [clusters[placed]], _DRAWN)]


def _from_points(name: str, points: Array, clusters: Array) -> Layout:
    cells = _drawn_cells(points, clusters)
    return Layout(name.rpartition(":")[2].removeprefix("X_").upper(), cells, points[cells, :2], [])


def _embedding_of(handle: Handle, key: str) -> Embedding | None:
    """Read the embedding that the clusters came from, or else the PCA."""
    choices = [embedding_behind(handle, key)]
    choices += [Choice(name) for name in [pca_key(handle.target)] if name]
    for choice in filter(None, choices):
        with suppress(KeyError, ValueError):
            read = read_points if choice.name == "X" else read_embedding
            points = read(handle, choice.name)[:, : choice.n_dims]
            if points.shape[1] >= 2:
                return Embedding(choice.name, points, cosine=choice.metric == "cosine")
    return None


def _new_umap(embedding: Embedding, clusters: Array, work: Work) -> Layout:
    """Lay out a sample that holds every cluster, and place the rest by their neighbours."""
    cells = _drawn_cells(embedding.points, clusters)
    points = np.nan_to_num(embedding.coordinates(cells))
    sample = sample_cells(len(cells), [clusters[cells]], _LAID_OUT, least=_LEAST_LAID_OUT)

    index = Index(points[sample], work.quietly())
    graph = adaptive_graph(index.nearest_others(N_NEIGHBORS), work.quietly(), umap=True)
    sample_places = umap_layout(graph, points[sample], work)
    note = f"The data have no UMAP, so one was computed for this page, from {embedding.name}."
    if len(sample) == len(cells):
        return Layout("UMAP", cells, sample_places, [note])

    weights = vote_weights(index.nearest(points, N_NEIGHBORS), len(sample))
    places, _ = place_among(
        sample_places, weights, clusters=clusters[cells], drawn_clusters=clusters[cells[sample]]
    )
    places[sample] = sample_places
    note += f" It laid out {len(sample):,} cells, and placed the rest by their neighbours."
    note += " To have one map here and in figures, run ffc.tl.umap first."
    return Layout("UMAP", cells, places, [note])


def _from_graph(handle: Handle, key: str, work: Work) -> Layout:
    """Draw the map that `ffc.tl.umap` would store."""
    inputs = find_inputs(handle, GraphArguments(), Origin.of_labels(handle, key))
    cells = Selection.kept(handle, inputs.graph)
    places = work.run(lay_out_graph, inputs, cells, draw_seed(choose_rng(0, None)), work)
    note = "The data have no UMAP, so one was computed for this page. ffc.tl.umap stores it."
    return Layout("UMAP", np.flatnonzero(cells.mask), places, [note])
