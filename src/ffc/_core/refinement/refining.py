"""The steps of refining, in order: join, open, move cells, join again, and a posterior and tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..confidence.statistics import Confidence
from ..expression.genes import Genes
from ..flavors import WarmingPipeline
from ..genes.markers import OWN_GENES, Contrast
from ..genes.merging import merge_alike
from ..genes.summing import sum_genes
from ..genes.sums import Sums, Tally, check_table_size
from ..graph.labels import NO_LABEL, compact, expand, n_groups, split_by_group
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.tree import Tree
from .groups import Group
from .opening import LEAST_PIECE, Opener
from .posterior import final_confidence
from .reassigning import reassign_cells
from .tree import nested_tree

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

    def expand(self, cells: Array, n_cells: int) -> "Refined":
        """Extend the result of some cells to all."""
        return self._replace(
            labels=expand(self.labels, cells, n_cells, NO_LABEL),
            leaves=expand(self.leaves, cells, n_cells, NO_LABEL),
            confidence=None if self.confidence is None else self.confidence.expand(cells, n_cells),
        )


def refine(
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

    def join_given_clusters() -> tuple[list[Group], Contrast]:
        tallies = sum_genes(genes, labels, work)
        sums = Sums.of(tallies)
        contrast = Contrast.of(genes, sums)
        work.report("joining clusters", 0)
        joined_into = merge_alike(sums, contrast, 0.0 if is_joint else least_score, work)
        return _joined_groups(joined_into, labels, names, tallies, pipeline.order), contrast

    joined, fires = work.both(join_given_clusters, pipeline.fires)
    tiny_fires, n_fires = fires
    root = Group(np.arange(len(labels)), name="", pipeline=pipeline)
    root.parts, contrast = joined

    waiting = [group for group in root.parts if may_open[labels[group.cells]].any()]
    opener = Opener(
        genes=genes,
        batches=batches,
        tiny_fires=tiny_fires,
        has_types=n_fires > 1,
        contrast=contrast,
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

    # Cells move between the pieces. Then those that lack genes of their own are joined.
    may_move = np.array([may_open[labels[piece.cells]].any() for piece in pieces]) & may_join
    pools = np.array([labels[piece.cells[0]] if is_joint else 0 for piece in pieces])

    def move_cells() -> tuple[Array, sp.csr_matrix | None, Array]:
        if may_move.sum() < 2:
            return root.label_by(pieces), None, np.arange(len(pieces))
        moved, by_genes, tallies = reassign_cells(
            genes,
            root.label_by(pieces),
            Sums.of([piece.release_tally() for piece in pieces]),
            contrast,
            pools=np.where(may_move, pools, NO_LABEL),
            batches=batches,
            work=work,
        )
        return moved, by_genes, _join_pieces(tallies, pools, contrast, least_score, work)

    # The tree is made of many small steps, which would leave the other threads idle.
    placed, ascents = work.both(move_cells, root.ascents)
    piece_labels, by_genes, cluster_of_piece = placed
    final_labels = cluster_of_piece[piece_labels]

    def find_confidence() -> Confidence | None:
        if pipeline.options.n_trials == 0:
            return None
        return final_confidence(root, by_genes, cluster_of_piece, final_labels, work)

    def grow_tree() -> tuple[Tree, Array, Array]:
        main_pieces = _main_pieces(cluster_of_piece, piece_labels)
        return nested_tree(root, pipeline, ascents, final_labels, main_pieces)

    grown, confidence = work.both(grow_tree, find_confidence)
    tree, leaves, new_splits = grown
    final_names = _final_names(pieces, cluster_of_piece)
    return Refined(final_labels, final_names, confidence, tree, leaves, new_splits)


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


def _main_pieces(cluster_of_piece: Array, piece_labels: Array) -> Array:
    """Find each final cluster's largest piece, in whose place it stands in the tree."""
    sizes = np.bincount(piece_labels, minlength=len(cluster_of_piece))
    clusters = range(n_groups(cluster_of_piece))
    return np.array([np.argmax(sizes * (cluster_of_piece == cluster)) for cluster in clusters])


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
        joined_from = compact(labels[cells]) if len(clusters) > 1 else None
        groups.append(Group(cells, name, tally, joined_from=joined_from))
    return groups


def _make_names_unique(root: Group) -> None:
    """Keep the piece "3,0" of cluster "3" from taking the name of a given cluster "3,0"."""
    given = [group for group in root.parts if group.joined_from is None]
    taken = {group.name for group in given}
    for group in root.leaves():
        if group in given:
            continue
        while group.name in taken:
            group.name += "'"
        taken.add(group.name)
