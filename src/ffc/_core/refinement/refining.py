"""The steps of refining, in order: join, open, move cells, join again, and a posterior and tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..confidence.statistics import Confidence
from ..expression.genes import Genes
from ..flavors import WarmingPipeline
from ..genes.markers import OWN_GENES, Contrast
from ..genes.merging import merge_alike
from ..genes.sums import sum_genes
from ..graph.embedding import Embedding
from ..graph.labels import NO_LABEL, compact, expand, largest_first, n_groups, one_hot
from ..graph.search import Index
from ..graph.weights import adaptive_graph
from ..options import Options
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.tree import Tree
from .groups import Group
from .own_axes import own_points
from .placing import Placed, place_cells
from .posterior import final_confidence
from .tree import nested_tree

# The pieces of a cluster need this score. They were sought in these genes, so it is a high one.
_NEW_GENES = 0.9
# A cluster of this many cells is looked into, and its pieces in turn, to this depth.
_LEAST_OPENED = 50
_LEVELS = 3
# A cluster's own graph has as many neighbours as scanpy's.
_NEIGHBORS = 14
# A piece may be this small, since it must still have genes of its own.
_LEAST_PIECE = 5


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
    batches: Array,
    strictness: float,
    work: Work,
) -> Refined:
    """Refine `labels`, which every cell has. `may_open` is a mask of their clusters."""
    sums, _ = sum_genes(genes, labels, work)
    contrast = Contrast.of(genes, sums)

    work.report("joining clusters", 0)
    least_score = OWN_GENES * strictness if may_join else 0.0
    joined_into = merge_alike(sums, contrast, least_score, work)
    del sums

    root = Group(np.arange(len(labels)), name="", pipeline=pipeline)
    waiting = []
    for joined in range(n_groups(joined_into)):
        clusters = np.flatnonzero(joined_into == joined)
        group = _join_clusters(clusters, labels, names, pipeline.order)
        root.parts.append(group)
        if may_open[clusters].any():
            waiting.append(group)

    opener = _Opener(
        genes=genes,
        batches=batches,
        tiny_fires=pipeline.absorbed_fires(),
        contrast=contrast,
        least_score=_NEW_GENES * strictness,
        options=replace(pipeline.options, min_size=_LEAST_PIECE),
        work=work,
    )
    for _ in range(_LEVELS):
        waiting = [group for group in waiting if len(group.cells) >= _LEAST_OPENED]
        if waiting:
            opener.open(waiting)
        waiting = [part for group in waiting for part in group.parts]

    _make_names_unique(root)
    pieces = list(root.leaves())
    piece_labels = root.label_by(pieces)

    # Cells move between the pieces. Then those that lack genes of their own are joined.
    may_move = np.array([may_open[labels[piece.cells]].any() for piece in pieces]) & may_join
    placed = Placed(piece_labels, one_hot(piece_labels, len(pieces)))
    cluster_of_piece = np.arange(len(pieces))
    if may_move.sum() > 1:
        sums, _ = sum_genes(genes, piece_labels, work)
        placed = place_cells(
            genes, piece_labels, sums, contrast, may_move=may_move, batches=batches, work=work
        )
        cluster_of_piece = _join_pieces(
            genes, placed.labels, len(pieces), contrast, least_score, work
        )
    final_labels = cluster_of_piece[placed.labels]

    confidence = None
    if pipeline.options.n_trials != 0:
        by_genes = placed.posterior if may_move.sum() > 1 else None
        confidence = final_confidence(root, by_genes, cluster_of_piece, final_labels, work)
    main_pieces = _main_pieces(cluster_of_piece, placed.labels)
    tree, leaves, new_splits = nested_tree(root, pipeline, final_labels, main_pieces)
    final_names = _final_names(pieces, cluster_of_piece)
    return Refined(final_labels, final_names, confidence, tree, leaves, new_splits)


def _join_pieces(
    genes: Genes, labels: Array, n_pieces: int, contrast: Contrast, least_score: float, work: Work
) -> Array:
    """Give each piece its final cluster, across parents. One that lost all cells has `NO_LABEL`."""
    sums, _ = sum_genes(genes, labels, work, n_pieces)
    has_cells = np.flatnonzero(sums.sizes)
    joined_into = merge_alike(sums.take(has_cells), contrast, least_score, work)
    return expand(joined_into.astype(np.int64), has_cells, n_pieces, NO_LABEL)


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


def _join_clusters(clusters: Array, labels: Array, names: Sequence[str], order: Array) -> Group:
    """Make one group of some given clusters. Its cells keep the graph's `content_order`."""
    cells = order[np.isin(labels[order], clusters)].astype(np.intp)
    name = "+".join(names[cluster] for cluster in clusters.tolist())
    joined_from = compact(labels[cells]) if len(clusters) > 1 else None
    return Group(cells, name, joined_from=joined_from)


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


