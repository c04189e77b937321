"""One labelling against another."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._data.handle import Data, Handle
from .._data.keys import DEFAULT_KEY, FIRST_CLUSTERS, entry
from .._data.results import mapping_key, read_labels, read_statistic
from .._graph.labels import cross_table
from .._runtime.kernel import Array
from ._common import Canvas, Drawn, Output, Save, colors, escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 80
_BAR_WIDTH = 0.03

# A smaller share of a cluster's cells gets no dot.
_LEAST_SHARE = 0.02
# The area of a dot for all of them, in square points.
_FULL_AREA = 150


class _Side(NamedTuple):
    """The bars of one labelling."""

    bar_of_cell: Array
    names: Array
    colors: Array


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

    Cells without a label are drawn as "(no label)", and labels past the 80 largest are pooled as
    "(other)".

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
    handle = Handle(data, mod)
    n_cells = handle.target.n_obs
    if not n_cells:
        raise ValueError("There are no cells to draw.")
    sources = _read_side(handle, left)
    targets = _read_side(handle, right)
    shares = cross_table(sources.bar_of_cell, len(sources.names), targets.bar_of_cell) / n_cells

    # Put each right label beside its main source, so that few ribbons cross.
    order = np.lexsort((-shares.sum(axis=0), shares.argmax(axis=0)))
    shares = shares[:, order]
    targets = targets._replace(names=targets.names[order], colors=targets.colors[order])

    n_bars = max(shares.shape)
    width = 4 + 0.07 * (max(map(len, sources.names)) + max(map(len, targets.names)))
    output = Output(ax, show, return_fig, title, save)
    canvas = Canvas(output, name="sankey", size=(width, max(4, 0.19 * n_bars)))
    ax = canvas.ax

    # A gap is a line of text high, so that names cannot overlap however small their bars are.
    gap = 1 / (0.25 * n_bars + 18)
    total_height = 1 + gap * n_bars
    source_heights = shares.sum(axis=1)
    target_heights = shares.sum(axis=0)
    source_tops = _spread_bars(source_heights, total_height)
    target_tops = _spread_bars(target_heights, total_height)
    _draw_ribbons(ax, shares, source_tops, target_tops, sources.colors)

    ax.set(xlim=(-_BAR_WIDTH, 1 + _BAR_WIDTH), ylim=(total_height, 0))
    ax.set_axis_off()
    font = min(9, 0.85 * 72 * (canvas.inches()[1] - 0.3) * gap / total_height)
    _draw_bars(ax, sources, source_tops, source_heights, font=font, on_right=False)
    _draw_bars(ax, targets, target_tops, target_heights, font=font, on_right=True)
    ax.set_title(escape(left), loc="left", size=10)
    ax.set_title(escape(right), loc="right", size=10)
    return canvas.finish()


def _read_side(handle: Handle, key: str) -> _Side:
    labels = read_labels(handle, key) if key == DEFAULT_KEY else handle.labels(key)
    names = np.array([*labels.categories, "(other)", "(no label)"])
    largest = pd.Series(labels.codes[labels.codes >= 0]).value_counts().index[:_MOST_LABELS]

    codes = labels.codes.astype(int)
    codes[~np.isin(codes, largest)] = len(names) - 2
    codes[labels.codes < 0] = len(names) - 1
    used, bar_of_cell = np.unique(codes, return_inverse=True)
    # The last colour is grey, which both extra bars get.
    return _Side(bar_of_cell, names[used], colors(handle, key).take(used, axis=0, mode="clip"))


def _spread_bars(heights: Array, total_height: float) -> Array:
    """Return the tops of bars that are 1 high together, with even gaps between them."""
    gap = (total_height - 1) / len(heights)
    return np.cumsum(heights + gap) - heights - gap / 2


def _draw_ribbons(
    ax: Axes, shares: Array, source_tops: Array, target_tops: Array, source_colors: Array
) -> None:
    from matplotlib.collections import PolyCollection

    # Within each bar, the ribbons lie one under another.
    starts = source_tops[:, None] + np.cumsum(shares, axis=1) - shares
    ends = target_tops + np.cumsum(shares, axis=0) - shares

    x = np.linspace(0, 1, 30)
    source, target = np.nonzero(shares)
    drop = (ends - starts)[source, target, None]
    upper_edge = starts[source, target, None] + drop * x**2 * (3 - 2 * x)  # An S-curve
    lower_edge = upper_edge + shares[source, target, None]

    outline_y = np.hstack([upper_edge, lower_edge[:, ::-1]])
    outline_x = np.broadcast_to(np.append(x, x[::-1]), outline_y.shape)
    ribbons = list(np.stack([outline_x, outline_y], axis=-1))
    ax.add_collection(
        PolyCollection(ribbons, facecolors=source_colors[source], alpha=0.45, linewidths=0)
    )


def _draw_bars(
    ax: Axes, side: _Side, tops: Array, heights: Array, *, font: float, on_right: bool
) -> None:
    edge = 1 if on_right else 0
    outward = 0.5 if on_right else -0.5
    ax.bar(edge + outward * _BAR_WIDTH, heights, _BAR_WIDTH, tops, color=side.colors)

    x = edge + outward * 3 * _BAR_WIDTH
    for name, y in zip(side.names, tops + heights / 2, strict=True):
        ax.text(x, y, escape(name), ha="left" if on_right else "right", va="center", size=font)


def mapping(
    data: Data,
    key: str = FIRST_CLUSTERS,
    *,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw the query's own clusters against the labels that :func:`ffc.tl.ingest` gave their cells.

    A dot's area is the label's share of the cluster, and its colour is the mean PEP of those cells.
    A cluster with one large, pale dot is a known type.

    Parameters
    ----------
    data
        A query that has been ingested.
    key
        The clusters, or a column that was carried over, such as `"cell_type"`.
    cmap, mod, ax, show, return_fig, title, save
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    own_key = entry(mapping_key(handle, key), "own_cluster")
    if own_key not in handle.target.obs:
        raise KeyError(f"{key!r} did not come from ffc.tl.ingest. Run that first, or again.")
    cells = pd.DataFrame(
        {
            "cluster": handle.labels(own_key),
            "label": handle.labels(key),
            "pep": read_statistic(handle, key, "pep"),
        }
    )
    sizes = cells["cluster"].value_counts()
    dots = cells.groupby(["cluster", "label"], observed=True)["pep"].agg(["size", "mean"])
    dots = dots.reset_index()
    dots["share"] = dots["size"] / sizes[dots["cluster"]].to_numpy()
    dots = dots[dots["share"] >= _LEAST_SHARE]
    if dots.empty:
        raise ValueError(f"No cell has a label in obs[{key!r}].")

    # Clusters are sorted by their main label, so that the dots run down the diagonal.
    main_dots = dots.sort_values("share").drop_duplicates("cluster", keep="last")
    clusters = pd.Index(main_dots.sort_values(["label", "cluster"])["cluster"].astype(str))
    labels = dots["label"].cat.remove_unused_categories().cat.categories

    width = 0.25 * len(clusters) + 0.08 * max(map(len, labels)) + 2.8
    output = Output(ax, show, return_fig, title, save)
    canvas = Canvas(output, name="mapping", size=(width, max(0.25 * len(labels), 2) + 1.5))
    ax = canvas.ax
    drawn = ax.scatter(
        clusters.get_indexer(dots["cluster"].astype(str)),
        labels.get_indexer(dots["label"]),
        s=_FULL_AREA * dots["share"],
        c=dots["mean"],
        cmap=cmap or "Reds",
        vmin=0,
        vmax=1,
        edgecolors="dimgray",
        linewidths=0.5,
    )
    ticks = [f"{cluster} ({sizes[cluster]:,})" for cluster in clusters]
    ax.set_xticks(range(len(clusters)), ticks, rotation=90)
    ax.set_yticks(range(len(labels)), [escape(label) for label in labels])
    ax.set(xlabel="The query's own clusters (cells)", ylabel=escape(key))
    ax.set(xlim=(-0.7, len(clusters) - 0.3), ylim=(len(labels) - 0.3, -0.7))
    ax.figure.colorbar(drawn, ax=ax, fraction=0.04, pad=0.02, label="Mean PEP")

    shares = np.array([0.1, 0.5, 1])
    keys = [ax.scatter([], [], s=_FULL_AREA * share, color="dimgray") for share in shares]
    names = [f"{share:.0%} of the cluster" if share == 1 else f"{share:.0%}" for share in shares]
    ax.legend(keys, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return canvas.finish()
