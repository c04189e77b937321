"""The table of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.inputs.arrays import in_memory
from .._containers.keys import SWEEP_KEY
from .._containers.results.sweeps import is_sweep
from ._common import Canvas, Drawn, Save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORES = {"stability": "Stability", "confident": "Share with PEP < 0.1", "silhouette": "Silhouette"}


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
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    table = data if isinstance(data, pd.DataFrame) else in_memory(Handle(data, mod).target.uns.get(key))
    if table is None or not is_sweep(table):
        raise KeyError("There is no table of a sweep. Run ffc.tl.sweep(adata) first.")

    canvas = Canvas(ax, (6, 4.2), show, return_fig, title, save, "sweep")
    ax, resolutions = canvas.ax, table["resolution"]
    lines = ax.plot(resolutions, table["n_clusters"], "o-", color="black", markersize=4, label="Clusters")
    ax.set(xscale="log", xlabel="resolution", ylabel="Clusters", ylim=(0, 1.05 * table["n_clusters"].max()))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    scores = ax.twinx()
    for column, label in _SCORES.items():
        if table[column].notna().any():
            lines += scores.plot(resolutions, table[column], ".-", label=label)
    scores.set(ylabel="Score", ylim=(min(0, table[list(_SCORES)].min(axis=None) - 0.05), 1.05))
    scores.grid(False)

    automatic = float((resolutions * table["fire_temp"]).iloc[0])

    def flip(values: pd.Series) -> pd.Series:
        return automatic / values.clip(1e-300)

    top = ax.secondary_xaxis("top", functions=(flip, flip))  # type: ignore[arg-type]
    top.set_xlabel("fire_temp")
    narrow = resolutions.max() < 300 * resolutions.min()
    for axis in (ax.xaxis, top.xaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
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
