"""The heat trace, and the table of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.handle import Data, Handle, in_memory
from .._data.keys import DEFAULT_KEY, SWEEP_KEY
from .._data.results import is_sweep, read_labels, read_statistic
from ._common import Canvas, Drawn, Output, Save, colors, legend, legend_width, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 60
_MOST_SPIKES = 2000
# The axis ends at this share of the median heat. One faint edge would stretch it without end.
_FAINT = 1e-2

_SCORES = {
    "stability": "Stability",
    "confident": "Share with PEP < 0.1",
    "silhouette": "Silhouette",
}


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

    Each fire starts with a spike, and cools as it grows. With `flavor="paper"`, that shows whether
    the temperature suits the data: a long, flat run is a fire that burnt several types. The default
    flavor only replays its clusters. The legend names the first 60.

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


def sweep(
    data: Data | pd.DataFrame,
    *,
    key: str = SWEEP_KEY,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw clusters, stability, confident share and silhouette against resolution.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.sweep` has run, or the table that it returned.
    key
        Where in `uns` the table is.
    mod
        The modality of a MuData that holds it.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`. The scores are drawn on a twin of the axes.
    """
    from matplotlib.ticker import MaxNLocator

    if isinstance(data, pd.DataFrame):
        table = data
    else:
        table = in_memory(Handle(data, mod).target.uns.get(key))
    if not is_sweep(table):
        raise KeyError("There is no table of a sweep. Run ffc.tl.sweep(adata) first.")
    resolutions = table["resolution"]
    counts = table["n_clusters"]

    canvas = Canvas(Output(ax, show, return_fig, title, save), name="sweep", size=(6, 4.2))
    ax = canvas.ax
    lines = ax.plot(resolutions, counts, "o-", color="black", markersize=4, label="Clusters")
    ax.set(xscale="log", xlabel="resolution", ylabel="Clusters", ylim=(0, 1.05 * counts.max()))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))

    score_ax = ax.twinx()
    for column, label in _SCORES.items():
        if table[column].notna().any():
            lines += score_ax.plot(resolutions, table[column], ".-", label=label)
    lowest_score = table[list(_SCORES)].min(axis=None)
    score_ax.set(ylabel="Score", ylim=(min(0, lowest_score - 0.05), 1.05))
    score_ax.grid(False)

    _add_temperature_axis(ax, table)
    ax.legend(
        handles=lines,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.18),
        ncols=4,
        frameon=False,
        fontsize=8,
        columnspacing=1,
    )
    return canvas.finish()


def _add_temperature_axis(ax: Axes, table: pd.DataFrame) -> None:
    """Show `fire_temp` along the top, and give both axes plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    resolutions = table["resolution"]
    automatic = float((resolutions * table["fire_temp"]).iloc[0])

    def convert(values: Any) -> Any:
        """Turn resolutions into temperatures, or back."""
        return automatic / values.clip(1e-300)

    top = ax.secondary_xaxis("top", functions=(convert, convert))
    top.set_xlabel("fire_temp")

    is_narrow = resolutions.max() < 300 * resolutions.min()
    for axis in (ax.xaxis, top.xaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
