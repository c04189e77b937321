"""What each cluster is, and each split of its tree: its markers, and what it follows.

The idea is that of `findDoubletClusters` in scDblFinder (Germain et al. 2021).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._fire.tree import Tree, children_of
from .._graph.labels import NO_LABEL, cross_table, group_means, n_groups, split_by_group
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .contrast import (
    MEASURES,
    OWN_GENES,
    Contrast,
    accounting_sets,
    rank_markers,
    squared_distances,
    top_genes,
)
from .follows import Cause, Column
from .scale import Genes
from .sums import CellQuality, Moments, Sums, Tally, check_table_size, sum_genes_with_quality

# So many markers are shown in one cell of a table.
SHOWN_MARKERS = 5
# The sums of so many splits are in memory at a time, beside those of the leaves.
_SPLITS_AT_ONCE = 16

# A mixture leaves under this share of the squared error that the best single cluster leaves.
_LEFT_BY_MIXTURE = 0.55
# Its genes above both parents score under this,
_OWN_SCORE = 1.0
# and those that it takes from each parent score over this.
_TAKEN_SCORE = 2.0
# Profiles are compared over this many genes, with this many of the nearest clusters.
_GENES = 2000
_CANDIDATES = 50


class Markers(NamedTuple):
    """One cluster's genes."""

    genes: Array
    measures: Array  # Genes x `MEASURES`
    score: float  # Of its own genes against the nearest cluster. NaN without genes.
    sets: list[str]  # Those that account for it.


_NO_MARKERS = Markers(np.arange(0), np.empty((0, len(MEASURES))), np.nan, sets=[])


class SplitFindings(NamedTuple):
    """One split of a tree."""

    left_markers: Array
    right_markers: Array
    follows: list[Cause]


class Explanation(NamedTuple):
    """The first four fields have an entry for each cluster."""

    nearest: Array
    markers: list[Markers]
    follows: list[list[Cause]]
    between: Array  # The two clusters that it is a mixture of, or `NO_LABEL` twice.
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

    def cluster_sums(self, tallies: list[Tally]) -> Sums:
        """Add up the genes of each cluster's groups."""
        _, *members = split_by_group((self._cluster + 1).astype(np.uint32))
        return Sums.of([Tally.union([tallies[group] for group in own]) for own in members])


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
    check_table_size(groups.n_clusters, 0 if genes is None else genes.n_genes)

    n_empty = 0
    between = np.full((groups.n_clusters, 2), NO_LABEL)
    markers = [_NO_MARKERS] * groups.n_clusters
    if genes is None:
        tallies = contrast = None
        profiles = None if points is None else group_means(points, labels)
        neighbors = _clusters_by_distance(profiles, groups.n_clusters)
        pair_score = None
    else:
        tallies, quality = sum_genes_with_quality(genes, groups.of_cell, work, groups.count)
        cluster_sums = groups.cluster_sums(tallies)
        contrast = Contrast.of(genes, cluster_sums)
        profiles = contrast.profiles(cluster_sums)
        neighbors = _clusters_by_distance(profiles, groups.n_clusters)
        pair_score = partial(_pair_score, cluster_sums, contrast)
        between = find_mixtures(cluster_sums, contrast, work)
        if groups.n_clusters > 1:
            markers = _cluster_markers(cluster_sums, neighbors[:, 0], contrast, genes.sets, work)
        if contrast.logged:
            columns = [*columns, *_quality_columns(genes, quality)]
            n_empty = int(np.count_nonzero(quality.depth == 0))

    counted = _count_columns(columns, groups, profiles)
    follows = [[Cause(name, "genes") for name in cluster.sets] for cluster in markers]
    for column, table in counted:
        for cluster in _followers(column, groups.by_cluster(table), neighbors, pair_score):
            follows[cluster].append(column.cause)

    splits = []
    if tree is not None:
        sets = genes.sets if genes else {}
        splits = _explain_splits(tree, tallies, contrast, sets, counted, work)
    nearest = neighbors[:, 0] if neighbors.size else np.full(groups.n_clusters, NO_LABEL)
    checked = [column.name for column, _ in counted]
    return Explanation(nearest, markers, follows, between, splits, checked, n_empty)


def _clusters_by_distance(profiles: Array | None, n_clusters: int) -> Array:
    """List all other clusters for each, the nearest first. Without profiles, list none."""
    if profiles is None:
        return np.empty((n_clusters, 0), np.intp)
    return np.argsort(squared_distances(profiles), axis=1, kind="stable")[:, :-1]


def _pair_score(sums: Sums, contrast: Contrast, first: int, second: int) -> float:
    return contrast.score(sums.moments(first), sums.moments(second))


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


def _cluster_markers(
    sums: Sums, nearest: Array, contrast: Contrast, sets: Mapping[str, Array], work: Work
) -> list[Markers]:
    n_cells = sums.sizes.sum()
    total = sums.genes.sum(axis=0)

    def describe(cluster: int) -> Markers:
        inside = sums.moments(cluster)
        beside = sums.moments(nearest[cluster])
        rest = Moments.from_sums(n_cells - inside.size, total - sums.genes[cluster])
        genes, measures = rank_markers(inside, rest, beside, contrast)
        effects = contrast.sure_effects(inside, beside)
        score = contrast.own_score(effects, (inside.size, beside.size))
        return Markers(genes, measures, score, accounting_sets(*effects, sets))

    return work.map(describe, range(len(nearest)))


