"""Draw a value of each cell on an embedding, with the clusters' names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.handle import Handle
from .._containers.inputs.arrays import read_embedding
from .._containers.results.reading import read_labels, read_novel, read_statistic
from .._containers.results.records import read_record, tool_of
from .._core.runtime.compiling import Array
from ._common import GREY, Canvas, Drawn, escape, visible
from ._scales import ColorScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 80
# So many places are tried for a name, on a spiral around its cluster.
_SPOTS = 2500
# Turning by this angle spreads the places of a spiral evenly.
_GOLDEN_ANGLE = 2.4
_POINTS_PER_INCH = 72


class Overlay:
    """Values of the cells that have a place in an embedding."""

    def __init__(self, handle: Handle, key: str, basis: str, values: Array) -> None:
        points = read_embedding(handle, basis)
        if points.shape[1] < 2:
            raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
        # The first diffusion component is the steady state, which scanpy skips too.
        first_axis = 1 if "diffmap" in basis and points.shape[1] > 2 else 0
        points = points[:, first_axis : first_axis + 2]

        placed = np.isfinite(points).all(axis=1)
        self._points = points[placed]
        self._values = values[placed]
        labels = read_labels(handle, key)
        # An end is written on its own cells, and not among the progenitors that lean toward it.
        if tool_of(read_record(handle, key)) == "fates":
            labels = labels.copy()
            labels[read_statistic(handle, key, "entropy") > 0] = np.nan
        self._labels = labels[placed]
        self._is_novel = read_novel(handle, key)[placed]
        self._axis_name = escape(basis.rpartition(":")[2].removeprefix("X_").upper())

    def draw(
        self,
        canvas: Canvas,
        *,
        title: str,
        scale: ColorScale,
        names: bool = True,
        size: float | None = None,
    ) -> Drawn:
        """Draw the cells in order of value, so that the highest lie on top."""
        ax = canvas.ax
        n_cells = len(self._points)
        if size is None:
            size = float(np.clip(15_000 / max(n_cells, 1), 0.6, 30))

        has_no_value = np.isnan(self._values)
        if self._is_novel.any():
            cells = visible(self._points, np.flatnonzero(self._is_novel))
            self._scatter(ax, cells, s=(size**0.5 + 2.2) ** 2, color="tab:red", label="novel")
        if has_no_value.any():
            cells = visible(self._points, np.flatnonzero(has_no_value))
            self._scatter(ax, cells, s=size, color=GREY, label="no value")
        if self._is_novel.any() or has_no_value.any():
            _add_legend(ax)

        rising = np.argsort(self._values, kind="stable")[: n_cells - has_no_value.sum()]
        cells = visible(self._points, rising)
        dots = self._scatter(
            ax, cells, c=self._values[cells], s=size, cmap=scale.cmap, norm=scale.norm
        )
        _add_colorbar(ax, dots, scale, highest=np.nanmax(self._values, initial=0))

        ax.set(title=escape(title), xticks=[], yticks=[], ylabel=f"{self._axis_name}2")
        ax.set_xlabel(f"{self._axis_name}1", loc="left" if ax.get_legend() else "center")
        if names and n_cells:
            self._name_clusters(canvas)
        return canvas.finish()

    def _scatter(self, ax: Axes, cells: Array, **style: Any) -> Any:
        x, y = self._points[cells].T
        return ax.scatter(x, y, linewidths=0, rasterized=len(self._points) > 5000, **style)

    def _name_clusters(self, canvas: Canvas) -> None:
        """Write each name at its cluster's median, or at the nearest free spot with a line."""
        ax = canvas.ax
        clusters = pd.DataFrame(self._points).groupby(self._labels, observed=True)
        largest = clusters.size().sort_values(ascending=False, kind="stable").index[:_MOST_NAMES]
        centres = clusters.median().loc[largest]
        font = 9 if len(centres) <= 25 else 7

        # Names are laid out in typographic points, from the lower left corner.
        low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
        room = canvas.inches() * _POINTS_PER_INCH
        turns = np.arange(_SPOTS)
        directions = np.column_stack([np.cos(_GOLDEN_ANGLE * turns), np.sin(_GOLDEN_ANGLE * turns)])
        spiral = 0.55 * font * np.sqrt(turns)[:, None] * directions

        taken_spots = np.empty((0, 2))
        taken_half_sizes = np.empty((0, 2))
        for name, centre in zip(centres.index, centres.to_numpy(), strict=True):
            half_size = np.array([0.38 * font * len(name) + 1.5, 0.68 * font])
            spots = (centre - low) / (high - low) * room + spiral
            overlaps = np.abs(spots[:, None] - taken_spots) < half_size + taken_half_sizes
            is_inside = ((spots > half_size) & (spots < room - half_size)).all(axis=1)
            is_free = is_inside & ~overlaps.all(axis=2).any(axis=1)
            if not is_free.any():
                continue

            best = int(is_free.argmax())
            taken_spots = np.vstack([taken_spots, spots[best]])
            taken_half_sizes = np.vstack([taken_half_sizes, half_size])
            x, y = low + spots[best] / room * (high - low)
            if (np.abs(spiral[best]) > half_size).any():
                ax.plot(
                    [centre[0], x],
                    [centre[1], y],
                    color="black",
                    linewidth=0.5,
                    scalex=False,
                    scaley=False,
                )
            box = {
                "boxstyle": "round,pad=0.12",
                "facecolor": "white",
                "alpha": 0.75,
                "linewidth": 0,
            }
            text = ax.text(x, y, escape(name), ha="center", va="center", size=font, bbox=box)
            text.set_in_layout(False)


def _add_legend(ax: Axes) -> None:
    legend = ax.legend(
        loc="upper right",
        bbox_to_anchor=(1, 0),
        ncols=2,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        handletextpad=0,
        columnspacing=0.5,
    )
    for dot in legend.legend_handles:
        dot.set(sizes=[25])  # type: ignore[union-attr]


def _add_colorbar(ax: Axes, dots: Any, scale: ColorScale, highest: float) -> None:
    extend = "max" if highest > scale.norm.vmax + 1e-6 else "neither"
    bar = ax.figure.colorbar(dots, ax=ax, fraction=0.04, pad=0.02, extend=extend)
    if scale.threshold is None:
        return
    bar.ax.axhline(scale.threshold, color="black", linewidth=1)
    tenths = np.arange(scale.threshold, scale.norm.vmax + 1e-9, 0.1)
    ticks = np.unique(np.round([scale.norm.vmin, *tenths], 6))
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
