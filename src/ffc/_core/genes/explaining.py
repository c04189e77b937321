"""What each cluster is, and each split of its tree: its markers, and what it follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..expression.genes import Genes
from ..graph.labels import NO_LABEL, group_means, n_groups
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.tree import Tree, children_of
from .follows import Column, cross_table
from .markers import OWN_GENES, Contrast, squared_distances, top_genes
from .sums import CellQuality, Moments, Sums, sum_genes

# So many markers are kept for each cluster, and so many shown in one cell of a table.
MOST_MARKERS = 100
SHOWN_MARKERS = 5
MEASURES = (
    "effect",
    "effect_nearest",
    "difference",
    "difference_nearest",
    "expressed",
    "expressed_rest",
)


class Markers(NamedTuple):
    """One cluster's genes."""

    genes: Array
    measures: Array  # Genes x `MEASURES`
    score: float  # Of its own genes against the nearest cluster. NaN without genes.


_NO_MARKERS = Markers(np.arange(0), np.empty((0, len(MEASURES))), np.nan)


class SplitFindings(NamedTuple):
    """One split of a tree."""

    left_markers: Array
    right_markers: Array
    follows: list[Column]


class Explanation(NamedTuple):
    """The first three fields have an entry for each cluster."""

    nearest: Array
    markers: list[Markers]
    follows: list[list[Column]]
    splits: list[SplitFindings]
    checked: list[str]  # The names of the columns.
    n_empty: int  # The labelled cells that have no counts.


class _Groups:
    """The groups of cells that are summed: the nodes of a tree, or without one the clusters."""

    def __init__(self, labels: Array, tree: Tree | None, leaves: Array | None) -> None:
        self.n_clusters = n_groups(labels)
        self.of_cell = labels if leaves is None else leaves
        self.count = self.n_clusters if tree is None else tree.n_nodes

        grouped = self.of_cell >= 0
        self._cluster = np.full(self.count, NO_LABEL)
        self._cluster[self.of_cell[grouped]] = labels[grouped]

    def by_cluster(self, rows: Array) -> Array:
        """Add up the rows of each cluster's groups."""
        totals = np.zeros((self.n_clusters, *rows.shape[1:]), rows.dtype)
        for group in np.flatnonzero(self._cluster >= 0):
            totals[self._cluster[group]] += rows[group]
        return totals


class _Counted(NamedTuple):
    """A column, with its groups x values `cross_table`."""

    column: Column
    table: Array


def explain(
    genes: Genes | None,
    labels: Array,
    columns: Sequence[Column],
    *,
    tree: Tree | None = None,
    leaves: Array | None = None,
    points: Array | None = None,
    work: Work,
) -> Explanation:
    """Explain labels that leave no group empty, and their tree with each cell's leaf.

    Without genes, the embedding `points` tells which clusters are near each other.
    """
    groups = _Groups(labels, tree, leaves)

    n_empty = 0
    if genes is None:
        sums = contrast = None
        profiles = None if points is None else group_means(points, labels)
        nearest = _nearest_clusters(profiles, groups.n_clusters)
        markers = [_NO_MARKERS] * groups.n_clusters
    else:
        sums, quality = sum_genes(genes, groups.of_cell, work, groups.count)
        contrast = Contrast.of(genes, sums)
        cluster_sums = Sums(groups.by_cluster(sums.sizes), groups.by_cluster(sums.genes))
        profiles = cluster_sums.means()
        nearest = _nearest_clusters(profiles, groups.n_clusters)
        markers = _cluster_markers(cluster_sums, nearest, contrast, work)
        if contrast.logged:
            columns = [*columns, *_quality_columns(genes, quality)]
            n_empty = int(np.count_nonzero(quality.depth == 0))

    counted = _count_columns(columns, groups, profiles)
    follows = _cluster_follows(counted, groups, nearest, markers)
    splits = [] if tree is None else _explain_splits(tree, sums, contrast, counted, work)
    checked = [column.name for column, _ in counted]
    return Explanation(nearest, markers, follows, splits, checked, n_empty)


def _nearest_clusters(profiles: Array | None, n_clusters: int) -> Array:
    if profiles is None or n_clusters == 1:
        return np.full(n_clusters, NO_LABEL)
    return squared_distances(profiles).argmin(axis=1)


