"""The steps of refining, in order: join, open, move cells, join again, and a posterior and tree."""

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
from .opening import LEAST_PIECE, Group, Opener
from .reassigning import reassign_cells
from .scale import Genes
from .sums import Sums, Tally, check_table_size, sum_genes

# A cluster of this many cells is looked into, and so are its pieces with up to this share of it.
# A larger piece has nearly the same axes, and a second look would only cut it into states.
_LEAST_OPENED = 50
_REOPENED = 0.5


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

    def join_given_clusters() -> tuple[list[Group], Contrast, Contrast]:
        tallies = sum_genes(genes, labels, work)
        sums = Sums.of(tallies)
        contrast = Contrast.of(genes, sums)
        between_pieces = contrast.beyond_spill(sums)
        work.report("joining clusters", 0)
        joined_into = merge_alike(sums, contrast, 0.0 if is_joint else least_score, work)
        return (
            _joined_groups(joined_into, labels, names, tallies, pipeline.order),
            contrast,
            between_pieces,
        )

    joined, fires = work.both(join_given_clusters, pipeline.fires)
    tiny_fires, n_fires = fires
    root = Group(np.arange(len(labels)), name="")
    root.parts, contrast, between_pieces = joined

    waiting = [group for group in root.parts if may_open[labels[group.cells]].any()]
    opener = Opener(
        genes=genes,
        batches=batches,
        tiny_fires=tiny_fires,
        has_types=n_fires > 1,
        contrast=between_pieces,
        strictness=strictness,
        options=replace(pipeline.options, min_size=LEAST_PIECE),
        work=work,
    )
    while waiting := [group for group in waiting if len(group.cells) >= _LEAST_OPENED]:
        opener.open(waiting)
        waiting = [
            part
            for group in waiting
            for part in group.parts
            if len(part.cells) <= _REOPENED * len(group.cells)
        ]

    _make_names_unique(root)
    pieces = list(root.leaves())

    piece_labels = np.empty(len(labels), np.int64)
    for number, piece in enumerate(pieces):
        piece_labels[piece.cells] = number

    # Cells move between the pieces. Then those that lack genes of their own are joined.
    may_move = np.array([may_open[labels[piece.cells]].any() for piece in pieces]) & may_join
    pools = np.array([labels[piece.cells[0]] if is_joint else 0 for piece in pieces])
    by_genes = None
    cluster_of_piece = np.arange(len(pieces))
    if may_move.sum() > 1:
        piece_labels, by_genes, tallies = reassign_cells(
            genes,
            piece_labels,
            Sums.of([piece.release_tally() for piece in pieces]),
            contrast,
            pools=np.where(may_move, pools, NO_LABEL),
            batches=batches,
            order=pipeline.order.astype(np.intp),
            work=work,
        )
        cluster_of_piece = _join_pieces(tallies, pools, contrast, least_score, work)
        by_genes = by_genes @ one_hot(cluster_of_piece, n_groups(cluster_of_piece))
    final_labels = cluster_of_piece[piece_labels]

    (tree, leaves), confidence = work.both(
        lambda: pipeline.tree(final_labels), lambda: _confidence(pipeline, final_labels, by_genes)
    )

    # The pieces of one cluster have markers, even where the embedding does not show them apart.
    parents = cross_table(final_labels, n_groups(final_labels), labels).argmax(axis=1)
    new_splits = splits_within(tree, parents)
    tree.evidence[new_splits] = np.maximum(tree.evidence[new_splits], GRADIENT)

    final_names = _final_names(pieces, cluster_of_piece)
    return Refined(final_labels, final_names, confidence, tree, leaves, new_splits)


def _confidence(
    pipeline: WarmingPipeline, labels: Array, by_genes: sp.csr_matrix | None
) -> Confidence | None:
    """Average the graph's posterior with the genes'. So a cell that the genes moved is unsure."""
    if pipeline.options.n_trials == 0:
        return None
    by_graph = pipeline.confidence(labels, n_groups(labels))
    if by_genes is None:
        return by_graph

    is_tried = np.diff(by_graph.posterior.indptr) > 0
    weights = sp.csr_matrix(by_graph.posterior + sp.diags(is_tried.astype(np.float32)) @ by_genes)
    weights.eliminate_zeros()
    return summarize(weights, labels)._replace(visits=by_graph.visits, n_trials=by_graph.n_trials)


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


def _final_names(pieces: list[Group], cluster_of_piece: Array) -> list[str]:
    names: list[str] = []
    for cluster in range(n_groups(cluster_of_piece)):
        name = "+".join(pieces[piece].name for piece in np.flatnonzero(cluster_of_piece == cluster))
        while name in names:
            name += "'"
        names.append(name)
    return names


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


def _make_names_unique(root: Group) -> None:
    """Keep the piece "3,0" of cluster "3" from taking the name of a given cluster "3,0"."""
    given = [group for group in root.parts if not group.is_join]
    taken = {group.name for group in given}
    for group in root.leaves():
        if group in given:
            continue
        while group.name in taken:
            group.name += "'"
        taken.add(group.name)
