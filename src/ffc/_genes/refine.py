"""The steps of refining, in order: join, open, move cells, join again, and take out rare types."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.confidence import Confidence, summarize
from .._fire.evidence import GRADIENT
from .._fire.pipeline import WarmingPipeline
from .._fire.tree import Tree, splits_within
from .._graph.labels import NO_LABEL, cross_table, n_groups, one_hot, split_by_group
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .contrast import OWN_GENES, Contrast, merge_alike
from .extracting import extract_rare_types, with_rare_types
from .naming import refined_names
from .opening import LEAST_PIECE, Group, Opener
from .rare import RareType, find_rare_types
from .reassigning import reassign_cells
from .scale import Genes
from .sums import Sums, Tally, check_table_size, sum_genes
from .surprise import highest_rates, leading_cells


class Refined(NamedTuple):
    """The new clusters, with their tree."""

    labels: Array
    names: list[str]
    confidence: Confidence | None
    tree: Tree
    leaves: Array
    new_splits: Array  # A mask of the tree's splits.


def refine_clusters(
    pipeline: WarmingPipeline,
    genes: Genes,
    labels: Array,
    *,
    names: Sequence[str],
    may_open: Array,
    may_join: bool,
    is_joint: bool,
    batches: Array,
    strictness: float,
    work: Work,
) -> Refined:
    """Refine `labels`, which every cell has. `may_open` is a mask of their clusters.

    If the graph `is_joint`, the genes cannot see all that parts its clusters. So none of those is
    joined to another, and no cell leaves its own.
    """
    check_table_size(n_groups(labels), genes.n_genes)
    least_score = OWN_GENES * strictness if may_join else 0.0
    # Cells move only within their pool, and not at all with `NO_LABEL`.
    pools = np.where(may_open[labels] & may_join, labels if is_joint else 0, NO_LABEL)

    tallies, _ = work.both(lambda: sum_genes(genes, labels, work), pipeline.kindle)
    sums = Sums.of(tallies)
    contrast = Contrast.of(genes, sums)
    opener = Opener(
        genes=genes,
        batches=batches,
        has_types=lambda: n_groups(pipeline.first_clusters()) > 1,
        contrast=contrast.beyond_spill(sums),
        strictness=strictness,
        options=replace(pipeline.options, min_size=LEAST_PIECE),
        work=work,
    )
    rates = highest_rates(sums)

    def join_and_open() -> list[Group]:
        work.report("joining clusters", 0)
        joined_into = merge_alike(sums, contrast, 0.0 if is_joint else least_score, work)
        groups = _joined_groups(joined_into, labels, names, tallies, pipeline.order)
        opener.open_fully([group for group in groups if may_open[labels[group.cells]].any()])
        return groups

    def search() -> list[RareType]:
        if (pools == NO_LABEL).all():
            return []
        leaders = leading_cells(genes, rates, pipeline.order, contrast.n_seen, work)
        return find_rare_types(leaders, strictness, work)

    groups, rare_types = work.both(join_and_open, search)
    pieces = [piece for group in groups for piece in group.leaves()]
    piece_labels = np.empty(len(labels), np.int64)
    for number, piece in enumerate(pieces):
        piece_labels[piece.cells] = number

    # Cells move between the pieces. Then those that lack genes of their own are joined.
    piece_pools = np.array([pools[piece.cells].max() for piece in pieces])
    by_genes = None
    cluster_of_piece = np.arange(len(pieces))
    if np.count_nonzero(piece_pools != NO_LABEL) > 1:
        piece_labels, by_genes, tallies = reassign_cells(
            genes,
            piece_labels,
            Sums.of([piece.release_tally() for piece in pieces]),
            contrast,
            pools=piece_pools,
            batches=batches,
            order=pipeline.order.astype(np.intp),
            work=work,
        )
        families = np.array([labels[piece.cells[0]] if is_joint else 0 for piece in pieces])
        cluster_of_piece = _join_pieces(tallies, families, contrast, least_score, work)
        by_genes = by_genes @ one_hot(cluster_of_piece, n_groups(cluster_of_piece))
    common_labels = cluster_of_piece[piece_labels]

    # Rare types come last: they are too few for a discriminant, which would hand their cells back.
    final_labels, rare_types = extract_rare_types(
        rare_types,
        common_labels,
        genes,
        contrast,
        pools=pools,
        least_score=least_score,
        order=pipeline.order,
        work=work,
    )

    grown, confidence = work.both(
        lambda: pipeline.tree(final_labels),
        lambda: _confidence(pipeline, common_labels, by_genes, rare_types, final_labels),
    )
    tree, leaves = grown

    # The pieces of one cluster have markers, even where the embedding does not show them apart.
    parents = cross_table(final_labels, n_groups(final_labels), labels).argmax(axis=1)
    new_splits = splits_within(tree, parents)
    tree.evidence[new_splits] = np.maximum(tree.evidence[new_splits], GRADIENT)

    final_clusters = dict(zip(pieces, cluster_of_piece.tolist(), strict=True))
    final_names = refined_names(groups, final_clusters, [names[parent] for parent in parents])
    return Refined(final_labels, final_names, confidence, tree, leaves, new_splits)


def _confidence(
    pipeline: WarmingPipeline,
    common_labels: Array,
    by_genes: sp.csr_matrix | None,
    rare_types: list[RareType],
    labels: Array,
) -> Confidence | None:
    """Average the graph's posterior with the genes'. So a cell that the genes moved is unsure."""
    if pipeline.options.n_trials == 0:
        return None
    by_graph = pipeline.confidence(common_labels, n_groups(common_labels))
    posterior = by_graph.posterior
    if by_genes is not None:
        is_tried = np.diff(posterior.indptr) > 0
        posterior = (posterior + sp.diags(is_tried.astype(np.float32)) @ by_genes) / 2

    posterior = with_rare_types(posterior, rare_types)
    posterior.eliminate_zeros()
    return summarize(posterior, labels)._replace(visits=by_graph.visits, n_trials=by_graph.n_trials)


def _join_pieces(
    tallies: list[Tally], pools: Array, contrast: Contrast, least_score: float, work: Work
) -> Array:
    """Give each piece its final cluster, within its pool. One without cells has `NO_LABEL`."""
    has_cells = np.array([tally.size > 0 for tally in tallies])
    clusters = np.full(len(tallies), NO_LABEL)
    for pool in np.unique(pools[has_cells]):
        pieces = np.flatnonzero(has_cells & (pools == pool))
        sums = Sums.of([tallies[piece] for piece in pieces])
        clusters[pieces] = n_groups(clusters) + merge_alike(sums, contrast, least_score, work)
    return clusters


def _joined_groups(
    joined_into: Array, labels: Array, names: Sequence[str], tallies: list[Tally], order: Array
) -> list[Group]:
    """Make a group of each set of joined clusters. Its cells keep the graph's `content_order`."""
    rows_of_group = split_by_group(joined_into[labels[order]])
    groups = []
    for clusters, rows in zip(split_by_group(joined_into), rows_of_group, strict=True):
        cells = order[rows].astype(np.intp)
        name = "+".join(names[cluster] for cluster in clusters.tolist())
        tally = Tally.union([tallies[cluster] for cluster in clusters])
        groups.append(Group(cells, name, tally, is_join=len(clusters) > 1))
    return groups
