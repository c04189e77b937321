"""The heat trace."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels, read_statistic
from ._common import Canvas, Drawn, Save, colors, legend, legend_width, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 60
_FAINT = 1e-2  # Of the median heat. A cell reached through one faint edge would stretch the axis without end.


def heat_trace(
    data: Data,
    *,
    key: str = DEFAULT_KEY,
    log: bool = True,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw the mean heat at which each cell ignited against the order of ignition, coloured by cluster.

    Each fire starts with a spike, and cools as it grows. The legend names the first 60 clusters.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire` has run.
    key
        The column of `obs` that holds the labels.
    log
        Put heat on a log scale. A cell that joined its cluster at next to no heat is drawn at the bottom.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    order, heat = (read_statistic(handle, key, name) for name in ("order", "heat"))
    labels, palette = read_labels(handle, key), colors(handle, key)
    burnt = np.flatnonzero(np.isfinite(heat) & (order >= 0))
    burnt = burnt[np.argsort(order[burnt])]
    order, heat, codes = order[burnt], heat[burnt], labels.codes[burnt]
    log = log and bool((heat > 0).any())
    floor = max(heat[heat > 0].min(), np.median(heat[heat > 0]) * _FAINT) if log else 0
    heat = np.maximum(heat, floor)
    named = np.unique(codes[codes >= 0])[:_MOST_NAMES]
    names = labels.categories[named]

    canvas = Canvas(ax, (6.5 + legend_width(names), 3.6), show, return_fig, title, save, "heat_trace")
    ax = canvas.ax
    first = np.unique(codes, return_index=True)[1][:2000]
    ax.vlines(order[first], floor, heat[first], colors=palette[codes[first]], linewidths=0.7)
    shown = visible(np.column_stack([order, np.log(heat) if log else heat]), np.arange(len(order)))
    size = float(np.clip(6000 / max(len(order), 1), 1.5, 10))
    ax.scatter(order[shown], heat[shown], c=palette[codes[shown]], s=size, linewidths=0, rasterized=len(order) > 5000)
    ax.set(xlabel="Order of ignition", ylabel="Mean heat at ignition", yscale="log" if log else "linear")
    ax.margins(x=0.01)
    legend(ax, names, palette[named])
    return canvas.finish()
