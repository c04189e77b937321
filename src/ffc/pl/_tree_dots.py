"""What the nodes of a tree show: a colour, a mean, a mixture of labels, or a panel of genes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._containers.results.trees import StoredTree
from .._core.genes.follows import cross_table
from .._core.graph.labels import NO_LABEL
from .._core.runtime.compiling import Array
from ._common import escape
from ._tree_layout import Place

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In square points. The slices of a smaller pie cannot be seen.
_LEAST_PIE = 45
# Of a pie, and of the legend.
_MOST_SLICES = 12
# The width of a column of the panel.
_SQUARE = 0.05
# A pie starts at the top, in degrees.
_TOP = 90


class _Slice(NamedTuple):
    dot: int
    code: int
    start: float
    stop: float


class Dots:
    """A dot for each of some nodes."""

    def __init__(
        self, ax: Axes, stored: StoredTree, places: Mapping[int, Place], areas: Array
    ) -> None:
        self._ax = ax
        self._stored = stored
        self._nodes = list(places)
        self._points = np.array(list(places.values()))
        self._areas = areas[self._nodes]

    def draw_colors(self, colors: Array, cmap: str | None = None) -> Any:
        """Give each dot one colour."""
        x, y = self._points.T
        return self._ax.scatter(
            x, y, self._areas, colors, cmap=cmap, edgecolors="white", linewidths=0.4, clip_on=False
        )

    def draw_means(self, values: Array, *, name: str, cmap: str | None, shrink: float) -> None:
        """Colour dots by a mean."""
        dots = self.draw_colors(_node_means(self._stored, values)[self._nodes], cmap)
        self._ax.figure.colorbar(
            dots, ax=self._ax, location="left", shrink=shrink, pad=0.02, label=escape(name)
        )

    def draw_pies(self, values: pd.Categorical, colors: Array) -> tuple[list[str], list[Any]]:
        """Draw pies. Return a note on each node's commonest label, and the entries of a legend."""
        from matplotlib.collections import PathCollection
        from matplotlib.lines import Line2D
        from matplotlib.path import Path
        from matplotlib.transforms import IdentityTransform

        tree = self._stored.tree
        counts = tree.totals(cross_table(self._stored.leaves, tree.n_nodes, values.codes))
        shares = counts / np.maximum(self._stored.sizes, 1)[:, None]

        slices = list(_slices(shares[self._nodes]))
        dots = [piece.dot for piece in slices]
        pies = PathCollection(
            [Path.wedge(piece.start, piece.stop) for piece in slices],
            np.maximum(self._areas[dots], _LEAST_PIE) / 4,
            offsets=self._points[dots],
            offset_transform=self._ax.transData,
            transform=IdentityTransform(),
            facecolors=colors[[piece.code for piece in slices]],
            linewidths=0,
            zorder=2,
        )
        self._ax.add_collection(pies)

        names = values.categories
        notes = [f": {names[row.argmax()]} {row.max():.0%}" if row.any() else "" for row in shares]
        if len(names) > _MOST_SLICES:
            return notes, []
        legend = [
            Line2D([], [], linestyle="", marker="o", color=colors[code], label=escape(name))
            for code, name in enumerate(names)
        ]
        return notes, legend


def _slices(shares: Array) -> Iterator[_Slice]:
    """Cut each dot into its largest labels, and one slice for the rest and the unlabelled."""
    for dot, row in enumerate(shares):
        n_slices = min(np.count_nonzero(row), _MOST_SLICES)
        codes = np.sort(np.argsort(-row, kind="stable")[:n_slices])
        angles = _TOP + 360 * np.cumsum([0, *row[codes]])
        for code, start, stop in zip(codes, angles[:-1], angles[1:], strict=True):
            yield _Slice(dot, code, start, stop)
        if angles[-1] < _TOP + 359.9:
            yield _Slice(dot, NO_LABEL, angles[-1], _TOP + 360)


def draw_panel(
    ax: Axes,
    stored: StoredTree,
    panel: Mapping[str, Array],
    *,
    tips: list[int],
    left: float,
    cmap: str | None,
) -> float:
    """Draw a column of squares for each value, and return the right edge."""
    edges = left + _SQUARE * np.arange(len(panel) + 1)
    ax.set_xticks(edges[:-1] + _SQUARE / 2, [escape(name) for name in panel], rotation=90, size=8)
    if not panel:
        return left

    means = [_node_means(stored, values)[tips] for values in panel.values()]
    table = np.ma.masked_invalid(means).T
    lowest = table.min(axis=0)
    scaled = (table - lowest) / np.maximum(table.max(axis=0) - lowest, 1e-30)

    rows = np.arange(len(tips) + 1) - 0.5
    ax.pcolormesh(
        edges, rows, scaled, cmap=cmap or "Reds", vmin=0, vmax=1, edgecolors="white", linewidth=0.3
    )
    ax.xaxis.tick_top()
    return float(edges[-1])


def _node_means(stored: StoredTree, values: Array) -> Array:
    """Average the finite values under each node."""
    is_finite = np.isfinite(values)
    counts = stored.node_sums(is_finite)
    return stored.node_sums(np.where(is_finite, values, 0)) / np.where(counts, counts, np.nan)
