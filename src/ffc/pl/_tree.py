"""The tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.inputs.values import read_values
from .._containers.keys import DEFAULT_KEY
from .._containers.results.markers import read_split_findings
from .._containers.results.trees import StoredTree, read_tree
from .._core.runtime.checks import check_count
from .._core.runtime.compiling import Array
from .._core.splits.evidence import GAP, GRADIENT, NONE, UNJUDGED
from ._common import Canvas, Drawn, Save, colors, plain
from ._tree_dots import Dots, draw_panel
from ._tree_layout import TreeLayout, cluster_nodes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES: dict[int, tuple[str, dict[str, Any]]] = {
    GAP: ("gap", {"color": "black", "linewidth": 1.8}),
    GRADIENT: ("gradient", {"color": "tab:orange", "linewidth": 1.4}),
    NONE: ("none", {"color": "gray", "linewidth": 1.0, "linestyle": ":"}),
    UNJUDGED: ("not judged", {"color": "silver", "linewidth": 0.8}),
}
_ROWS = 60  # By default, levels below the clusters are added while the tips stay under this many,
_MOST_DEPTH = 3  # up to this many levels.


def tree(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    color: str | Sequence[str] | None = None,
    depth: int | None = None,
    cmap: str | None = None,
    title: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
) -> Drawn:
    """Draw the tree, with each split styled by its evidence and the clusters of `key` on a dashed line.

    A dot's area follows its number of cells. Right of the line are the splits inside each cluster: its
    first, and those that lead to further evidence. After :func:`ffc.tl.explain`, branches carry their best marker.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.tree` has run.
    key
        The labels that the tree was grown through, or a cut of it.
    color
        A gene or a column of `obs`: dots show its mean, or its mixture of labels. A list of genes or numbers is
        drawn as a column of squares for each, beside the tips, from its lowest mean to its highest.
    depth
        The most levels to draw below the clusters. By default as many as fit, up to 3.
    cmap
        The colour map, for a gene or a number.
    mod
        The modality of a MuData that holds the result.
    title, ax, show, save, return_fig
        See :mod:`ffc.pl`.
    """
    from matplotlib.lines import Line2D

    handle, key = Handle.of_key(data, key, mod)
    stored = read_tree(handle, key)
    if not stored.sizes[0]:
        raise ValueError("There are no cells to draw.")
    clusters = cluster_nodes(stored)
    if depth is None:
        depth = next((d for d in range(_MOST_DEPTH, 0, -1) if TreeLayout(stored, clusters, d).n_tips <= _ROWS), 0)
    layout = TreeLayout(stored, clusters, check_count("depth", depth, least=0))
    wanted = [] if color is None else [color] if isinstance(color, str) else list(color)
    (values, panel), name = _read_colors(handle, wanted), "".join(wanted[:1])
    findings = read_split_findings(handle, key, stored)
    if findings is not None and findings[["left_markers", "right_markers"]].to_numpy(bool).any():
        layout.widen()
    else:
        findings = None

    row_inches = 0.2 if layout.n_tips <= _ROWS else 0.115
    width = 8.5 + 2.5 * (findings is not None) + 0.2 * len(panel)
    height = max(row_inches * layout.n_tips + 1.2 + 0.6 * bool(panel), 3)
    canvas = Canvas(ax, (width, height), show, return_fig, title, save, "tree")
    ax = canvas.ax
    ax.axvline(0, color="tab:blue", linestyle="--", linewidth=0.8, zorder=0)
    _draw_branches(ax, stored, layout, findings, 6.5 if layout.n_tips <= _ROWS else 5)
    rows = [node for node in layout.places if node in clusters]
    places = {node: place for node, place in layout.places.items() if place[0] >= 0 or values is not None}
    areas = 8 + 5000 * row_inches**2 * np.minimum(stored.sizes / stored.sizes[rows].max(), 1)
    handles: list[Line2D] = []
    dots, notes = Dots(ax, stored, places, areas), np.full(stored.tree.n_nodes, "")
    if values is None:
        dots.plain(colors(handle, key)[[layout.cluster_of[node] for node in places]])
    elif isinstance(values, pd.Categorical):
        notes, handles = dots.mixtures(values, colors(handle, name))
    else:
        dots.means(values, name, cmap, min(20 / layout.n_tips, 0.8))
    for node in layout.tips:
        if layout.places[node][0] > 0:
            _write(ax, f"{stored.sizes[node]:,}{notes[node]}", layout.places[node], (8, 0), 7, va="center")

    x = [place[0] for place in layout.places.values()]
    right = max(x) + 0.02 + (0.08 + 0.018 * max(map(len, notes))) * (max(x) > 0)
    right = draw_panel(ax, stored, layout.tips, panel, right, cmap)
    ax.set(ylim=(layout.n_tips - 0.3, -0.7), xlim=(min(x) - 0.03, right))
    ax.yaxis.tick_right()
    labels = [*stored.labels.categories, "no label"]
    names = [f"{labels[clusters[node]]} ({stored.sizes[node]:,}){notes[node]}" for node in rows]
    font = min(9, 0.9 * 72 * canvas.inches()[1] / layout.n_tips)
    ax.set_yticks([layout.places[node][1] for node in rows], [plain(name) for name in names], size=font)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    levels = [level for level in _STYLES if any(stored.tree.evidence[split] == level for split, *_ in layout.splits)]
    lines = [Line2D([], [], label=_STYLES[level][0], **_STYLES[level][1]) for level in levels]
    lines += [Line2D([], [], label=plain(key), color="tab:blue", linestyle="--", linewidth=0.8), *handles]
    options: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "frameon": False,
        "fontsize": 8,
        "columnspacing": 1,
    }
    ax.legend(lines, [str(line.get_label()) for line in lines], ncols=6, **options)
    return canvas.finish()


def _read_colors(handle: Handle, names: list[str]) -> tuple[Array | pd.Categorical | None, dict[str, Array]]:
    """Read what the dots show, or else the panel beside them."""
    found = {name: read_values(handle, name) for name in names}
    if len(found) <= 1:
        return next(iter(found.values()), None), {}
    if labels := [name for name, values in found.items() if isinstance(values, pd.Categorical)]:
        raise TypeError(f"A list for color takes genes and numbers. Draw {labels} one at a time.")
    return None, found


def _draw_branches(
    ax: Axes, stored: StoredTree, layout: TreeLayout, findings: pd.DataFrame | None, font: float
) -> None:
    for split, node, children in layout.splits:
        (stem, _), (first, second) = layout.places[node], (layout.places[child] for child in children)
        level = stored.tree.evidence[split]
        ax.plot(
            [first[0], stem, stem, second[0]], [first[1], first[1], second[1], second[1]], zorder=1, **_STYLES[level][1]
        )
        if findings is None:
            continue
        sides = findings.loc[split, ["left_markers", "right_markers"]].to_numpy()
        for child, markers in zip(children, sides if layout.is_left_first(split) else sides[::-1], strict=True):
            _write(
                ax,
                markers.partition(", ")[0],
                (stem, layout.places[child][1]),
                (2 + 6 * (stem >= 0), 1),
                font,
                va="bottom",
            )


def _write(ax: Axes, text: str, place: tuple[float, float], offset: tuple[int, int], size: float, va: str) -> None:
    ax.annotate(plain(text), place, xytext=offset, textcoords="offset points", va=va, size=size, color="dimgray")
