"""Where the nodes of a tree are drawn, and what they show: a colour, a mean, labels or genes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.trees import StoredTree
from .._fire.evidence import GRADIENT
from .._fire.tree import children_of
from .._graph.labels import MIXED, NO_LABEL, cross_table, relabel
from .._runtime.kernel import Array
from ._common import escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Below the clusters, each level is this wide. All levels above them are 1 wide together.
_LEVEL_WIDTH = 0.16
# The level of a node above the clusters, until its height is known.
_ABOVE = -1

# In square points. The slices of a smaller pie cannot be seen.
_LEAST_PIE = 45
# Of a pie, and of the legend.
_MOST_SLICES = 12
# The width of a column of the panel.
_SQUARE = 0.05
# A pie starts at the top, in degrees.
_TOP = 90


class Place(NamedTuple):
    """The clusters are at x = 0 and the root at -1. Each tip has a row of its own."""

    x: float
    row: float


class Fork(NamedTuple):
    """A split that is drawn. Its larger side is the upper one."""

    split: int
    node: int
    upper: int
    lower: int
    left_is_upper: bool


def cluster_nodes(stored: StoredTree) -> dict[int, int]:
    """Map the topmost nodes that have one label to it. A merge of two branches has two."""
    splits = stored.split_of()
    labels = stored.node_labels()
    parent_labels = relabel(stored.tree.parents, labels, otherwise=MIXED)
    topmost = np.flatnonzero((labels >= NO_LABEL) & (parent_labels == MIXED))
    return {_skip_empty(stored, splits, int(node)): labels[node] for node in topmost}


def _skip_empty(stored: StoredTree, splits: Array, node: int) -> int:
    """Pass through the splits that slicing has left with one side."""
    while splits[node] < 0 and node in stored.tree.node:
        left, right = children_of(np.flatnonzero(stored.tree.node == node)[0])
        node = left if stored.sizes[left] > 0 else right
    return int(node)


class TreeLayout:
    """A place for each node that is drawn, down to `depth` levels below the clusters.

    Attributes
    ----------
    forks
        The splits, each before those below it.
    tips
        The nodes that are not opened, from the top row down.
    cluster_of
        The label of the cluster that each node lies in, or -1 above the clusters.
    """

    def __init__(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> None:
        self.forks: list[Fork] = []
        self.tips: list[int] = []
        self.cluster_of: dict[int, int] = {}
        levels = self._walk(stored, clusters, depth)
        self.places = self._place(levels)

    def widen(self) -> None:
        """Leave room for a gene's name on each branch."""
        self.places = {
            node: Place(x * (2 if x < 0 else 1.4), row) for node, (x, row) in self.places.items()
        }

    def _walk(self, stored: StoredTree, clusters: dict[int, int], depth: int) -> dict[int, int]:
        """Choose the forks and tips, and return each node's level below its cluster."""
        tree = stored.tree
        splits = stored.split_of()
        has_evidence = tree.is_real(stored.sizes) & (tree.evidence >= GRADIENT)
        leads_to_evidence = tree.with_ancestors(has_evidence)

        levels = {}
        stack = [(_skip_empty(stored, splits, 0), _ABOVE, NO_LABEL)]
        while stack:
            node, level, cluster = stack.pop()
            if node in clusters:
                level = 0
                cluster = clusters[node]
            levels[node] = level
            self.cluster_of[node] = cluster

            # A cluster's first split is always shown, and later ones if they lead to evidence.
            split = splits[node]
            if split < 0 or level >= depth or (level > 0 and not leads_to_evidence[split]):
                self.tips.append(node)
                continue

            left, right = (_skip_empty(stored, splits, child) for child in children_of(split))
            left_is_upper = bool(stored.sizes[left] > stored.sizes[right])
            upper, lower = (left, right) if left_is_upper else (right, left)
            self.forks.append(Fork(split, node, upper, lower, left_is_upper))
            child_level = _ABOVE if level == _ABOVE else level + 1
            stack.append((lower, child_level, cluster))
            stack.append((upper, child_level, cluster))
        return levels

    def _place(self, levels: dict[int, int]) -> dict[int, Place]:
        """Put each fork midway between its sides, and one step left of the leftmost."""
        rows = {node: float(row) for row, node in enumerate(self.tips)}
        for fork in reversed(self.forks):
            rows[fork.node] = (rows[fork.lower] + rows[fork.upper]) / 2
            if levels[fork.node] == _ABOVE:
                levels[fork.node] = min(levels[fork.lower], levels[fork.upper]) - 1

        height = max(-min(levels.values()), 1)
        return {
            node: Place(level / height if level < 0 else _LEVEL_WIDTH * level, rows[node])
            for node, level in levels.items()
        }


