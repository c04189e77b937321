"""The tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.columns import read_values
from .._data.findings import read_split_findings
from .._data.handle import Data, Handle
from .._data.keys import FIRST_CLUSTERS, as_names
from .._data.trees import StoredTree, read_tree
from .._fire.evidence import GAP, GRADIENT, NONE, UNJUDGED
from .._runtime.arguments import check_count
from ._common import Canvas, Drawn, Output, Save, colors, escape
from ._tree_nodes import Dots, TreeLayout, cluster_nodes, draw_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVIDENCE_NAMES = {GAP: "gap", GRADIENT: "gradient", NONE: "none", UNJUDGED: "not judged"}
_EVIDENCE_STYLES: dict[int, dict[str, Any]] = {
    GAP: {"color": "black", "linewidth": 1.8},
    GRADIENT: {"color": "tab:orange", "linewidth": 1.4},
    NONE: {"color": "gray", "linewidth": 1.0, "linestyle": ":"},
    UNJUDGED: {"color": "silver", "linewidth": 0.8},
}
_CLUSTER_LINE: dict[str, Any] = {"color": "tab:blue", "linestyle": "--", "linewidth": 0.8}
_SMALL_TEXT: dict[str, Any] = {"textcoords": "offset points", "color": "dimgray"}
# By default, levels below the clusters are added while the tips stay under this many,
_MOST_ROWS = 60
# up to this many levels.
_MOST_DEPTH = 3


def tree(
    data: Data,
    key: str = FIRST_CLUSTERS,
    *,
    color: str | Sequence[str] | None = None,
    depth: int | None = None,
    cmap: str | None = None,
    gene_symbols: str | None = None,
    title: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Draw the tree, with splits styled by their evidence and the clusters on a dashed line.

    A dot's area follows its number of cells. Right of the line are the splits inside each cluster:
    its first, and those that lead to further evidence. After :func:`ffc.tl.explain`, branches carry
    their best marker.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.tree` has run.
    key
        The labels that the tree was grown through, or a cut of it.
    color
        A gene or a column of `obs`: dots show its mean, or its mixture of labels. A list of genes
        or numbers is drawn as a column of squares for each, beside the tips, from its lowest mean
        to its highest.
    depth
        The most levels to draw below the clusters. By default as many as fit, up to 3.
    cmap
        The colour map, for a gene or a number.
    gene_symbols
        The column of `var` in which `color` is looked up. By default the usual ones are tried.
    mod
        The modality of a MuData that holds the result.
    title, ax, show, save, return_fig
        See :mod:`ffc.pl`.
    """
    handle, key = Handle.of_key(data, key, mod)
    stored = read_tree(handle, key)
    if not stored.sizes[0]:
        raise ValueError("There are no cells to draw.")
    clusters = cluster_nodes(stored)
    if depth is None:
        depth = _depth_that_fits(stored, clusters)
    layout = TreeLayout(stored, clusters, check_count("depth", depth, least=0))
    n_rows = len(layout.tips)

    # One value colours the dots, and several make a panel beside them.
    values = _read_colors(handle, as_names(color), gene_symbols)
    panel = values if len(values) > 1 else {}
    markers = _read_markers(handle, key, stored)
    if markers is not None:
        layout.widen()

    row_inches = 0.2 if n_rows <= _MOST_ROWS else 0.115
    width = (8.5 if markers is None else 11) + 0.2 * len(panel)
    height = max(row_inches * n_rows + 1.2 + (0.6 if panel else 0), 3)
    canvas = Canvas(Output(ax, show, return_fig, title, save), name="tree", size=(width, height))
    ax = canvas.ax
    ax.axvline(0, zorder=0, **_CLUSTER_LINE)
    _draw_branches(ax, stored, layout, markers)

    on_line = [node for node in layout.places if node in clusters]
    relative_sizes = np.minimum(stored.sizes / stored.sizes[on_line].max(), 1)
    areas = 8 + 5000 * row_inches**2 * relative_sizes
    notes = [""] * stored.tree.n_nodes
    pie_legend: list[Any] = []
    if len(values) == 1:
        [(name, shown)] = values.items()
        dots = Dots(ax, stored, layout.places, areas)
        if isinstance(shown, pd.Categorical):
            notes, pie_legend = dots.draw_pies(shown, colors(handle, name))
        else:
            dots.draw_means(shown, name=name, cmap=cmap, shrink=min(20 / n_rows, 0.8))
    else:
        places = {node: place for node, place in layout.places.items() if place.x >= 0}
        dot_colors = colors(handle, key)[[layout.cluster_of[node] for node in places]]
        Dots(ax, stored, places, areas).draw_colors(dot_colors)

    right = _label_tips(ax, stored, layout, notes)
    right = draw_panel(ax, stored, panel, tips=layout.tips, left=right, cmap=cmap)
    left = min(place.x for place in layout.places.values()) - 0.03
    ax.set(ylim=(n_rows - 0.3, -0.7), xlim=(left, right))

    cluster_names = [*stored.labels.categories, "no label"]
    row_names = [
        escape(f"{cluster_names[clusters[node]]} ({stored.sizes[node]:,}){notes[node]}")
        for node in on_line
    ]
    ax.yaxis.tick_right()
    font = min(9, 0.9 * 72 * canvas.inches()[1] / n_rows)
    ax.set_yticks([layout.places[node].row for node in on_line], row_names, size=font)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

    levels = {stored.tree.evidence[fork.split] for fork in layout.forks}
    _add_legend(ax, key, levels, pie_legend)
    return canvas.finish()


