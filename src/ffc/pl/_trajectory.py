"""Entropy along a pseudotime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels, read_statistic
from .._core.runtime.compiling import Array
from ._common import Canvas, Drawn, Output, Save, colors, escape, legend, legend_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS = 60
_CURVE_POINTS = 100


def trajectory(
    data: Data,
    pseudotime: str = "dpt_pseudotime",
    *,
    key: str = DEFAULT_KEY,
    groups: str | Sequence[str] | None = None,
    window: float = 0.3,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw smoothed entropy against pseudotime, with a curve for each cluster.

    Parameters
    ----------
    data
        An object on which `ffc.tl.fates`, `forest_fire`, `validate` or `ingest` has run.
    pseudotime
        A numeric column of `obs`. Cells where it is missing or infinite are left out.
    key
        The column of `obs` that holds the labels. `"fate"` draws a curve toward each end.
    groups
        The clusters to draw. By default, the first 60.
    window
        The share of a cluster's cells that each point of its curve averages.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    entropy = read_statistic(handle, key, "entropy")
    labels = read_labels(handle, key)
    palette = colors(handle, key)
    time = _read_pseudotime(handle, pseudotime)
    if not 0 < window <= 1:
        raise ValueError(f"window must lie above 0 and at most at 1, not {window}.")

    names = labels.categories[:_MOST_CLUSTERS].to_list()
    if groups is not None:
        names = [str(name) for name in np.atleast_1d(groups)]
    codes = labels.categories.get_indexer(names)
    if (codes < 0).any():
        raise KeyError(f"groups names {names}, but {key!r} has {labels.categories.to_list()}.")

    output = Output(ax, show, return_fig, title, save)
    canvas = Canvas(output, name="trajectory", size=(5.5 + legend_width(names), 4))
    is_known = np.isfinite(time + entropy)
    for code, name in zip(codes, names, strict=True):
        cells = np.flatnonzero(is_known & (labels.codes == code))
        cells = cells[np.argsort(time[cells], kind="stable")]
        x = _smoothed(time[cells], window)
        is_one_point = len(x) > 0 and x[0] == x[-1]
        canvas.ax.plot(
            x,
            _smoothed(entropy[cells], window),
            color=palette[code],
            linewidth=2 if len(names) <= 20 else 1,
            marker="o" if is_one_point else "",
            label=escape(name),
        )
    canvas.ax.set(xlabel=escape(pseudotime), ylabel="Entropy (nats)", ylim=(0, None))
    legend(canvas.ax, names, palette[codes])
    return canvas.finish()


def _read_pseudotime(handle: Handle, name: str) -> Array:
    if name == "dpt_pseudotime" and name not in handle.target.obs:
        raise KeyError(
            "There is no obs['dpt_pseudotime']. Run sc.tl.dpt(adata), or name another pseudotime."
        )
    column = handle.column(name)
    if column.dtype.kind not in "iuf":
        raise TypeError(f"obs[{name!r}] must hold numbers to be a pseudotime, not {column.dtype}.")
    return column.to_numpy(np.float64, na_value=np.nan)


def _smoothed(values: Array, window: float) -> Array:
    """Average values under a sliding Gaussian, at even steps of their rank."""
    if len(values) < 2:
        return values
    bins = np.array_split(values, min(len(values), _CURVE_POINTS))
    means = np.array([part.mean() for part in bins])
    rank = np.linspace(0, 1, len(means))
    weights = np.exp(-0.5 * np.square((rank[:, None] - rank) / (window / 3)))
    return weights @ means / weights.sum(axis=1)
