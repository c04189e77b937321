"""Warming: patches are coarsened as the temperature rises. docs/method.md explains each step.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

import numpy as np

from ..graph.contraction import contract
from ..graph.labels import effective_count, intersect, lift, n_groups
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .kindling import Kindling, effective_neighbors, patch_size
from .local_moves import move_nodes
from .spreading import spread

_PATCH_PRICE = 0.3  # Share of its degree that a cell pays to be in a patch of the usual size.
_FIRST = 0.08  # The first strictness, over the cube root of the number of patches.
_FINE = 0.25  # Strictness at which patches have grown into fine clusters. Up to there the temperature doubles,
_STEP = 1.25  # and then it rises by this factor.
_FEW = 2000  # Patches. So few are not worth contracting further.
_AUTO = 0.205  # The last strictness, times the fourth root of the number of fine clusters.
_CROWDED = 14  # Where one neighbourhood holds a cell in this many of a graph, even a true boundary leaks.
_PRICE = 2.5  # Price of a local move, over the strictness.


def warm(kindling: Kindling, work: Work) -> tuple[Array, float]:
    """Label the kindling's cells, and return the temperature that was reached.

    The more fine clusters a graph falls into, the less each boundary means, and the hotter it burns.
    """
    graph = kindling.graph
    if not len(graph.indices):
        return np.arange(graph.n, dtype=np.uint32), 1.0
    work.report("growing clusters", 0.3)
    price = _PATCH_PRICE * np.sqrt(graph.n / patch_size(graph))
    patches = move_nodes(graph, kindling.patches, price, work, keep_alone=False)
    coarse = contract(graph, patches, work)
    crowding = max(_CROWDED * effective_neighbors(graph) / graph.n, 1) ** 0.5
    first = max(_FIRST * np.cbrt(coarse.n), 2 * _FINE)
    while coarse.n > _FEW and first > 2 * _FINE:  # Many patches are first made fewer, for the later steps' sake.
        groups = _step(coarse, None, first, work, exhaust=False)
        patches, coarse, first = groups[patches], contract(coarse, groups, work), first / 2
    labels = _rise(coarse, None, first, _FINE, 2, work)

    work.report("growing clusters", 0.6)
    labels = move_nodes(graph, labels[patches], _PRICE * _FINE, work, keep_alone=False)
    last = _AUTO * crowding / effective_count(np.bincount(labels, graph.degree)) ** 0.25
    pieces = intersect(labels, patches)
    start = lift(labels, pieces) if last < _FINE else None  # A crowded graph stops short of the fine clusters.
    labels = _rise(contract(graph, pieces, work), start, _FINE / _STEP, last, _STEP, work)
    work.report("growing clusters", 0.8)
    labels = move_nodes(graph, labels[pieces], _PRICE * last, work, keep_alone=False)
    return labels, float(graph.n / graph.degree.mean() ** 2 / last)


def _rise(graph: Graph, labels: Array | None, first: float, last: float, factor: float, work: Work) -> Array:
    """Warm from about one strictness to another, by steps of a factor."""
    for step in range(int(np.log(first / last) / np.log(factor) + 1e-9), 0, -1):
        labels = _step(graph, labels, last * factor**step, work, exhaust=False)
    return _step(graph, labels, last, work, exhaust=True)


def _step(graph: Graph, labels: Array | None, strictness: float, work: Work, *, exhaust: bool) -> Array:
    """Spread between the fires of `labels` (or single nodes), once or until none ignites. Then move nodes."""
    fires = graph if labels is None else contract(graph, labels, work)
    while True:
        merged = spread(fires, strictness)
        labels = merged if labels is None else merged[labels]
        if not exhaust or n_groups(merged) == fires.n:
            return move_nodes(graph, labels, _PRICE * strictness, work)
        fires = contract(fires, merged, work)