def _depth_that_fits(stored: StoredTree, clusters: dict[int, int]) -> int:
    for depth in range(_MOST_DEPTH, 0, -1):
        if len(TreeLayout(stored, clusters, depth).tips) <= _MOST_ROWS:
            return depth
    return 0


def _read_colors(handle: Handle, names: list[str], gene_symbols: str | None) -> dict[str, Any]:
    values = {name: read_values(handle, name, gene_symbols) for name in names}
    categorical = [name for name in values if isinstance(values[name], pd.Categorical)]
    if len(values) > 1 and categorical:
        raise TypeError(
            f"A list for color takes genes and numbers. Draw {categorical} one at a time."
        )
    return values


def _read_markers(handle: Handle, key: str, stored: StoredTree) -> pd.DataFrame | None:
    """Read the markers of each split's sides, if there are any."""
    findings = read_split_findings(handle, key, stored)
    if findings is None:
        return None
    markers = pd.DataFrame({side: findings[side] for side in ("left_markers", "right_markers")})
    return markers if markers.to_numpy(bool).any() else None


def _draw_branches(
    ax: Axes, stored: StoredTree, layout: TreeLayout, markers: pd.DataFrame | None
) -> None:
    font = 6.5 if len(layout.tips) <= _MOST_ROWS else 5
    for fork in layout.forks:
        x = layout.places[fork.node].x
        upper = layout.places[fork.upper]
        lower = layout.places[fork.lower]
        ax.plot(
            [lower.x, x, x, upper.x],
            [lower.row, lower.row, upper.row, upper.row],
            zorder=1,
            **_EVIDENCE_STYLES[stored.tree.evidence[fork.split]],
        )
        if markers is None:
            continue

        left, right = markers.loc[fork.split]
        upper_markers, lower_markers = (left, right) if fork.left_is_upper else (right, left)
        offset = (8 if x >= 0 else 2, 1)  # From the clusters on, a dot is in the way.
        for row, listed in ((lower.row, lower_markers), (upper.row, upper_markers)):
            best = escape(listed.partition(", ")[0])
            ax.annotate(best, (x, row), xytext=offset, va="bottom", size=font, **_SMALL_TEXT)


def _label_tips(ax: Axes, stored: StoredTree, layout: TreeLayout, notes: list[str]) -> float:
    """Write the size of each tip below the clusters, and return where that text ends."""
    for node in layout.tips:
        place = layout.places[node]
        if place.x > 0:
            text = escape(f"{stored.sizes[node]:,}{notes[node]}")
            ax.annotate(text, place, xytext=(8, 0), va="center", size=7, **_SMALL_TEXT)

    deepest = max(place.x for place in layout.places.values())
    text_width = 0.08 + 0.018 * max(map(len, notes)) if deepest > 0 else 0
    return deepest + 0.02 + text_width


def _add_legend(ax: Axes, key: str, levels: set[int], more: list[Any]) -> None:
    from matplotlib.lines import Line2D

    lines = [
        Line2D([], [], label=name, **_EVIDENCE_STYLES[level])
        for level, name in _EVIDENCE_NAMES.items()
        if level in levels
    ]
    lines.append(Line2D([], [], label=escape(key), **_CLUSTER_LINE))
    lines += more
    # Given by hand, a label that starts with an underscore is not dropped.
    ax.legend(
        lines,
        [str(line.get_label()) for line in lines],
        ncols=6,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        frameon=False,
        fontsize=8,
        columnspacing=1,
    )
