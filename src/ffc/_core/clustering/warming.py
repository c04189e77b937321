"""Warming: patches are coarsened as the temperature rises. docs/method.md explains each step.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

import numpy as np
import scipy.sparse as sp

from ..graph.contraction import contract
from ..graph.labels import intersect, label_groups
from ..graph.loading import Graph
from ..graph.parts import FEW_DIMENSIONS, as_matrix, clustering_coefficient
from ..runtime.compiling import Array
from ..runtime.work import Work
from .kindling import Kindling, effective_neighbors, patch_size
from .local_moves import move_nodes
from .spreading import spread

# The share of its degree that a cell pays to be in a patch of the usual size.
_PATCH_PRICE = 0.3
# The price of any later local move, over the strictness.
_PRICE = 2.5
# The first strictness, over the cube root of the number of patches.
_FIRST = 0.08
# The temperature doubles until so few fires are left, or up to this strictness.
_FEW_FIRES = 2000
_FINE = 0.25
# Then it rises by this factor,
_STEP = 1.25
# to this strictness, unless the fire runs away before.
_LAST = 0.06
# Cutting one population of noise reaches under this modularity, over the root of the neighbours.
_NOISE = 1.45
# A fire has run away once it has lost this share of the modularity that it had above noise.
_RUNAWAY = 0.1
# A fire that gives more than this share of its weight to others is no cluster.
_DUST = 0.5
# Over this modularity a graph is clean, and an embedding shows where a fire went too far.
_CLEAN = 0.8
# In up to about seven dimensions a graph has no hubs (Radovanović et al. 2010): its degrees vary
# by under this share. Cosine distances give that too, but close few triangles.
_EVEN_DEGREES = 0.27


def warm(kindling: Kindling, work: Work, *, has_embedding: bool) -> tuple[Array, float]:
    """Label the kindling's cells, and return the temperature that was reached.

    If the graph `has_embedding`, the second look can both join and open the clusters afterwards.
    """
    graph = kindling.graph
    if not len(graph.indices):
        return np.arange(graph.n, dtype=np.uint32), 1.0

    work.report("growing clusters", 0.3)
    price = _PATCH_PRICE * np.sqrt(graph.n / patch_size(graph))
    patches = move_nodes(graph, kindling.patches, price, work, keep_alone=False)
    patches, patch_labels, strictness = _fine_clusters(graph, patches, work)

    work.report("growing clusters", 0.6)
    fine = move_nodes(graph, patch_labels[patches], _PRICE * strictness, work, keep_alone=False)
    pieces = intersect(fine, patches)
    noisy = _noisy_range(graph, has_embedding=has_embedding)
    piece_graph = contract(graph, pieces, work)
    piece_labels = label_groups(fine, pieces)
    piece_labels, strictness = _last_clusters(piece_graph, piece_labels, strictness, noisy, work)

    work.report("growing clusters", 0.8)
    labels = move_nodes(graph, piece_labels[pieces], _PRICE * strictness, work, keep_alone=False)
    return labels, float(graph.n / graph.degree.mean() ** 2 / strictness)


def _fine_clusters(graph: Graph, patches: Array, work: Work) -> tuple[Array, Array, float]:
    """Double the temperature while the fires are many, but not past `_FINE`.

    Return each cell's patch, each patch's fine cluster, and the strictness that was reached.
    """
    fires = contract(graph, patches, work)
    strictness = max(_FIRST * float(np.cbrt(fires.n)), _FINE)
    while True:
        alone = np.arange(fires.n, dtype=np.uint32)
        labels, fires = _step(fires, alone, fires, strictness, work)
        if fires.n <= _FEW_FIRES or strictness == _FINE:
            return patches, labels, strictness
        # These merges are for good, which makes all later steps cheaper.
        patches = labels[patches]
        strictness = max(strictness / 2, _FINE)


def _last_clusters(
    graph: Graph, labels: Array, strictness: float, noisy: tuple[float, float], work: Work
) -> tuple[Array, float]:
    """Warm fine clusters to `_LAST` until no more merge, or to the step before the fire runs away.

    Between noisy types even true boundaries leak, and a hot fire crosses them all. That shows as a
    fall of modularity. It counts only if the best modularity was in the `noisy` range. Each round
    of merging is judged by itself, since a large graph is still dust when `_LAST` is reached.
    """
    noise, clean = noisy
    fires = contract(graph, labels, work)
    best = _modularity(fires)
    while True:
        hotter = max(strictness / _STEP, _LAST)
        merged, merged_fires = _step(graph, labels, fires, hotter, work)
        modularity = _modularity(merged_fires)
        best = max(best, modularity)
        if noise < best < clean and best - modularity > _RUNAWAY * (best - noise):
            return _without_dust(graph, labels, fires, strictness, work), strictness
        if hotter == _LAST and merged_fires.n == fires.n:
            return merged, hotter
        labels, fires, strictness = merged, merged_fires, hotter


def _without_dust(
    graph: Graph, labels: Array, fires: Graph, strictness: float, work: Work
) -> Array:
    """Join each fire that leaks most of its weight to the one that it has most contact with.

    In a large, noisy graph the fire runs away while many cells are still in such specks. Contact
    favours no large fire, so the specks of one type find each other.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import

    while True:
        weights = as_matrix(fires)
        leaked = weights.sum(axis=1).A1
        dust = np.flatnonzero(leaked > _DUST * fires.degree)
        if not len(dust):
            return labels

        contact = weights[dust].multiply(1 / fires.degree)
        partners = contact.argmax(axis=1).A1
        links = sp.csr_matrix((np.ones(len(dust)), (dust, partners)), weights.shape)
        _, merged = connected_components(links, directed=False)
        labels = move_nodes(graph, merged.astype(np.uint32)[labels], _PRICE * strictness, work)
        fires = contract(graph, labels, work)


def _noisy_range(graph: Graph, *, has_embedding: bool) -> tuple[float, float]:
    """Give the modularities between which a graph may hold noisy types."""
    noise = _NOISE / np.sqrt(effective_neighbors(graph))
    if has_embedding:
        return noise, _CLEAN

    # In few dimensions any slicing of one population has a high modularity, and would stay.
    has_even_degrees = graph.degree.std() < _EVEN_DEGREES * graph.degree.mean()
    if has_even_degrees and clustering_coefficient(graph) > FEW_DIMENSIONS:
        return 1.0, 1.0
    return noise, 1.0


def _modularity(fires: Graph) -> float:
    """Measure the share of weight within fires, less what a random graph would give."""
    total_degree = fires.degree.sum()
    leak = fires.weights.sum(dtype=np.float64) / total_degree
    return float(1 - leak - np.square(fires.degree / total_degree).sum())


def _step(
    graph: Graph, labels: Array, fires: Graph, strictness: float, work: Work
) -> tuple[Array, Graph]:
    """Spread between the `fires` of `labels`, and move nodes. Return the new labels and fires."""
    merged = spread(fires, strictness, work)
    labels = move_nodes(graph, merged[labels], _PRICE * strictness, work)
    return labels, contract(graph, labels, work)
