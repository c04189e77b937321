"""One warming run: from cool fires up a ladder of temperatures. docs/method.md explains each step.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

from functools import cached_property

import numpy as np

from .graph import Graph
from .groups import effective_count, intersect, lift, n_groups
from .jit import Array
from .kindle import Kindling, kindle, patch_size
from .patches import contract, spread
from .settle import LARGE, settle
from .work import Work

_PATCH_PRICE = 0.3  # Share of its degree that a cell pays to be in a patch of the usual size.
_FIRST = 0.08  # Strictness of the first spread, over the cube root of the number of patches.
_STANDS = 0.25  # Strictness at which patches have grown into stands.
_PRICE = 2.5  # Price of settling, over the strictness.
_STEP = 1.25  # Ratio of one temperature to the last, once there are stands.
_FEW = 2000  # A graph with this few nodes is not worth contracting further.


def is_kindled(graph: Graph, strictness: float) -> bool:
    """Say whether the clusters at this strictness are larger than patches, and can grow from them."""
    return bool(strictness <= max(_FIRST * np.cbrt(graph.n / patch_size(graph)), 3 * _STANDS))


def grow_cells(graph: Graph, strictness: float, work: Work) -> Array:
    """Label cells at a temperature too cool for kindling."""
    return _grow(graph, strictness, 4 * _FIRST, work)[0]


class Ladder:
    """Labels in the kindling's order of cells. Temperatures share all the work that they can."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._seed, self._work = graph, seed, work
        self._rungs: list[Array] = []

    @cached_property
    def kindling(self) -> Kindling:
        """The cool fires, and the graph renumbered by them."""
        return kindle(self._graph, self._seed, self._work)

    def n_stands(self) -> float:
        """Count the stands, giving tiny ones little weight."""
        _, graph, stands = self._stands
        return effective_count(np.bincount(stands, graph.degree))

    def draft(self, strictness: float) -> Array:
        """Label the cells, short of their last settling."""
        if strictness > _STANDS:
            return self._grow_patches(strictness)[0]
        pieces, graph, labels = self._stands
        for rung in range(int(np.log(_STANDS / strictness) / np.log(_STEP))):
            if rung == len(self._rungs):
                self._rungs.append(_warm(graph, labels, _STANDS / _STEP ** (rung + 1), self._work))
            labels = self._rungs[rung]
        return _warm(graph, labels, strictness, self._work, exhaust=True)[pieces]

    def finish(self, draft: Array, strictness: float) -> Array:
        """Settle the cells of a draft."""
        self._work.report("settling", 0.8)
        return self._settle_cells(draft, _PRICE * strictness, sweeps=8)

    @cached_property
    def _stands(self) -> tuple[Array, Graph, Array]:
        """Cut the stands into pieces. Return each cell's piece, the graph of pieces, and their stands."""
        stands, patches = self._grow_patches(_STANDS)
        pieces = intersect(stands, patches)
        self._work.report("spreading", 0.7)
        return pieces, contract(self.kindling.graph, pieces, self._work), lift(stands, pieces)

    def _grow_patches(self, strictness: float) -> tuple[Array, Array]:
        """Do as `_grow`, from the settled cool fires."""
        graph, _, patches = self.kindling
        self._work.report("settling", 0.3)
        patches = self._settle_cells(patches, _PATCH_PRICE * graph.n / patch_size(graph), sweeps=2, linear=True)
        self._work.report("spreading", 0.4)
        labels, finer = _grow(contract(graph, patches, self._work), strictness, _FIRST, self._work)
        self._work.report("settling", 0.6)
        return self._settle_cells(labels[patches], _PRICE * strictness, sweeps=3), finer[patches]

    def _settle_cells(self, labels: Array, price: float, *, sweeps: int, linear: bool = False) -> Array:
        graph = self.kindling.graph
        if len(graph.indices) >= LARGE:  # Few of its cells lie on a boundary, and one sweep does most.
            sweeps = max(sweeps // 4, 1)
        return settle(graph, labels, price, self._work, sweeps=sweeps, linear=linear, keep_alone=False)


def _grow(graph: Graph, strictness: float, first: float, work: Work) -> tuple[Array, Array]:
    """Double the temperature up to `strictness`. Return each node's fire, and a finer group of it."""
    levels: list[tuple[Graph, Array]] = []
    n_rungs = int(np.log2(max(first * np.cbrt(graph.n) / strictness, 2)))
    labels = _warm(graph, None, strictness * 2**n_rungs, work)
    for rung in reversed(range(n_rungs)):
        start: Array | None = labels
        if graph.n > max(_FEW, 2 * n_groups(labels)):
            levels.append((graph, labels))
            graph, start = contract(graph, labels, work), None
        labels = _warm(graph, start, strictness * 2**rung, work, exhaust=rung == 0)

    finer = np.arange(graph.n, dtype=np.uint32)
    for graph, parents in reversed(levels):
        labels, finer = settle(graph, labels[parents], _PRICE * strictness, work, sweeps=3), finer[parents]
    return labels, finer


def _warm(graph: Graph, labels: Array | None, strictness: float, work: Work, *, exhaust: bool = False) -> Array:
    """Spread between the fires of `labels` (or single nodes), once or until none ignites. Then settle."""
    fires = graph if labels is None else contract(graph, labels, work)
    while True:
        merged = spread(fires, strictness)
        labels = merged if labels is None else merged[labels]
        if not exhaust or n_groups(merged) == fires.n:
            break
        if fires is graph or len(fires.indices) < len(graph.indices) / 2:
            fires = contract(fires, merged, work)
        else:  # Never hold two graphs of nearly full size.
            del fires
            fires = contract(graph, labels, work)
    del fires
    return settle(graph, labels, _PRICE * strictness, work, sweeps=5)
