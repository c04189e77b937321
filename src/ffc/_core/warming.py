"""`flavor="warming"`: start cool and warm up. docs/method.md explains each step.

Inside this file a temperature c is held as its *strictness*, `n / (c * D²)` for mean degree D,
which depends on neither the number of cells nor the scale of the weights.
"""

from functools import cached_property

import numpy as np

from .fire import Burnt, replay
from .graph import Graph
from .groups import effective_count, intersect, largest_first, lift, n_groups
from .jit import Array
from .kindle import Kindling, kindle, patch_size
from .patches import contract, spread
from .posterior import Confidence, warming_confidence
from .settle import LARGE, settle
from .work import Work

_PATCH_PRICE = 0.3  # Share of its degree that a cell pays to be in a patch of that size.
_FIRST = 0.08  # Strictness of the first spread, over the cube root of the number of patches.
_STANDS = 0.25  # Strictness at which patches have grown into stands.
_AUTO = 0.205  # Automatic strictness, times the fourth root of the effective number of stands.
_PRICE = 2.5  # Price of settling, over the strictness.
_STEP = 1.25  # Ratio of one temperature to the last, once there are stands.
_FEW = 2000  # A graph with this few nodes is not worth contracting further.
_HOTTEST = 1e-9  # Any lower strictness is taken as this one, which bounds the number of rungs.


class Warming:
    """Labels of one graph at any temperature. Temperatures share all the work that they can."""

    def __init__(self, graph: Graph, seed: int, work: Work) -> None:
        self.graph, self._seed, self.work = graph, seed, work
        self._unit = graph.n / (float(graph.degree.mean()) or 1.0) ** 2
        self._rungs: list[Array] = []

    @cached_property
    def kindling(self) -> Kindling:
        """The cool fires, and the graph renumbered by them."""
        return kindle(self.graph, self._seed, self.work)

    def auto_temperature(self) -> float:
        """Choose a temperature: the more stands a graph falls into, the less each boundary means."""
        if not len(self.graph.indices):
            return 1.0
        _, graph, stands = self._stands
        return self._unit * effective_count(np.bincount(stands, graph.degree)) ** 0.25 / _AUTO

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        labels, renumbered = self._labels(temperature)
        return self.kindling.restore(labels) if renumbered else labels

    def burn(self, temperature: float) -> Burnt:
        """Label the cells, and trace a fire through each cluster."""
        labels, renumbered = self._labels(temperature)
        self.work.report("tracing", 0.9)
        if not renumbered:
            return replay(self.graph, labels, temperature, self.work)
        return Burnt(*map(self.kindling.restore, replay(self.kindling.graph, labels, temperature, self.work)))

    def confidence(
        self, labels: Array, n_labels: int, temperature: float, n_trials: int | None
    ) -> Confidence:
        """Run trials. They take their temperatures from the sizes of the clusters."""
        return warming_confidence(self.kindling, labels, n_labels, n_trials, self._seed, self.work)

    def _sweeps(self, most: int) -> int:
        """Ration sweeps over the cells. In a large graph few cells lie on a boundary, and one does most."""
        return most if len(self.graph.indices) < LARGE else max(most // 4, 1)

    def _labels(self, temperature: float) -> tuple[Array, bool]:
        """Return the labels, and whether they are in the kindling's order of cells."""
        graph, strictness = self.graph, max(self._unit / temperature, _HOTTEST)
        if not len(graph.indices):
            return np.arange(graph.n, dtype=np.uint32), False
        if strictness > max(_FIRST * np.cbrt(graph.n / patch_size(graph)), _STANDS):
            # Patches would be larger than the clusters that were asked for.
            return largest_first(self._grow(graph, strictness, 4 * _FIRST)[0]), False
        if strictness > _STANDS:
            return largest_first(self._grow_patches(strictness)[0]), True

        pieces, graph, labels = self._stands
        for rung in range(int(np.log(_STANDS / strictness) / np.log(_STEP))):
            if rung == len(self._rungs):
                self._rungs.append(_warm(graph, labels, _STANDS / _STEP ** (rung + 1), self.work))
            labels = self._rungs[rung]
        labels = _warm(graph, labels, strictness, self.work, exhaust=True)
        self.work.report("settling", 0.8)
        labels = settle(
            self.kindling.graph, labels[pieces], _PRICE * strictness, self.work, sweeps=self._sweeps(8), keep_alone=False
        )
        return largest_first(labels), True

    @cached_property
    def _stands(self) -> tuple[Array, Graph, Array]:
        """Cut the stands into pieces. Return each cell's piece, the graph of pieces, and their stands."""
        stands, patches = self._grow_patches(_STANDS)
        pieces = intersect(stands, patches)
        self.work.report("spreading", 0.7)
        return pieces, contract(self.kindling.graph, pieces, self.work), lift(stands, pieces)

    def _grow_patches(self, strictness: float) -> tuple[Array, Array]:
        """Do as `_grow`, from the settled cool fires."""
        graph, _, patches = self.kindling
        self.work.report("settling", 0.3)
        price = _PATCH_PRICE * graph.n / patch_size(graph)
        patches = settle(graph, patches, price, self.work, sweeps=self._sweeps(2), linear=True, keep_alone=False)
        self.work.report("spreading", 0.4)
        labels, finer = self._grow(contract(graph, patches, self.work), strictness, _FIRST)
        self.work.report("settling", 0.6)
        return settle(
            graph, labels[patches], _PRICE * strictness, self.work, sweeps=self._sweeps(3), keep_alone=False
        ), finer[patches]

    def _grow(self, graph: Graph, strictness: float, first: float) -> tuple[Array, Array]:
        """Double the temperature up to `strictness`. Return each node's fire, and a finer group of it."""
        levels: list[tuple[Graph, Array]] = []
        labels = None
        for rung in range(int(np.log2(max(first * np.cbrt(graph.n) / strictness, 2))), -1, -1):
            self.work.check()
            if labels is not None and graph.n > max(_FEW, 2 * n_groups(labels)):
                levels.append((graph, labels))
                graph, labels = contract(graph, labels, self.work), None
            labels = _warm(graph, labels, strictness * 2**rung, self.work, exhaust=rung == 0)
        assert labels is not None

        finer = np.arange(graph.n, dtype=np.uint32)
        for graph, parents in reversed(levels):
            self.work.check()
            labels, finer = (
                settle(graph, labels[parents], _PRICE * strictness, self.work, sweeps=3),
                finer[parents],
            )
        return labels, finer


def _warm(
    graph: Graph, labels: Array | None, strictness: float, work: Work, *, exhaust: bool = False
) -> Array:
    """Spread between the fires of `labels` (or single nodes), once or until none ignites. Then settle."""
    fires = graph if labels is None else contract(graph, labels, work)
    while True:
        merged = spread(fires, strictness)
        labels = merged if labels is None else merged[labels]
        if not exhaust or n_groups(merged) == fires.n:
            return settle(graph, labels, _PRICE * strictness, work, sweeps=5)
        fires = contract(fires, merged, work)
