"""The tree."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._containers.handle import Data, Handle
from .._containers.inputs.values import read_values
from .._containers.keys import DEFAULT_KEY
from .._containers.results.trees import StoredTree, read_tree
from .._core.graph.labels import MIXED, NO_LABEL, relabel
from .._core.runtime.checks import check_count
from .._core.runtime.compiling import Array
from .._core.splits.evidence import GAP, GRADIENT, NONE, UNJUDGED
from ._common import Canvas, Drawn, Save, colors, plain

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
    color: str | None = None,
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
    first, and those that lead to further evidence.

    Parameters
    ----------
    data
        An object on which :func:`ffc.tl.tree` has run.
    key
        The labels that the tree was grown through, or a cut of it.
    color
        A gene or a column of `obs`. Dots show its mean, or its commonest label.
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
    clusters = _cluster_nodes(stored)
    if depth is None:
        depth = next((d for d in range(_MOST_DEPTH, 0, -1) if _Layout(stored, clusters, d).n_tips <= _ROWS), 0)
    layout = _Layout(stored, clusters, check_count("depth", depth, least=0))
    nodes = np.array(list(layout.places))
    x, y = np.array(list(layout.places.values())).T
    values = None if color is None else read_values(handle, color)
    rows = [node for node in nodes if node in clusters]
    notes = np.full(stored.tree.n_nodes, "")

    row_inches = 0.2 if layout.n_tips <= _ROWS else 0.115
    canvas = Canvas(ax, (8.5, max(row_inches * layout.n_tips + 1.2, 3)), show, return_fig, title, save, "tree")
    ax = canvas.ax
    ax.axvline(0, color="tab:blue", linestyle="--", linewidth=0.8, zorder=0)
    for split, node, children in layout.splits:
        (stem, _), (first, second) = layout.places[node], (layout.places[child] for child in children)
        ax.plot(
            [first[0], stem, stem, second[0]],
            [first[1], first[1], second[1], second[1]],
            zorder=1,
            **_STYLES[stored.tree.evidence[split]][1],
        )
    shown = (x >= 0) | (values is not None)
    area = 8 + 2500 * row_inches**2 * 2 * np.minimum(stored.sizes[nodes] / stored.sizes[rows].max(), 1)
    dots: dict[str, Any] = {"x": x[shown], "y": y[shown], "s": area[shown], "edgecolors": "white", "linewidths": 0.4}
    if values is None:
        ax.scatter(c=colors(handle, key)[[layout.cluster_of[node] for node in nodes[shown]]], **dots)
    elif isinstance(values, pd.Categorical):
        counts = np.array([stored.node_sums(values.codes == code) for code in range(len(values.categories))])
        commonest = np.where(counts.any(axis=0), counts.argmax(axis=0), -1)
        ax.scatter(c=colors(handle, str(color))[commonest[nodes]], **dots)
        notes = np.array([*(f": {name}" for name in values.categories), ""])[commonest]
    else:
        known = np.isfinite(values)
        means = stored.node_sums(np.where(known, values, 0)) / np.where(
            counted := stored.node_sums(known), counted, np.nan
        )
        drawn = ax.scatter(c=means[nodes], cmap=cmap, **dots)
        ax.figure.colorbar(
            drawn, ax=ax, location="left", shrink=min(20 / layout.n_tips, 0.8), pad=0.02, label=plain(color)
        )
    for node, place in layout.places.items():
        if place[0] > 0 and node in layout.tips:
            ax.annotate(
                plain(f"{stored.sizes[node]:,}{notes[node]}"),
                place,
                xytext=(8, 0),
                textcoords="offset points",
                va="center",
                size=7,
                color="dimgray",
            )

    ax.set(
        xticks=[],
        ylim=(layout.n_tips - 0.3, -0.7),
        xlim=(x.min() - 0.03, x.max() + 0.02 + (0.08 + 0.018 * max(map(len, notes))) * (x.max() > 0)),
    )
    ax.yaxis.tick_right()
    labels = [*stored.labels.categories, "no label"]
    names = [f"{labels[clusters[node]]} ({stored.sizes[node]:,}){notes[node]}" for node in rows]
    font = min(9, 0.9 * 72 * canvas.inches()[1] / layout.n_tips)
    ax.set_yticks([layout.places[node][1] for node in rows], [plain(name) for name in names], size=font)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    levels = [level for level in _STYLES if any(stored.tree.evidence[split] == level for split, *_ in layout.splits)]
    lines = [Line2D([], [], label=_STYLES[level][0], **_STYLES[level][1]) for level in levels]
    lines.append(Line2D([], [], label=plain(key), color="tab:blue", linestyle="--", linewidth=0.8))
    ax.legend(
        handles=lines, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False, fontsize=8, columnspacing=1
    )
    return canvas.finish()


def _cluster_nodes(stored: StoredTree) -> dict[int, int]:
    """Map the nodes on the line to their labels. A merge of different branches has several."""
    splits, label = stored.split_of(), stored.node_labels()
    top = (label >= NO_LABEL) & (relabel(stored.tree.parents, label, MIXED) == MIXED)
    return {_skip_empty(stored, splits, int(node)): label[node] for node in np.flatnonzero(top)}


def _skip_empty(stored: StoredTree, splits: Array, node: int) -> int:
    """Pass through the splits that slicing has left with one side."""
    while splits[node] < 0 and len(own := np.flatnonzero(stored.tree.node == node)):
        node = 2 * own[0] + 1 + (stored.sizes[2 * own[0] + 1] == 0)
    return int(node)


class _Layout:
    """A place for each node that is drawn: the clusters at x = 0, the root at -1, and a row for each tip."""

    def __init__(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> None:
        grown, splits = stored.tree, stored.split_of()
        supported = grown.with_ancestors(grown.is_real(stored.sizes) & (grown.evidence >= GRADIENT))
        self.splits: list[tuple[int, int, list[int]]] = []
        self.cluster_of: dict[int, int] = {}
        self.tips: dict[int, int] = {}
        level, waiting = {}, [(_skip_empty(stored, splits, 0), -1, -1)]
        while waiting:
            node, below, cluster = waiting.pop()
            below, self.cluster_of[node] = (0, clusters[node]) if node in clusters else (below, cluster)
            level[node], split = below, splits[node]
            if split < 0 or below >= depth or (below > 0 and not supported[split]):
                self.tips[node] = len(self.tips)
                continue
            children = sorted(
                (_skip_empty(stored, splits, 2 * split + side) for side in (1, 2)), key=stored.sizes.__getitem__
            )
            self.splits.append((split, node, children))
            waiting += [(child, below + (below >= 0), self.cluster_of[node]) for child in children]
        rows = {node: float(row) for node, row in self.tips.items()}
        for _, node, children in reversed(self.splits):
            rows[node] = sum(rows[child] for child in children) / 2
            if level[node] < 0:
                level[node] = min(level[child] for child in children) - 1
        self.n_tips, height = len(self.tips), max(-min(level.values()), 1)
        self.places = {
            node: (steps / height if steps < 0 else 0.16 * steps, rows[node]) for node, steps in level.items()
        }
