"""Per-cell values on an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_statistic
from ._common import Canvas, Drawn, Output, Save
from ._overlay import Overlay
from ._scales import linear_scale, pep_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVEN_ODDS = 0.5


def pep(
    data: Data,
    basis: str = "umap",
    *,
    key: str = DEFAULT_KEY,
    names: bool = True,
    size: float | None = None,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
    vmin: float = 0.0,
    vmax: float | None = None,
) -> Drawn:
    """Draw each cell's posterior exclusion probability (PEP) on an embedding.

    Confident cells, with PEP under 0.1, are blue, and the others run from yellow to dark red.
    Uncertain cells lie on top, cells without a value are grey, and novel cells have a red rim.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    basis
        The embedding, with or without `X_`. On a MuData, `"mod:basis"` names a modality's.
    key
        The column of `obs` that holds the labels.
    names
        Write the names of the clusters in place (the 80 largest, as far as they fit).
    size, cmap
        The area of a point, and the colour map.
    vmin, vmax
        The ends of the colour scale. By default it ends at 0.5, where a label is as likely wrong as
        right.
    mod
        The modality of a MuData that holds the result.
    ax, show, return_fig, title, save
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    overlay = Overlay(handle, key, basis, read_statistic(handle, key, "pep"))
    scale = pep_scale(vmin, _EVEN_ODDS if vmax is None else vmax, cmap)
    canvas = Canvas(Output(ax, show, return_fig, title, save), name="pep", size=(6, 5))
    return overlay.draw(canvas, title="PEP", scale=scale, names=names, size=size)


def entropy(
    data: Data,
    basis: str = "umap",
    *,
    key: str = DEFAULT_KEY,
    names: bool = True,
    size: float | None = None,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
    vmin: float = 0.0,
    vmax: float | None = None,
) -> Drawn:
    """Draw the entropy of each cell's posterior on an embedding.

    Parameters
    ----------
    data, basis, key, names, size, cmap, mod, ax, show, return_fig, title, save, vmin, vmax
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    values = read_statistic(handle, key, "entropy")
    overlay = Overlay(handle, key, basis, values)
    if vmax is None:
        vmax = np.nanmax(values, initial=0.1)
    scale = linear_scale(vmin, vmax, cmap)
    canvas = Canvas(Output(ax, show, return_fig, title, save), name="entropy", size=(6, 5))
    return overlay.draw(canvas, title="Entropy (nats)", scale=scale, names=names, size=size)
