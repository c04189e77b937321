"""The table of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.inputs.arrays import in_memory
from .._containers.keys import SWEEP_KEY
from .._containers.results.sweeps import is_sweep
from ._common import Canvas, Drawn, Output, Save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORES = {
    "stability": "Stability",
    "confident": "Share with PEP < 0.1",
    "silhouette": "Silhouette",
}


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
