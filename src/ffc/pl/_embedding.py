"""Per-cell values on an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.inputs.arrays import read_embedding
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels, read_novel, read_statistic
from .._core.runtime.compiling import Array
from ._common import GREY, Canvas, Drawn, Save, plain, visible
from ._scales import Scale, linear_scale, pep_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 80
_EVEN_ODDS = 0.5
_SPOTS = 2500  # Places tried for a name, on a spiral around its cluster.


def pep(
    data: Data,
    basis: str = "umap",
    *,
    key: str = DEFAULT_KEY,
    names: bool = True,
    size: float | None = None,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
    vmin: float = 0.0,
    vmax: float | None = None,
) -> Drawn:
    """Draw each cell's posterior exclusion probability (PEP) on an embedding.

    Confident cells, with PEP under 0.1, are blue, and the others run from yellow to dark red.
    Uncertain cells lie on top, cells without a value are grey, and novel cells have a red rim.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    basis
        The embedding, with or without `X_`. On a MuData, `"mod:basis"` names a modality's.
    key
        The column of `obs` that holds the labels.
    names
        Write the names of the clusters in place (the 80 largest, as far as they fit).
    size, cmap
        The area of a point, and the colour map.
    vmin, vmax
        The ends of the colour scale. By default it ends at 0.5, where a label is as likely wrong as right.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    overlay = Overlay(handle, key, basis, read_statistic(handle, key, "pep"))
    scale = pep_scale(vmin, _EVEN_ODDS if vmax is None else vmax, cmap)
    return overlay.draw(Canvas(ax, (6, 5), show, return_fig, title, save, "pep"), "PEP", scale, names, size)


def entropy(
    data: Data,
    basis: str = "umap",
    *,
    key: str = DEFAULT_KEY,
    names: bool = True,
    size: float | None = None,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
    vmin: float = 0.0,
    vmax: float | None = None,
) -> Drawn:
    """Draw the entropy of each cell's posterior on an embedding.

    Parameters
    ----------
    data, basis, key, names, size, cmap, mod, ax, show, return_fig, title, save, vmin, vmax
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    values = read_statistic(handle, key, "entropy")
    overlay = Overlay(handle, key, basis, values)
    scale = linear_scale(vmin, np.nanmax(values, initial=0.1) if vmax is None else vmax, cmap)
    return overlay.draw(
        Canvas(ax, (6, 5), show, return_fig, title, save, "entropy"), "Entropy (nats)", scale, names, size
    )


class Overlay:
    """Values of the cells that have a place in an embedding."""

    def __init__(self, handle: Handle, key: str, basis: str, values: Array) -> None:
        points = read_embedding(handle, basis)
        if points.shape[1] < 2:
            raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
        # The first diffusion component is the steady state, which scanpy skips too.
        points = points[:, 1:3] if "diffmap" in basis and points.shape[1] > 2 else points[:, :2]
        placed = np.isfinite(points).all(axis=1)
        self._points, self._values = points[placed], values[placed]
        self._labels, self._novel = read_labels(handle, key)[placed], read_novel(handle, key)[placed]
        self._axis = plain(basis.rpartition(":")[2].removeprefix("X_").upper())

    def draw(self, canvas: Canvas, title: str, scale: Scale, names: bool, size: float | None) -> Drawn:
        """Draw the cells in order of value."""
        ax, points, values = canvas.ax, self._points, self._values
        size = float(np.clip(15_000 / max(len(points), 1), 0.6, 30)) if size is None else size
        style: dict[str, Any] = {"linewidths": 0, "rasterized": len(points) > 5000}
        absent = np.isnan(values)
        if self._novel.any():
            rims = points[visible(points, np.flatnonzero(self._novel))]
            ax.scatter(rims[:, 0], rims[:, 1], s=(size**0.5 + 2.2) ** 2, color="tab:red", label="novel", **style)
        if absent.any():
            grey = points[visible(points, np.flatnonzero(absent))]
            ax.scatter(
                grey[:, 0],
                grey[:, 1],
                s=size,
                color=GREY,
                label="no value",
                **style,
            )
        if self._novel.any() or absent.any():
            entries = ax.legend(
                loc="upper right",
                bbox_to_anchor=(1, 0),
                ncols=2,
                frameon=False,
                fontsize=8,
                borderaxespad=0,
                handletextpad=0,
                columnspacing=0.5,
            )
            for entry in entries.legend_handles:
                entry.set(sizes=[25])  # type: ignore[union-attr]
        order = visible(points, np.argsort(values, kind="stable")[: len(values) - absent.sum()])
        dots = ax.scatter(
            points[order, 0], points[order, 1], c=values[order], s=size, cmap=scale.cmap, norm=scale.norm, **style
        )
        beyond = np.nanmax(values, initial=0) > scale.norm.vmax + 1e-6
        bar = ax.figure.colorbar(dots, ax=ax, fraction=0.04, pad=0.02, extend="max" if beyond else "neither")
        if scale.threshold is not None:
            bar.ax.axhline(scale.threshold, color="black", linewidth=1)
            ticks = np.unique(np.round([scale.norm.vmin, *np.arange(scale.threshold, scale.norm.vmax + 1e-9, 0.1)], 6))
            bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
        ax.set(title=plain(title), xticks=[], yticks=[], ylabel=f"{self._axis}2")
        ax.set_xlabel(f"{self._axis}1", loc="left" if ax.get_legend() else "center")
        if names and len(points):
            self._name_clusters(canvas)
        return canvas.finish()

    def _name_clusters(self, canvas: Canvas) -> None:
        """Write each name at its cluster's median, or at the nearest free spot with a line to it."""
        ax, groups = canvas.ax, pd.DataFrame(self._points).groupby(self._labels, observed=True)
        centres = groups.median().loc[groups.size().sort_values(ascending=False, kind="stable").index[:_MOST_NAMES]]
        font = 9 if len(centres) <= 25 else 7
        corner, far = np.transpose([ax.get_xlim(), ax.get_ylim()])
        room = canvas.inches() * 72  # All that follows is in points.
        turns = np.arange(_SPOTS)
        spiral = 0.55 * font * np.sqrt(turns)[:, None] * np.column_stack([np.cos(2.4 * turns), np.sin(2.4 * turns)])
        taken = np.empty((0, 4))
        for name, centre in zip(centres.index, centres.to_numpy(), strict=True):
            half = np.array([0.38 * font * len(name) + 1.5, 0.68 * font])
            spots = (centre - corner) / (far - corner) * room + spiral
            clash = (np.abs(spots[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(axis=1)
            free = ~clash & ((spots > half) & (spots < room - half)).all(axis=1)
            if not free[best := int(free.argmax())]:
                continue
            taken = np.vstack([taken, [*spots[best], *half]])
            spot = corner + spots[best] / room * (far - corner)
            if (np.abs(spiral[best]) > half).any():
                ax.plot(*np.transpose([centre, spot]), color="black", linewidth=0.5, scalex=False, scaley=False)
            box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
            text = ax.text(spot[0], spot[1], plain(name), ha="center", va="center", size=font, bbox=box)
            text.set_in_layout(False)
