"""The heat trace."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels, read_statistic
from ._common import Canvas, Drawn, Output, Save, colors, legend, legend_width, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 60
_MOST_SPIKES = 2000
# The axis ends at this share of the median heat. One faint edge would stretch it without end.
_FAINT = 1e-2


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
    """Draw the mean heat at which each cell ignited, in the order of ignition, by cluster.

    Each fire starts with a spike, and cools as it grows. The legend names the first 60 clusters.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire` has run.
    key
        The column of `obs` that holds the labels.
    log
        Put heat on a log scale. A cell that joined its cluster at next to no heat is drawn at the
        bottom.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    order = read_statistic(handle, key, "order")
    heat = read_statistic(handle, key, "heat")
    labels = read_labels(handle, key)
    palette = colors(handle, key)

    burnt = np.flatnonzero(np.isfinite(heat) & (order >= 0))
    burnt = burnt[np.argsort(order[burnt])]
    order = order[burnt]
    heat = heat[burnt]
    codes = labels.codes[burnt]

    positive = heat[heat > 0]
    log = log and len(positive) > 0
    floor = max(positive.min(), np.median(positive) * _FAINT) if log else 0
    heat = np.maximum(heat, floor)

    named = np.unique(codes[codes >= 0])[:_MOST_NAMES]
    names = labels.categories[named]
    output = Output(ax, show, return_fig, title, save)
    canvas = Canvas(output, name="heat_trace", size=(6.5 + legend_width(names), 3.6))
    ax = canvas.ax

    _, seeds = np.unique(codes, return_index=True)
    seeds = seeds[:_MOST_SPIKES]
    ax.vlines(order[seeds], floor, heat[seeds], colors=palette[codes[seeds]], linewidths=0.7)

    height = np.log(heat) if log else heat
    shown = visible(np.column_stack([order, height]), np.arange(len(order)))
    ax.scatter(
        order[shown],
        heat[shown],
        c=palette[codes[shown]],
        s=float(np.clip(6000 / max(len(order), 1), 1.5, 10)),
        linewidths=0,
        rasterized=len(order) > 5000,
    )
    ax.set(xlabel="Order of ignition", ylabel="Mean heat at ignition")
    ax.set_yscale("log" if log else "linear")
    ax.margins(x=0.01)
    legend(ax, names, palette[named])
    return canvas.finish()