class _Proposal(NamedTuple):
    """The pieces into which a group falls on its own axes."""

    group: Group
    pipeline: WarmingPipeline
    pieces: Array


class _Opener(NamedTuple):
    """Clusters groups on their own axes, and keeps the pieces that have genes of their own."""

    genes: Genes
    batches: Array
    tiny_fires: Array
    contrast: Contrast
    least_score: float
    options: Options
    work: Work

    def open(self, groups: list[Group]) -> None:
        """Give parts to those groups that have some."""
        proposals = self._propose(groups)
        if not proposals:
            return

        # Number the pieces of all groups through, so that one pass over the genes sums them all.
        all_pieces = np.full(len(self.batches), NO_LABEL)
        starts = [0]
        for proposal in proposals:
            all_pieces[proposal.group.cells] = starts[-1] + proposal.pieces
            starts.append(starts[-1] + n_groups(proposal.pieces))
        sums, _ = sum_genes(self.genes, all_pieces, self.work)

        for number, (group, pipeline, pieces) in enumerate(proposals):
            piece_sums = sums.take(slice(starts[number], starts[number + 1]))
            merged = merge_alike(piece_sums, self.contrast, self.least_score, self.work)
            parts = largest_first(merged[pieces])
            if n_groups(parts) > 1:
                group.pipeline = pipeline
                group.parts = [
                    Group(group.cells[parts == part], f"{group.name},{part}")
                    for part in range(n_groups(parts))
                ]

    def _propose(self, groups: list[Group]) -> list[_Proposal]:
        cells = [group.cells for group in groups]
        embeddings = own_points(self.genes, cells, self.batches, self.work)
        quiet = self.work.quietly()

        proposals = []
        for done, (group, points) in enumerate(zip(groups, embeddings, strict=True)):
            self.work.report("looking inside clusters", done / len(groups))
            graph = adaptive_graph(Index(points, quiet).nearest_others(_NEIGHBORS), quiet)
            embedding = Embedding("own axes", points, certain=True)
            pipeline = WarmingPipeline(graph, self.options, quiet, embeddings=[embedding])
            pieces = pipeline.labels(pipeline.temperature()).astype(np.int64)
            pieces = _with_tiny_fires(pieces, self.tiny_fires[group.cells])
            if n_groups(pieces) > 1:
                proposals.append(_Proposal(group, pipeline, pieces))
        return proposals


def _with_tiny_fires(pieces: Array, fires: Array) -> Array:
    """Make a piece of each group that the whole graph sets apart, but is too small to be a cluster.

    A few cells of another lineage each take an own axis, and so are no neighbours there.
    """
    pieces = pieces.copy()
    numbers, sizes = np.unique(fires[fires != NO_LABEL], return_counts=True)
    for fire in numbers[sizes >= _LEAST_PIECE]:
        pieces[fires == fire] = n_groups(pieces)
    return compact(pieces).astype(np.int64)
