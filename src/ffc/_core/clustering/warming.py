"""Warming: patches are coarsened as the temperature rises. docs/method.md explains each step.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

import numpy as np

from ..graph.contraction import contract
from ..graph.labels import effective_count, intersect, label_groups, n_groups
from ..graph.loading import Graph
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
# At this strictness, patches have grown into fine clusters. Up to there the temperature doubles,
_FINE = 0.25
# and then it rises by this factor.
_STEP = 1.25
# The last strictness, times the fourth root of the number of fine clusters.
_LAST = 0.205
# So few patches are not worth contracting further.
_FEW_PATCHES = 2000
# Where one neighbourhood holds a cell in this many of a graph, even a true boundary leaks.
_CROWDED = 14


def warm(kindling: Kindling, work: Work) -> tuple[Array, float]:
    """Label the kindling's cells, and return the temperature that was reached."""
    graph = kindling.graph
    if not len(graph.indices):
        return np.arange(graph.n, dtype=np.uint32), 1.0

    work.report("growing clusters", 0.3)
    price = _PATCH_PRICE * np.sqrt(graph.n / patch_size(graph))
    patches = move_nodes(graph, kindling.patches, price, work, keep_alone=False)
    patches, patch_labels = _fine_clusters(graph, patches, work)

    work.report("growing clusters", 0.6)
    fine = move_nodes(graph, patch_labels[patches], _PRICE * _FINE, work, keep_alone=False)

    # The more fine clusters a graph falls into, the less each boundary means, and the hotter it
    # burns. A crowded graph burns cooler, and may stop short of the fine clusters.
    n_fine = effective_count(np.bincount(fine, graph.degree))
    crowding = max(_CROWDED * effective_neighbors(graph) / graph.n, 1) ** 0.5
    last = _LAST * crowding / n_fine**0.25

    pieces = intersect(fine, patches)
    piece_labels = _rise(
        contract(graph, pieces, work),
        label_groups(fine, pieces) if last < _FINE else None,
        first=_FINE / _STEP,
        last=last,
        factor=_STEP,
        work=work,
    )

    work.report("growing clusters", 0.8)
    labels = move_nodes(graph, piece_labels[pieces], _PRICE * last, work, keep_alone=False)
    return labels, float(graph.n / graph.degree.mean() ** 2 / last)


def _fine_clusters(graph: Graph, patches: Array, work: Work) -> tuple[Array, Array]:
    """Warm patches up to `_FINE`. Return each cell's patch, and each patch's fine cluster."""
    patch_graph = contract(graph, patches, work)
    strictness = max(_FIRST * np.cbrt(patch_graph.n), 2 * _FINE)

    # Many patches are first merged for good, which makes all later steps cheaper.
    while patch_graph.n > _FEW_PATCHES and strictness > 2 * _FINE:
        merged = _step(patch_graph, None, strictness, work, until_stable=False)
        patches = merged[patches]
        patch_graph = contract(patch_graph, merged, work)
        strictness /= 2

    return patches, _rise(patch_graph, None, first=strictness, last=_FINE, factor=2, work=work)


def _rise(
    graph: Graph, labels: Array | None, *, first: float, last: float, factor: float, work: Work
) -> Array:
    """Warm from about one strictness to another, by steps of a factor."""
    n_steps = int(np.log(first / last) / np.log(factor) + 1e-9)
    for step in range(n_steps, 0, -1):
        labels = _step(graph, labels, last * factor**step, work, until_stable=False)
    return _step(graph, labels, last, work, until_stable=True)


def _step(
    graph: Graph, labels: Array | None, strictness: float, work: Work, *, until_stable: bool
) -> Array:
    """Spread between the fires of `labels`, or between single nodes. Then move nodes."""
    fires = graph if labels is None else contract(graph, labels, work)
    while True:
        merged = spread(fires, strictness)
        labels = merged if labels is None else merged[labels]
        if not until_stable or n_groups(merged) == fires.n:
            return move_nodes(graph, labels, _PRICE * strictness, work)
        fires = contract(fires, merged, work)