def _followers(
    column: Column, table: Array, neighbors: Array, pair_score: Callable[[int, int], float] | None
) -> list[int]:
    """List the clusters that a column accounts for. `table` counts it by cluster."""
    total = table.sum(axis=0)

    def follows(cluster: int, others: Array) -> bool:
        rest = total - table[cluster]
        if not column.is_numeric:
            nearest = table[others[0]] if len(others) else rest
            return column.accounts_for(table[cluster], nearest=nearest, rest=rest)
        if pair_score is None:
            return column.separates(table[cluster], rest, own_genes=None)

        # True types differ in depth too, so a number explains no pair with genes of its own.
        other = column.unusual_against(cluster, table, others)
        return other is not None and pair_score(cluster, other) < OWN_GENES

    return [cluster for cluster, others in enumerate(neighbors) if follows(cluster, others)]


def _explain_splits(
    tree: Tree,
    tallies: list[Tally] | None,
    contrast: Contrast | None,
    sets: Mapping[str, Array],
    counted: list[_Counted],
    work: Work,
) -> list[SplitFindings]:
    """Compare the two sides of each split. `tallies` are those of the leaves, and are used up."""
    counted = [_Counted(column, tree.totals(table)) for column, table in counted]

    def describe(split: int) -> SplitFindings:
        left, right = children_of(split)

        left_effects = right_effects = np.zeros(0)
        own_genes = None
        follows = []
        if tallies and contrast and tallies[left].size and tallies[right].size:
            effects = contrast.sure_effects(tallies[left].moments(), tallies[right].moments())
            own_genes = contrast.score_of(effects) >= OWN_GENES
            left_effects, right_effects = (side * contrast.counted for side in effects)
            follows += [
                Cause(name, "genes") for name in accounting_sets(*effects, sets, either_side=True)
            ]

        for column, table in counted:
            if column.separates(table[left], table[right], own_genes):
                follows.append(column.cause)
        return SplitFindings(
            left_markers=top_genes(left_effects, SHOWN_MARKERS),
            right_markers=top_genes(right_effects, SHOWN_MARKERS),
            follows=follows,
        )

    if tallies is None:
        return work.map(describe, range(tree.n_splits))

    # From the bottom up, a node takes the sums of its two sides, which can then be forgotten.
    bottom_up = range(tree.n_splits)[::-1]
    findings = []
    for start in range(0, len(bottom_up), _SPLITS_AT_ONCE):
        work.report("comparing the sides of splits", start / len(bottom_up))
        splits = bottom_up[start : start + _SPLITS_AT_ONCE]
        for split in splits:
            members = (tree.node[split], *children_of(split))
            tallies[tree.node[split]] = Tally.union([tallies[node] for node in members])
        findings += work.map(describe, splits)

        for split in splits:
            for side in children_of(split):
                tallies[side] = Tally(tallies[side].n_genes)
    return findings[::-1]


def find_mixtures(sums: Sums, contrast: Contrast, work: Work) -> Array:
    """Return, for each cluster, the two that it lies between, or `NO_LABEL` twice."""
    n_clusters = len(sums.sizes)
    if not contrast.logged or n_clusters < 3:
        return np.full((n_clusters, 2), NO_LABEL)

    logs = contrast.profiles(sums)
    profiles = np.expm1(logs[:, top_genes(logs.var(axis=0), _GENES)])
    profiles /= np.maximum(profiles.sum(axis=1, keepdims=True), 1e-12)

    def judge(cluster: int) -> tuple[int, int]:
        # Doublets are rarer than either of their types.
        larger = np.flatnonzero(sums.sizes >= sums.sizes[cluster])
        parents = _best_pair(profiles, cluster, larger[larger != cluster])
        if parents is None or not _takes_from_both(sums, cluster, parents, contrast):
            return NO_LABEL, NO_LABEL
        return parents

    return np.array(work.map(judge, range(n_clusters)))


def _best_pair(profiles: Array, cluster: int, others: Array) -> tuple[int, int] | None:
    """Find the pair whose weighted mean fits a profile, if it fits far better than any one."""
    if len(others) < 2:
        return None
    target = profiles[cluster]
    poisson_weights = 1 / np.sqrt(target + target.mean())
    errors = (profiles[others] - target) * poisson_weights
    nearest = np.argsort(np.square(errors).sum(axis=1), kind="stable")[:_CANDIDATES]
    products = errors[nearest] @ errors[nearest].T

    # The error of a * first + (1 - a) * second is a parabola in a.
    single = products.diagonal()
    apart = np.maximum(single[:, None] + single - 2 * products, 1e-30)
    share = np.clip((single - products) / apart, 0, 1)
    mixed = single - 2 * share * (single - products) + np.square(share) * apart

    first, second = np.unravel_index(mixed.argmin(), mixed.shape)
    if mixed[first, second] >= _LEFT_BY_MIXTURE * single.min():
        return None
    low, high = sorted(others[nearest[[first, second]]].tolist())
    return low, high


def _takes_from_both(
    sums: Sums, cluster: int, parents: tuple[int, int], contrast: Contrast
) -> bool:
    first, second = (sums.moments(parent) for parent in parents)
    above_first, _ = contrast.sure_effects(sums.moments(cluster), first)
    above_second, _ = contrast.sure_effects(sums.moments(cluster), second)
    if contrast.side_score(np.minimum(above_first, above_second)) >= _OWN_SCORE:
        return False

    first_markers, second_markers = contrast.sure_effects(first, second)
    from_first = contrast.side_score(above_second * (first_markers > 0))
    from_second = contrast.side_score(above_first * (second_markers > 0))
    return min(from_first, from_second) > _TAKEN_SCORE
