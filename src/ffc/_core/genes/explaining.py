"""What each cluster is, and each split of its tree: its markers, and what it follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph.labels import NO_LABEL, group_means, n_groups
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.tree import Tree
from .follows import Column
from .markers import OWN_GENES, Contrast, best, squared_distances
from .sums import Moments, Sums, moments, sum_genes
from .values import Genes

MOST_MARKERS = 100  # Kept for each cluster,
SHOWN_MARKERS = 5  # and shown in a table's cell.
MEASURES = ("effect", "effect_nearest", "difference", "difference_nearest", "expressed", "expressed_rest")


class Split(NamedTuple):
    """One split of a tree."""

    markers: tuple[Array, Array]
    follows: list[Column]


class Explanation(NamedTuple):
    """Each field has an entry for each cluster, except the last two."""

    nearest: Array
    scores: Array  # Of its own genes against the nearest. NaN without genes.
    follows: list[list[Column]]
    markers: list[Array]
    measures: list[Array]  # Markers x `MEASURES`
    splits: list[Split]
    checked: list[str]


def explain(
    genes: Genes | None,
    labels: Array,
    columns: Sequence[Column],
    grown: tuple[Tree, Array] | None,
    points: Array | None,
    work: Work,
) -> Explanation:
    """Explain labels that leave no group empty, and a tree with its leaves. With no genes, `points` tell the near."""
    count, tree = n_groups(labels), grown[0] if grown else None
    groups, n_rows = (grown[1], grown[0].n_nodes) if grown else (labels, count)
    owners = np.full(n_rows, NO_LABEL)
    owners[groups[groups >= 0]] = labels[groups >= 0]

    def by_cluster(rows: Array) -> Array:
        totals = np.zeros((count, *rows.shape[1:]), rows.dtype)
        for row in np.flatnonzero(owners >= 0):
            totals[owners[row]] += rows[row]
        return totals

    sums = clusters = contrast = None
    profiles = None if points is None else group_means(points, labels)
    if genes is not None:
        sums, (depth, mitochondrial) = sum_genes(genes, groups, work, n_rows)
        clusters, contrast = Sums(*map(by_cluster, sums)), Contrast.of(genes, sums)
        profiles = clusters.means()
        if contrast.logged:
            columns = [*columns, Column.of_numbers("depth", depth)]
            columns += [Column.of_numbers("mitochondrial share", mitochondrial)] if genes.mitochondrial.any() else []
    tables = [(column, column.table(groups, n_rows)) for column in columns]
    if profiles is not None:
        tables = [(column, table) for column, table in tables if not column.names_types(by_cluster(table), profiles)]
    nearest = np.full(count, NO_LABEL) if profiles is None or count == 1 else squared_distances(profiles).argmin(axis=1)

    scores, markers, measures = _clusters(clusters, nearest, contrast, work)
    follows: list[list[Column]] = [[] for _ in range(count)]
    for column, table in tables:
        total = (table := by_cluster(table)).sum(axis=0)
        for cluster, (own, other) in enumerate(zip(table, nearest, strict=True)):
            near = table[other] if other >= 0 else total - own
            follows[cluster] += [column] * column.marks(own, near, total - own, _has_own(scores[cluster]))
    splits = [] if tree is None else _splits(tree, sums, contrast, tables, work)
    return Explanation(nearest, scores, follows, markers, measures, splits, [column.name for column, _ in tables])


def _has_own(score: float) -> bool | None:
    return None if np.isnan(score) else bool(score >= OWN_GENES)


def _clusters(
    sums: Sums | None, nearest: Array, contrast: Contrast | None, work: Work
) -> tuple[Array, list[Array], list[Array]]:
    count = len(nearest)
    if sums is None or contrast is None or count == 1:
        return np.full(count, np.nan), [np.arange(0)] * count, [np.empty((0, len(MEASURES)))] * count
    size, total = sums.sizes.sum(), sums.genes.sum(axis=0)

    def describe(cluster: int) -> tuple[float, Array, Array]:
        own, near = sums.moments(cluster), sums.moments(nearest[cluster])
        return contrast.score(own, near), *_markers(
            own, moments(size - own.size, total - sums.genes[cluster]), near, contrast
        )

    scores, markers, measures = zip(*work.map(describe, range(count)), strict=True)
    return np.array(scores), list(markers), list(measures)


def _markers(own: Moments, rest: Moments, near: Moments, contrast: Contrast) -> tuple[Array, Array]:
    """Rank the genes that are above the rest by both effects, so that close clusters do not share a lineage's list."""
    (effect, margin), (near_effect, near_margin) = contrast.effects(own, rest), contrast.effects(own, near)
    genes = np.flatnonzero(effect > 0)
    genes = genes[np.argsort((margin + near_margin - effect - near_effect)[genes], kind="stable")[:MOST_MARKERS]]
    columns = effect, near_effect, own.mean - rest.mean, own.mean - near.mean, own.expressed, rest.expressed
    return genes, np.column_stack([column[genes] for column in columns])


def _splits(
    tree: Tree, sums: Sums | None, contrast: Contrast | None, tables: list[tuple[Column, Array]], work: Work
) -> list[Split]:
    tables = [(column, tree.totals(table)) for column, table in tables]
    if sums is not None:
        sums = Sums(tree.totals(sums.sizes), tree.totals(sums.genes, copy=False))

    def describe(split: int) -> Split:
        work.report("comparing the sides of splits", split / len(tree.node))
        left, score = 2 * split + 1, np.nan
        sides: Any = (np.zeros(0), np.zeros(0))
        if sums is not None and contrast is not None and sums.sizes[left : left + 2].all():
            sides = contrast.sides(sums.moments(left), sums.moments(left + 1))
            score = contrast.score_of(sides)
        follows = [column for column, table in tables if column.parts(table[left], table[left + 1], _has_own(score))]
        return Split((best(sides[0], SHOWN_MARKERS), best(sides[1], SHOWN_MARKERS)), follows)

    return work.map(describe, range(len(tree.node)))
