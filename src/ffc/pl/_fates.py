"""The cells inside a polygon, with an end at each corner."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist

from .._containers.handle import Data, Handle
from .._containers.inputs.values import column_values
from .._containers.keys import as_names
from .._containers.results.reading import Posterior, read_posterior, read_statistic
from .._core.graph.labels import evenly_spaced
from .._core.runtime.compiling import Array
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
