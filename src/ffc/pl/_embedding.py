"""Each cell's PEP, entropy or posterior, on an embedding or between clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.embedding import read_embedding
from .._data.handle import Data, Handle
from .._data.keys import FIRST_CLUSTERS
from .._data.results import Posterior, read_labels, read_novel, read_posterior, read_statistic
from .._data.upgrade import read_record
from .._fire.confidence import cluster_means
from .._runtime.kernel import Array
from ._common import (
    GREY,
    Canvas,
    ColorScale,
    Drawn,
    Output,
    Save,
    escape,
    linear_scale,
    pep_scale,
    visible,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVEN_ODDS = 0.5

_MOST_CLUSTERS = 100

_MOST_NAMES = 80
# So many places are tried for a name, on a spiral around its cluster.
_SPOTS = 2500
# Turning by this angle spreads the places of a spiral evenly.
_GOLDEN_ANGLE = 2.4
_POINTS_PER_INCH = 72


def pep(
    data: Data,
    basis: str = "umap",
    *,
    key: str = FIRST_CLUSTERS,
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
    key: str = FIRST_CLUSTERS,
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

    The entropy over clusters marks boundaries: it is high where clusters meet, and highest where
    several do. It does not measure potency, since progenitors are a cluster too, and are sure of
    it. For that, run :func:`ffc.tl.fates` and pass `key="fate"`.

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
    heading = "Entropy over clusters (nats)\nIt marks boundaries. For potency, see ffc.tl.fates."
    if read_record(handle, key).get("tool") == "fates":
        heading = "Entropy over fates (nats)"
    return overlay.draw(canvas, title=heading, scale=scale, names=names, size=size)


def posterior(
    data: Data,
    cluster: str | None = None,
    *,
    basis: str = "umap",
    key: str = FIRST_CLUSTERS,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw which clusters trade cells, or one cluster's soft membership on an embedding.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    cluster
        The cluster whose posterior to draw on `basis`. With `None`, draw a matrix of the mean
        posterior among each cluster's cells, for the 100 largest. Its diagonal is left grey.
    basis, key, cmap, mod, ax, show, return_fig, title, save
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    stored = read_posterior(handle, key)
    output = Output(ax, show, return_fig, title, save)
    if cluster is None:
        return _draw_matrix(stored, key, output, cmap)

    if str(cluster) not in stored.clusters:
        present = stored.clusters[:_MOST_CLUSTERS].to_list()
        raise KeyError(f"{key!r} has no cluster {cluster!r}. It has {present}.")
    values = stored.matrix[:, [stored.clusters.get_loc(str(cluster))]].toarray().ravel()
    has_posterior = np.diff(stored.matrix.indptr) > 0
    overlay = Overlay(handle, key, basis, np.where(has_posterior, values, np.nan))

    canvas = Canvas(output, name="posterior", size=(6, 5))
    return overlay.draw(canvas, title=f"Posterior of {cluster}", scale=linear_scale(0, 1, cmap))


def _draw_matrix(stored: Posterior, key: str, output: Output, cmap: str | None) -> Drawn:
    from matplotlib import colormaps

    labels = stored.own_column
    sizes = np.bincount(labels[labels >= 0], minlength=len(stored.clusters))
    n_shown = min(int(np.count_nonzero(sizes)), _MOST_CLUSTERS)
    if not n_shown:
        raise ValueError(f"No cell has a label in obs[{key!r}].")
    shown = np.sort(np.argsort(-sizes, kind="stable")[:n_shown])

    # The diagonal is near 1, and would leave no colour for the rest.
    means = cluster_means(stored.matrix, labels, len(stored.clusters))[shown][:, shown].toarray()
    means = np.ma.masked_array(means, np.eye(n_shown, dtype=bool))
    names = [escape(name) for name in stored.clusters[shown]]
    longest = max(map(len, names))

    side = max(0.13 * n_shown, 3.2) + 0.07 * longest
    canvas = Canvas(output, name="posterior", size=(side + 1.7, side + 0.8))
    ax = canvas.ax
    image = ax.imshow(
        means,
        cmap=colormaps[cmap or "Reds"].with_extremes(bad=GREY),
        vmin=0,
        vmax=max(means.filled(0).max(), 0.05),
    )
    ax.figure.colorbar(image, ax=ax, fraction=0.045, pad=0.02, label="Mean posterior")
    ax.set(xlabel="Posterior of cluster", ylabel="Cells of cluster")
    ax.set_xticks(range(n_shown), names, rotation=90 if longest * n_shown > 30 else 0)
    ax.set_yticks(range(n_shown), names)

    # The room for a name depends on the size of the names, so start from a guess.
    ax.tick_params(labelsize=7)
    ax.tick_params(labelsize=min(9, 0.8 * 72 * canvas.inches().min() / n_shown))
    return canvas.finish()


class Overlay:
    """Values of the cells that have a place in an embedding."""

    def __init__(self, handle: Handle, key: str, basis: str, values: Array) -> None:
        points = read_embedding(handle, basis)
        if points.shape[1] < 2:
            raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
        # The first diffusion component is the steady state, which scanpy skips too.
        first_axis = 1 if "diffmap" in basis and points.shape[1] > 2 else 0
        points = points[:, first_axis : first_axis + 2]

        placed = np.isfinite(points).all(axis=1)
        self._points = points[placed]
        self._values = values[placed]
        labels = read_labels(handle, key)
        # An end is written on its own cells, and not among the progenitors that lean toward it.
        if read_record(handle, key).get("tool") == "fates":
            labels = labels.copy()
            labels[read_statistic(handle, key, "entropy") > 0] = np.nan
        self._labels = labels[placed]
        self._is_novel = read_novel(handle, key)[placed]
        self._axis_name = escape(basis.rpartition(":")[2].removeprefix("X_").upper())

    def draw(
        self,
        canvas: Canvas,
        *,
        title: str,
        scale: ColorScale,
        names: bool = True,
        size: float | None = None,
    ) -> Drawn:
        """Draw the cells in order of value, so that the highest lie on top."""
        ax = canvas.ax
        n_cells = len(self._points)
        if size is None:
            size = float(np.clip(15_000 / max(n_cells, 1), 0.6, 30))

        has_no_value = np.isnan(self._values)
        if self._is_novel.any():
            cells = visible(self._points, np.flatnonzero(self._is_novel))
            self._scatter(ax, cells, s=(size**0.5 + 2.2) ** 2, color="tab:red", label="novel")
        if has_no_value.any():
            cells = visible(self._points, np.flatnonzero(has_no_value))
            self._scatter(ax, cells, s=size, color=GREY, label="no value")
        if self._is_novel.any() or has_no_value.any():
            _add_legend(ax)

        rising = np.argsort(self._values, kind="stable")[: n_cells - has_no_value.sum()]
        cells = visible(self._points, rising)
        dots = self._scatter(
            ax, cells, c=self._values[cells], s=size, cmap=scale.cmap, norm=scale.norm
        )
        _add_colorbar(ax, dots, scale, highest=np.nanmax(self._values, initial=0))

        ax.set(title=escape(title), xticks=[], yticks=[], ylabel=f"{self._axis_name}2")
        ax.set_xlabel(f"{self._axis_name}1", loc="left" if ax.get_legend() else "center")
        if names and n_cells:
            self._name_clusters(canvas)
        return canvas.finish()

    def _scatter(self, ax: Axes, cells: Array, **style: Any) -> Any:
        x, y = self._points[cells].T
        return ax.scatter(x, y, linewidths=0, rasterized=len(self._points) > 5000, **style)

    def _name_clusters(self, canvas: Canvas) -> None:
        """Write each name at its cluster's median, or at the nearest free spot with a line."""
        ax = canvas.ax
        clusters = pd.DataFrame(self._points).groupby(self._labels, observed=True)
        largest = clusters.size().sort_values(ascending=False, kind="stable").index[:_MOST_NAMES]
        centres = clusters.median().loc[largest]
        font = 9 if len(centres) <= 25 else 7

        # Names are laid out in typographic points, from the lower left corner.
        low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
        room = canvas.inches() * _POINTS_PER_INCH
        turns = np.arange(_SPOTS)
        directions = np.column_stack([np.cos(_GOLDEN_ANGLE * turns), np.sin(_GOLDEN_ANGLE * turns)])
        spiral = 0.55 * font * np.sqrt(turns)[:, None] * directions

        taken_spots = np.empty((0, 2))
        taken_half_sizes = np.empty((0, 2))
        for name, centre in zip(centres.index, centres.to_numpy(), strict=True):
            half_size = np.array([0.38 * font * len(name) + 1.5, 0.68 * font])
            spots = (centre - low) / (high - low) * room + spiral
            overlaps = np.abs(spots[:, None] - taken_spots) < half_size + taken_half_sizes
            is_inside = ((spots > half_size) & (spots < room - half_size)).all(axis=1)
            is_free = is_inside & ~overlaps.all(axis=2).any(axis=1)
            if not is_free.any():
                continue

            best = int(is_free.argmax())
            taken_spots = np.vstack([taken_spots, spots[best]])
            taken_half_sizes = np.vstack([taken_half_sizes, half_size])
            x, y = low + spots[best] / room * (high - low)
            if (np.abs(spiral[best]) > half_size).any():
                ax.plot(
                    [centre[0], x],
                    [centre[1], y],
                    color="black",
                    linewidth=0.5,
                    scalex=False,
                    scaley=False,
                )
            box = {
                "boxstyle": "round,pad=0.12",
                "facecolor": "white",
                "alpha": 0.75,
                "linewidth": 0,
            }
            text = ax.text(x, y, escape(name), ha="center", va="center", size=font, bbox=box)
            text.set_in_layout(False)


def _add_legend(ax: Axes) -> None:
    legend = ax.legend(
        loc="upper right",
        bbox_to_anchor=(1, 0),
        ncols=2,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        handletextpad=0,
        columnspacing=0.5,
    )
    for dot in legend.legend_handles:
        dot.set(sizes=[25])  # type: ignore[union-attr]


def _add_colorbar(ax: Axes, dots: Any, scale: ColorScale, highest: float) -> None:
    extend = "max" if highest > scale.norm.vmax + 1e-6 else "neither"
    bar = ax.figure.colorbar(dots, ax=ax, fraction=0.04, pad=0.02, extend=extend)
    if scale.threshold is None:
        return
    bar.ax.axhline(scale.threshold, color="black", linewidth=1)
    tenths = np.arange(scale.threshold, scale.norm.vmax + 1e-9, 0.1)
    ticks = np.unique(np.round([scale.norm.vmin, *tenths], 6))
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
