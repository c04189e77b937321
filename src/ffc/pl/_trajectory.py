"""Entropy along a pseudotime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels, read_statistic
from .._core.graph.labels import members
from .._core.runtime.compiling import Array
from ._common import Canvas, Drawn, Save, colors, legend, legend_width, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS = 60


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
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    pseudotime
        A numeric column of `obs`. Cells where it is missing or infinite are left out.
    key
        The column of `obs` that holds the labels.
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
    entropy, labels, palette = (
        read_statistic(handle, key, "entropy"),
        read_labels(handle, key),
        colors(handle, key),
    )
    if pseudotime == "dpt_pseudotime" and pseudotime not in handle.target.obs:
        raise KeyError("There is no obs['dpt_pseudotime']. Run sc.tl.dpt(adata), or name another pseudotime.")
    if (column := handle.column(pseudotime)).dtype.kind not in "iuf":
        raise TypeError(f"obs[{pseudotime!r}] must hold numbers to be a pseudotime, not {column.dtype}.")
    if not 0 < window <= 1:
        raise ValueError(f"window must lie above 0 and at most at 1, not {window}.")
    names = labels.categories[:_MOST_CLUSTERS] if groups is None else np.atleast_1d(groups).astype(str)
    if ((codes := labels.categories.get_indexer(names)) < 0).any():
        raise KeyError(f"groups names {list(map(str, names))}, but {key!r} has {labels.categories.to_list()}.")
    time = column.to_numpy(np.float64, na_value=np.nan)
    bounds, cells = members((labels.codes.astype(np.int32) + 1).view(np.uint32))

    canvas = Canvas(ax, (5.5 + legend_width(list(names)), 4), show, return_fig, title, save, "trajectory")
    for code, name in zip(codes, names, strict=True):
        own = cells[bounds[code + 1] : bounds[code + 2]]
        own = own[np.isfinite(time[own] + entropy[own])]
        own = own[np.argsort(time[own], kind="stable")]
        x, y = (_smoothed(values[own], window) for values in (time, entropy))
        marker = "o" if len(x) and x[0] == x[-1] else ""
        canvas.ax.plot(
            x,
            y,
            color=palette[code],
            linewidth=2 if len(names) <= 20 else 1,
            marker=marker,
            label=plain(name),
        )
    canvas.ax.set(xlabel=plain(pseudotime), ylabel="Entropy (nats)", ylim=(0, None))
    legend(canvas.ax, list(names), palette[codes])
    return canvas.finish()


def _smoothed(values: Array, window: float) -> Array:
    """Average values under a sliding Gaussian, at up to 100 even steps of their rank."""
    if len(values) < 2:
        return values
    bins = np.array([part.mean() for part in np.array_split(values, min(len(values), 100))])
    rank = np.linspace(0, 1, len(bins))
    weights = np.exp(-0.5 * np.square((rank[:, None] - rank) / (window / 3)))
    return weights @ bins / weights.sum(axis=1)