class _Slice(NamedTuple):
    dot: int
    code: int
    start: float
    stop: float


class Dots:
    """A dot for each of some nodes."""

    def __init__(
        self, ax: Axes, stored: StoredTree, places: Mapping[int, Place], areas: Array
    ) -> None:
        self._ax = ax
        self._stored = stored
        self._nodes = list(places)
        self._points = np.array(list(places.values()))
        self._areas = areas[self._nodes]

    def draw_colors(self, colors: Array, cmap: str | None = None) -> Any:
        """Give each dot one colour."""
        x, y = self._points.T
        return self._ax.scatter(
            x, y, self._areas, colors, cmap=cmap, edgecolors="white", linewidths=0.4, clip_on=False
        )

    def draw_means(self, values: Array, *, name: str, cmap: str | None, shrink: float) -> None:
        """Colour dots by a mean."""
        dots = self.draw_colors(_node_means(self._stored, values)[self._nodes], cmap)
        self._ax.figure.colorbar(
            dots, ax=self._ax, location="left", shrink=shrink, pad=0.02, label=escape(name)
        )

    def draw_pies(self, values: pd.Categorical, colors: Array) -> tuple[list[str], list[Any]]:
        """Draw pies. Return a note on each node's commonest label, and the entries of a legend."""
        from matplotlib.collections import PathCollection
        from matplotlib.lines import Line2D
        from matplotlib.path import Path
        from matplotlib.transforms import IdentityTransform

        tree = self._stored.tree
        counts = tree.totals(cross_table(self._stored.leaves, tree.n_nodes, values.codes))
        shares = counts / np.maximum(self._stored.sizes, 1)[:, None]

        slices = list(_slices(shares[self._nodes]))
        dots = [piece.dot for piece in slices]
        pies = PathCollection(
            [Path.wedge(piece.start, piece.stop) for piece in slices],
            np.maximum(self._areas[dots], _LEAST_PIE) / 4,
            offsets=self._points[dots],
            offset_transform=self._ax.transData,
            transform=IdentityTransform(),
            facecolors=colors[[piece.code for piece in slices]],
            linewidths=0,
            zorder=2,
        )
        self._ax.add_collection(pies)

        names = values.categories
        notes = [f": {names[row.argmax()]} {row.max():.0%}" if row.any() else "" for row in shares]
        if len(names) > _MOST_SLICES:
            return notes, []
        legend = [
            Line2D([], [], linestyle="", marker="o", color=colors[code], label=escape(name))
            for code, name in enumerate(names)
        ]
        return notes, legend


def _slices(shares: Array) -> Iterator[_Slice]:
    """Cut each dot into its largest labels, and one slice for the rest and the unlabelled."""
    for dot, row in enumerate(shares):
        n_slices = min(np.count_nonzero(row), _MOST_SLICES)
        codes = np.sort(np.argsort(-row, kind="stable")[:n_slices])
        angles = _TOP + 360 * np.cumsum([0, *row[codes]])
        for code, start, stop in zip(codes, angles[:-1], angles[1:], strict=True):
            yield _Slice(dot, code, start, stop)
        if angles[-1] < _TOP + 359.9:
            yield _Slice(dot, NO_LABEL, angles[-1], _TOP + 360)


def draw_panel(
    ax: Axes,
    stored: StoredTree,
    panel: Mapping[str, Array],
    *,
    tips: list[int],
    left: float,
    cmap: str | None,
) -> float:
    """Draw a column of squares for each value, and return the right edge."""
    edges = left + _SQUARE * np.arange(len(panel) + 1)
    ax.set_xticks(edges[:-1] + _SQUARE / 2, [escape(name) for name in panel], rotation=90, size=8)
    if not panel:
        return left

    means = [_node_means(stored, values)[tips] for values in panel.values()]
    table = np.ma.masked_invalid(means).T
    lowest = table.min(axis=0)
    scaled = (table - lowest) / np.maximum(table.max(axis=0) - lowest, 1e-30)

    rows = np.arange(len(tips) + 1) - 0.5
    ax.pcolormesh(
        edges, rows, scaled, cmap=cmap or "Reds", vmin=0, vmax=1, edgecolors="white", linewidth=0.3
    )
    ax.xaxis.tick_top()
    return float(edges[-1])


def _node_means(stored: StoredTree, values: Array) -> Array:
    """Average the finite values under each node."""
    is_finite = np.isfinite(values)
    counts = stored.node_sums(is_finite)
    return stored.node_sums(np.where(is_finite, values, 0)) / np.where(counts, counts, np.nan)
