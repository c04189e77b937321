"""What the nodes of a tree show: a colour, a mean, a mixture of labels, or a panel of genes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.results.trees import StoredTree
from .._core.genes.follows import Column
from .._core.runtime.compiling import Array
from ._common import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_PIE = 45  # Square points. The slices of a smaller one cannot be seen.
_MOST_SLICES = 12  # Of a pie, and of the legend.
_SQUARE = 0.05  # The width of a column of the panel.


class Dots:
    """A dot for each of some nodes."""

    def __init__(self, ax: Axes, stored: StoredTree, places: Mapping[int, tuple[float, float]], areas: Array) -> None:
        self._ax, self._stored, self._nodes = ax, stored, list(places)
        (self._x, self._y), self._areas = np.array(list(places.values())).T, areas[self._nodes]

    def plain(self, colors: Array, cmap: str | None = None) -> Any:
        """Give each dot one colour."""
        return self._ax.scatter(
            self._x, self._y, self._areas, colors, cmap=cmap, edgecolors="white", linewidths=0.4, clip_on=False
        )

    def means(self, values: Array, name: str, cmap: str | None, shrink: float) -> None:
        """Colour dots by a mean."""
        drawn = self.plain(_means(self._stored, values)[self._nodes], cmap)
        self._ax.figure.colorbar(drawn, ax=self._ax, location="left", shrink=shrink, pad=0.02, label=plain(name))

    def mixtures(self, values: pd.Categorical, colors: Array) -> tuple[Array, list[Any]]:
        """Draw pies. Return a note on each node's commonest label, and the entries of a legend."""
        from matplotlib.collections import PathCollection
        from matplotlib.lines import Line2D
        from matplotlib.path import Path
        from matplotlib.transforms import IdentityTransform

        tree = self._stored.tree
        counts = tree.totals(Column("", values.codes).table(self._stored.leaves, tree.n_nodes))
        shares = counts / np.maximum(self._stored.sizes, 1)[:, None]
        slices = []
        for dot, own in enumerate(shares[self._nodes]):
            codes = np.sort(np.argsort(-own, kind="stable")[: min(np.count_nonzero(own), _MOST_SLICES)])
            edges = 90 + 360 * np.cumsum([0, *own[codes]])
            slices += [(dot, code, *edges[place : place + 2]) for place, code in enumerate(codes)]
            slices += [(dot, -1, edges[-1], 450)] * bool(edges[-1] < 449.9)  # The rest, and cells with no label
        dots, codes = (np.array([entry[column] for entry in slices]) for column in (0, 1))
        pies = PathCollection(
            [Path.wedge(start, stop) for _, _, start, stop in slices],
            np.maximum(self._areas[dots], _LEAST_PIE) / 4,
            offsets=np.column_stack([self._x[dots], self._y[dots]]),
            offset_transform=self._ax.transData,
            transform=IdentityTransform(),
            facecolors=colors[codes],
            linewidths=0,
            zorder=2,
        )
        self._ax.add_collection(pies)
        notes = [f": {values.categories[own.argmax()]} {own.max():.0%}" if own.any() else "" for own in shares]
        named = values.categories if len(values.categories) <= _MOST_SLICES else ()
        legend = [
            Line2D([], [], linestyle="", marker="o", color=colors[code], label=plain(name))
            for code, name in enumerate(named)
        ]
        return np.array(notes), legend


def draw_panel(
    ax: Axes, stored: StoredTree, tips: Mapping[int, int], panel: Mapping[str, Array], left: float, cmap: str | None
) -> float:
    """Draw a column of squares for each value, and return the right edge."""
    edges = left + _SQUARE * np.arange(len(panel) + 1)
    ax.set_xticks(edges[:-1] + _SQUARE / 2, [plain(name) for name in panel], rotation=90, size=8)
    if panel:
        means = np.ma.masked_invalid([_means(stored, values)[list(tips)] for values in panel.values()]).T
        scaled = (means - means.min(axis=0)) / np.maximum(means.max(axis=0) - means.min(axis=0), 1e-30)
        rows = np.arange(len(tips) + 1) - 0.5
        ax.pcolormesh(edges, rows, scaled, cmap=cmap or "Reds", vmin=0, vmax=1, edgecolors="white", linewidth=0.3)
        ax.xaxis.tick_top()
    return float(edges[-1])


def _means(stored: StoredTree, values: Array) -> Array:
    counted = stored.node_sums(known := np.isfinite(values))
    return stored.node_sums(np.where(known, values, 0)) / np.where(counted, counted, np.nan)