def _quality_columns(genes: Genes, quality: CellQuality) -> list[Column]:
    columns = [Column.of_numbers("depth", quality.depth)]
    if genes.mitochondrial.any():
        columns.append(Column.of_numbers("mitochondrial share", quality.mitochondrial))
    return columns


def _count_columns(
    columns: Sequence[Column], groups: _Groups, profiles: Array | None
) -> list[_Counted]:
    """Count each column by group. Annotations are left out: every cluster follows its own type."""
    counted = []
    for column in columns:
        table = cross_table(groups.of_cell, groups.count, column.codes)
        if profiles is None or not column.is_annotation(groups.by_cluster(table), profiles):
            counted.append(_Counted(column, table))
    return counted


def _has_own_genes(score: float) -> bool | None:
    return None if np.isnan(score) else bool(score >= OWN_GENES)


def _cluster_markers(sums: Sums, nearest: Array, contrast: Contrast, work: Work) -> list[Markers]:
    if len(nearest) == 1:
        return [_NO_MARKERS]
    n_cells = sums.sizes.sum()
    total = sums.genes.sum(axis=0)

    def describe(cluster: int) -> Markers:
        inside = sums.moments(cluster)
        rest = Moments.from_sums(n_cells - inside.size, total - sums.genes[cluster])
        return _rank_markers(inside, rest, sums.moments(nearest[cluster]), contrast)

    return work.map(describe, range(len(nearest)))


def _rank_markers(cluster: Moments, rest: Moments, nearest: Moments, contrast: Contrast) -> Markers:
    """Rank the genes that are above the rest.

    The effect against the nearest cluster counts too, or close clusters would share one list.
    """
    against_rest = contrast.effects(cluster, rest)
    against_nearest = contrast.effects(cluster, nearest)
    margins = against_rest.margin + against_nearest.margin
    lowest_is_best = margins - against_rest.size - against_nearest.size

    genes = np.flatnonzero(against_rest.size > 0)
    genes = genes[np.argsort(lowest_is_best[genes], kind="stable")[:MOST_MARKERS]]
    measures = {
        "effect": against_rest.size,
        "effect_nearest": against_nearest.size,
        "difference": cluster.mean - rest.mean,
        "difference_nearest": cluster.mean - nearest.mean,
        "expressed": cluster.expressed,
        "expressed_rest": rest.expressed,
    }
    table = np.column_stack([measures[name][genes] for name in MEASURES])
    return Markers(genes, table, contrast.score(cluster, nearest))


def _cluster_follows(
    counted: list[_Counted], groups: _Groups, nearest: Array, markers: list[Markers]
) -> list[list[Column]]:
    """List the columns that account for each cluster."""
    follows: list[list[Column]] = [[] for _ in nearest]
    for column, group_table in counted:
        table = groups.by_cluster(group_table)
        total = table.sum(axis=0)
        for cluster, other in enumerate(nearest):
            rest = total - table[cluster]
            if column.accounts_for(
                table[cluster],
                nearest=table[other] if other >= 0 else rest,
                rest=rest,
                own_genes=_has_own_genes(markers[cluster].score),
            ):
                follows[cluster].append(column)
    return follows


def _explain_splits(
    tree: Tree, sums: Sums | None, contrast: Contrast | None, counted: list[_Counted], work: Work
) -> list[SplitFindings]:
    """Compare the two sides of each split. `sums` is used up."""
    counted = [_Counted(column, tree.totals(table)) for column, table in counted]
    if sums is not None:
        sums = Sums(tree.totals(sums.sizes), tree.totals(sums.genes, copy=False))

    def describe(split: int) -> SplitFindings:
        work.report("comparing the sides of splits", split / tree.n_splits)
        left, right = children_of(split)

        left_effects = right_effects = np.zeros(0)
        own_genes = None
        if sums is not None and contrast is not None and sums.sizes[[left, right]].all():
            effects = contrast.sure_effects(sums.moments(left), sums.moments(right))
            own_genes = _has_own_genes(contrast.score_of(effects))
            left_effects, right_effects = effects

        return SplitFindings(
            left_markers=top_genes(left_effects, SHOWN_MARKERS),
            right_markers=top_genes(right_effects, SHOWN_MARKERS),
            follows=[
                column
                for column, table in counted
                if column.separates(table[left], table[right], own_genes)
            ],
        )

    return work.map(describe, range(tree.n_splits))
