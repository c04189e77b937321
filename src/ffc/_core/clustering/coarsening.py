"""One warming run: patches are coarsened as the temperature rises. docs/method.md explains each step.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

from functools import cached_property

import numpy as np

from ..graph.contraction import contract
from ..graph.labels import effective_count, intersect, lift, n_groups
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .kindling import Kindling, kindle, patch_size
from .local_moves import LARGE, move_nodes
from .spreading import spread

_PATCH_PRICE = 0.3  # Share of its degree that a cell pays to be in a patch of the usual size.
_FIRST = 0.08  # Strictness of the first spread, over the cube root of the number of patches.
_FINE = 0.25  # Strictness at which patches have grown into fine clusters.
_PRICE = 2.5  # Price of a local move, over the strictness.
_STEP = 1.25  # Ratio of one temperature to the last, once there are fine clusters.
_FEW = 2000  # A graph with this few nodes is not worth contracting further.
_COOLEST = 3 * _FINE  # Patches serve up to this strictness at least, however few they are.
_FIRST_OF_CELLS = 4 * _FIRST  # Single cells start cooler than patches, as one edge says less than many.
# Sweeps of local moves. Most gain comes early, so only the moves that nothing follows get many.
_PATCH_SWEEPS, _LEVEL_SWEEPS, _SPREAD_SWEEPS, _LAST_SWEEPS = 2, 3, 5, 8
_FEWER_IF_LARGE = 4  # Few cells of a large graph lie on a boundary, and one sweep does most.


def is_kindled(graph: Graph, strictness: float) -> bool:
    """Say whether the clusters at this strictness are larger than patches, and can grow from them."""
    return bool(strictness <= max(_FIRST * np.cbrt(graph.n / patch_size(graph)), _COOLEST))


def grow_cells(graph: Graph, strictness: float, work: Work) -> Array:
    """Label cells at a temperature too cool for kindling."""
    return _grow(graph, strictness, _FIRST_OF_CELLS, work)[0]


class Coarsening:
    """Labels in the kindling's order of cells. Temperatures share all the work that they can."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self._graph, self._seed, self._work = graph, seed, work
        self._steps: list[Array] = []

    @cached_property
    def kindling(self) -> Kindling:
        """The cool fires, and the graph renumbered by them."""
        return kindle(self._graph, self._seed, self._work)

    def n_fine(self) -> float:
        """Count the fine clusters, giving tiny ones little weight."""
        _, graph, fine = self._fine
        return effective_count(np.bincount(fine, graph.degree))

    def draft(self, strictness: float) -> Array:
        """Label the cells, short of their last local moves."""
        if strictness > _FINE:
            return self._grow_patches(strictness)[0]
        pieces, graph, labels = self._fine
        for step in range(int(np.log(_FINE / strictness) / np.log(_STEP))):
            if step == len(self._steps):
                self._steps.append(_warm(graph, labels, _FINE / _STEP ** (step + 1), self._work))
            labels = self._steps[step]
        return _warm(graph, labels, strictness, self._work, exhaust=True)[pieces]

    def finish(self, draft: Array, strictness: float) -> Array:
        """Give the cells of a draft their last local moves."""
        self._work.report("growing clusters", 0.8)
        return self._move_cells(draft, _PRICE * strictness, sweeps=_LAST_SWEEPS)

    @cached_property
    def _fine(self) -> tuple[Array, Graph, Array]:
        """Cut the fine clusters into pieces. Return each cell's piece, the graph of pieces, and their clusters."""
        fine, patches = self._grow_patches(_FINE)
        pieces = intersect(fine, patches)
        self._work.report("growing clusters", 0.7)
        return pieces, contract(self.kindling.graph, pieces, self._work), lift(fine, pieces)

    def _grow_patches(self, strictness: float) -> tuple[Array, Array]:
        """Do as `_grow`, from the cool fires."""
        graph, _, patches = self.kindling
        self._work.report("growing clusters", 0.3)
        patches = self._move_cells(
            patches, _PATCH_PRICE * graph.n / patch_size(graph), sweeps=_PATCH_SWEEPS, linear=True
        )
        self._work.report("growing clusters", 0.4)
        labels, finer = _grow(contract(graph, patches, self._work), strictness, _FIRST, self._work)
        self._work.report("growing clusters", 0.6)
        return self._move_cells(labels[patches], _PRICE * strictness, sweeps=_LEVEL_SWEEPS), finer[patches]

    def _move_cells(self, labels: Array, price: float, *, sweeps: int, linear: bool = False) -> Array:
        graph = self.kindling.graph
        if len(graph.indices) >= LARGE:
            sweeps = max(sweeps // _FEWER_IF_LARGE, 1)
        return move_nodes(graph, labels, price, self._work, sweeps=sweeps, linear=linear, keep_alone=False)


def _grow(graph: Graph, strictness: float, first: float, work: Work) -> tuple[Array, Array]:
    """Double the temperature up to `strictness`. Return each node's fire, and a finer group of it."""
    levels: list[tuple[Graph, Array]] = []
    n_steps = int(np.log2(max(first * np.cbrt(graph.n) / strictness, 2)))
    labels = _warm(graph, None, strictness * 2**n_steps, work)
    for step in reversed(range(n_steps)):
        start: Array | None = labels
        if graph.n > max(_FEW, 2 * n_groups(labels)):
            levels.append((graph, labels))
            graph, start = contract(graph, labels, work), None
        labels = _warm(graph, start, strictness * 2**step, work, exhaust=step == 0)

    finer = np.arange(graph.n, dtype=np.uint32)
    for graph, parents in reversed(levels):
        labels, finer = (
            move_nodes(graph, labels[parents], _PRICE * strictness, work, sweeps=_LEVEL_SWEEPS),
            finer[parents],
        )
    return labels, finer


def _warm(graph: Graph, labels: Array | None, strictness: float, work: Work, *, exhaust: bool = False) -> Array:
    """Spread between the fires of `labels` (or single nodes), once or until none ignites. Then move nodes."""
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
    return move_nodes(graph, labels, _PRICE * strictness, work, sweeps=_SPREAD_SWEEPS)
