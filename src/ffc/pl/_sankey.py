"""One labelling against another."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_labels
from .._core.runtime.compiling import Array
from ._common import Canvas, Drawn, Save, colors, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 80
_BAR = 0.03


def sankey(
    data: Data,
    left: str,
    right: str = DEFAULT_KEY,
    *,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw ribbons from one labelling to another, as wide as the number of cells that they share.

    Cells without a label are drawn as "(no label)", and labels past the 80 largest are pooled as "(other)".

    Parameters
    ----------
    data
        An AnnData or a MuData.
    left, right
        Two columns of `obs`. Ribbons take the colours of the left.
    mod
        The modality of a MuData that holds them.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    from matplotlib.collections import PolyCollection

    handle = Handle(data, mod)
    if not handle.target.n_obs:
        raise ValueError("There are no cells to draw.")
    (rows, row_names, row_colors), (columns, column_names, column_colors) = (
        _side(handle, key) for key in (left, right)
    )
    shape = len(row_names), len(column_names)
    shares = np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape) / len(rows)
    # Put each right label beside its main source, so that few ribbons cross.
    order = np.lexsort((-shares.sum(axis=0), shares.argmax(axis=0)))
    shares, column_names, column_colors = shares[:, order], column_names[order], column_colors[order]

    width = 4 + 0.07 * sum(max(map(len, names)) for names in (row_names, column_names))
    canvas = Canvas(ax, (width, max(4, 0.19 * max(shape))), show, return_fig, title, save, "sankey")
    ax = canvas.ax
    # A gap is a line of text high, so that names cannot overlap however small their bars are.
    gap = 1 / (0.25 * max(shape) + 18)
    total = 1 + gap * max(shape)
    row_tops, column_tops = (_tops(shares.sum(axis=axis), total) for axis in (1, 0))
    starts = row_tops[:, None] + np.cumsum(shares, axis=1) - shares
    ends = column_tops + np.cumsum(shares, axis=0) - shares
    x = np.linspace(0, 1, 30)
    row, column = np.nonzero(shares)
    upper = starts[row, column, None] + (ends - starts)[row, column, None] * x**2 * (3 - 2 * x)
    outline = np.hstack([upper, upper[:, ::-1] + shares[row, column, None]])
    ribbons = np.stack([np.broadcast_to(np.append(x, x[::-1]), outline.shape), outline], axis=-1)
    ax.add_collection(PolyCollection(list(ribbons), facecolors=row_colors[row], alpha=0.45, linewidths=0))

    ax.set(xlim=(-_BAR, 1 + _BAR), ylim=(total, 0))
    ax.set_axis_off()
    font = min(9, 0.85 * 72 * (canvas.inches()[1] - 0.3) * gap / total)
    sides = (left, row_names, row_colors, row_tops), (right, column_names, column_colors, column_tops)
    for side, (key, names, swatches, tops) in enumerate(sides):
        heights = shares.sum(axis=1 - side)
        ax.bar(side + (side - 0.5) * _BAR, heights, _BAR, tops, color=swatches)
        for name, middle in zip(names, tops + heights / 2, strict=True):
            ax.text(
                side + (side - 0.5) * 3 * _BAR,
                middle,
                plain(name),
                ha=("right", "left")[side],
                va="center",
                size=font,
            )
        ax.set_title(plain(key), loc="right" if side else "left", size=10)
    return canvas.finish()


def _side(handle: Handle, key: str) -> tuple[Array, Array, Array]:
    """Return each cell's place on one side, and the name and colour of each place."""
    labels = read_labels(handle, key) if key == DEFAULT_KEY else handle.labels(key)
    sizes = pd.Series(labels.codes[labels.codes >= 0]).value_counts()
    codes = np.where(
        np.isin(labels.codes, sizes.index[:_MOST_LABELS]), labels.codes.astype(int), len(labels.categories)
    )
    codes = np.where(labels.codes < 0, len(labels.categories) + 1, codes)
    used, places = np.unique(codes, return_inverse=True)
    return (
        places,
        np.array([*labels.categories, "(other)", "(no label)"])[used],
        colors(handle, key).take(used, 0, mode="clip"),
    )


def _tops(heights: Array, total: float) -> Array:
    """Spread bars evenly over `total`."""
    gap = (total - 1) / len(heights)
    return np.cumsum(heights + gap) - heights - gap / 2
