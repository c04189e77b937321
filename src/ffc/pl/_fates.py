"""Plots of a trajectory: the cells between its ends, and entropy along a pseudotime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist

from .._data.columns import column_values
from .._data.handle import Data, Handle
from .._data.keys import FIRST_CLUSTERS, as_names
from .._data.results import Posterior, read_labels, read_posterior, read_statistic
from .._graph.labels import evenly_spaced
from .._runtime.kernel import Array
from ._common import (
    GREY,
    Canvas,
    Drawn,
    Output,
    Save,
    colors,
    escape,
    legend,
    legend_width,
    visible,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Ends are put in order on this many cells.
_SAMPLE = 20_000
# Between two ends, cells would lie on one line, and so are spread over a band of this half height.
_BAND = 0.25

_MOST_CLUSTERS = 60
_CURVE_POINTS = 100


def fates(
    data: Data,
    color: str | None = None,
    *,
    key: str = "fate",
    order: Sequence[str] | None = None,
    size: float | None = None,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw each cell between the ends, pulled toward each by its posterior.

    Undecided cells lie in the middle, and committed ones near a corner. With over three ends, a
    cell between two opposite ones lies in the middle too, and only its entropy tells it apart.

    Parameters
    ----------
    data
        An object on which `ffc.tl.fates` has run.
    color
        A column of `obs`, with labels or numbers. By default, the entropy.
    key
        The `key_added` of `ffc.tl.fates`.
    order
        All ends, clockwise from the top. By default, ends that share cells are neighbours.
    size, cmap
        The area of a point, and the colour map for numbers.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    if not handle.has_column(key):
        raise KeyError(f"There is no obs[{key!r}]. Run {handle.call('fates', 'ends')} first.")
    posterior = read_posterior(handle, key)
    if len(posterior.clusters) < 2:
        raise ValueError(f"{key!r} has one end, and this plot needs two or more.")
    corners = _corners(_corner_order(posterior, order))
    points = posterior.matrix @ corners
    if len(corners) == 2:
        points[:, 1] = np.random.default_rng(0).uniform(-_BAND, _BAND, len(points))

    cells = np.flatnonzero(np.diff(posterior.matrix.indptr))
    cells = visible(points, np.random.default_rng(0).permutation(cells))
    x, y = points[cells].T
    values: Array | pd.Categorical
    if color is None:
        values = read_statistic(handle, key, "entropy")
    else:
        values = column_values(handle, color)
    names = values.categories.to_list() if isinstance(values, pd.Categorical) else []

    output = Output(ax, show, return_fig, title, save)
    canvas = Canvas(output, name="fates", size=(6 + legend_width(names), 5))
    style: dict[str, Any] = {
        "s": float(np.clip(15_000 / len(points), 1, 30)) if size is None else size,
        "linewidths": 0,
        "rasterized": len(cells) > 5000,
    }
    if isinstance(values, pd.Categorical):
        palette = colors(handle, str(color))
        canvas.ax.scatter(x, y, c=palette[values.codes[cells]], **style)
        legend(canvas.ax, names, palette)
    else:
        dots = canvas.ax.scatter(x, y, c=values[cells], cmap=cmap, **style)
        label = "Entropy (nats)" if color is None else escape(color)
        canvas.ax.figure.colorbar(dots, ax=canvas.ax, shrink=0.6, label=label)
    _draw_polygon(canvas.ax, corners, posterior.clusters)
    return canvas.finish()


def _corner_order(posterior: Posterior, order: Sequence[str] | None) -> Array:
    """List the posterior's columns, clockwise."""
    ends = posterior.clusters
    if order is not None:
        names = [str(name) for name in as_names(order)]
        if sorted(names) != sorted(ends):
            raise ValueError(f"order must name each end once: {ends.to_list()}.")
        return ends.get_indexer(names)
    if len(ends) <= 3:
        return np.arange(len(ends))

    cells = evenly_spaced(np.arange(posterior.matrix.shape[0]), _SAMPLE)
    distances = np.nan_to_num(pdist(posterior.matrix[cells].toarray().T, "cosine"), nan=1).clip(0)
    return leaves_list(linkage(distances, "average", optimal_ordering=True))


def _corners(order: Array) -> Array:
    """Place each column on the unit circle. Two lie left and right."""
    first_angle = np.pi if len(order) == 2 else np.pi / 2
    angles = first_angle - 2 * np.pi * np.argsort(order) / len(order)
    return np.column_stack([np.cos(angles), np.sin(angles)]).round(12)


def _draw_polygon(ax: Axes, corners: Array, names: pd.Index) -> None:
    outline = corners[np.argsort(np.arctan2(*corners.T))]
    if len(corners) == 2:
        outline = np.array([[-1, -_BAND], [-1, _BAND], [1, _BAND], [1, -_BAND]])
    ax.fill(*outline.T, fill=False, edgecolor=GREY, zorder=0)

    for (x, y), name in zip(corners, names, strict=True):
        across = "center" if abs(x) < 0.1 else ("left" if x > 0 else "right")
        upright = "center" if abs(y) < 0.1 else ("bottom" if y > 0 else "top")
        ax.annotate(
            escape(name), (x, y), (6 * x, 6 * y), textcoords="offset points", ha=across, va=upright
        )
    # The margins are room for the names.
    ax.margins(0.25, 0.08)
    ax.set_aspect("equal")
    ax.set_axis_off()


def trajectory(
    data: Data,
    pseudotime: str = "dpt_pseudotime",
    *,
    key: str = FIRST_CLUSTERS,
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
