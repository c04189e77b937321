"""Per-cell values on an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.embeddings import read_embedding
from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results import read_labels, read_novel, read_statistic
from .._core.runtime.compiling import Array
from ._common import GREY, Canvas, Drawn, Save, plain, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 80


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
) -> Drawn:
    """Draw each cell's PEP on an embedding.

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
        Write the names of the clusters in place (the 80 largest).
    size, cmap
        The area of a point, and the colour map.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    overlay = Overlay(handle, key, basis, read_statistic(handle, key, "pep"))
    return overlay.draw(Canvas(ax, (6, 5), show, return_fig, title, save, "pep"), "PEP", 1.0, names, size, cmap)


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
) -> Drawn:
    """Draw the entropy of each cell's posterior on an embedding.

    Parameters
    ----------
    data, basis, key, names, size, cmap, mod, ax, show, return_fig, title, save
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    values = read_statistic(handle, key, "entropy")
    overlay, highest = Overlay(handle, key, basis, values), np.nanmax(values, initial=0.1)
    return overlay.draw(
        Canvas(ax, (6, 5), show, return_fig, title, save, "entropy"), "Entropy (nats)", highest, names, size, cmap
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
        self._axis = basis.rpartition(":")[2].removeprefix("X_").upper()

    def draw(
        self, canvas: Canvas, title: str, highest: float, names: bool, size: float | None, cmap: str | None
    ) -> Drawn:
        """Draw the cells in order of value, from 0 to `highest`."""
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
            points[order, 0], points[order, 1], c=values[order], s=size, cmap=cmap, vmin=0, vmax=highest, **style
        )
        ax.figure.colorbar(dots, ax=ax, fraction=0.04, pad=0.02)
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
        turns = np.arange(600)
        spiral = 0.55 * font * np.sqrt(turns)[:, None] * np.column_stack([np.cos(2.4 * turns), np.sin(2.4 * turns)])
        taken = np.empty((0, 4))
        for name, centre in zip(centres.index, centres.to_numpy(), strict=True):
            half = np.array([0.38 * font * len(name) + 1.5, 0.68 * font])
            spots = (centre - corner) / (far - corner) * room + spiral
            clash = (np.abs(spots[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(axis=1)
            best = int(np.argmin(2 * clash + ((spots < half) | (spots > room - half)).any(axis=1)))
            taken = np.vstack([taken, [*spots[best], *half]])
            spot = corner + spots[best] / room * (far - corner)
            if (np.abs(spiral[best]) > half).any():
                ax.plot(*np.transpose([centre, spot]), color="black", linewidth=0.5, scalex=False, scaley=False)
            box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
            text = ax.text(spot[0], spot[1], plain(name), ha="center", va="center", size=font, bbox=box)
            text.set_in_layout(False)
