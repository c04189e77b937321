"""The steps of refining, in order: join, open, move cells, join again, and a posterior and tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.confidence import Confidence, summarize
from .._fire.joining import Join
from .._fire.pipeline import WarmingPipeline
from .._fire.tree import Ascent, Tree
from .._graph.labels import NO_LABEL, compact, expand, n_groups, one_hot, split_by_group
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

# The node of a piece whose cells have all gone to other clusters.
_GONE = -1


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
            order=pipeline.order.astype(np.intp),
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


def final_confidence(
    root: Group, by_genes: sp.csr_matrix | None, cluster_of_piece: Array, labels: Array, work: Work
) -> Confidence:
    """Give each cell a posterior over the final clusters, with the PEP of its final label.

    The graphs and the genes each give one over the pieces, and count alike. So a cell that the
    genes moved against its neighbours is unsure.
    """
    by_graphs = nested_confidence(root, work)
    weights = by_graphs.posterior
    if by_genes is not None:
        is_tried = np.diff(weights.indptr) > 0
        weights = weights + sp.diags(is_tried.astype(np.float32)) @ by_genes

    joined = sp.csr_matrix(weights @ one_hot(cluster_of_piece, n_groups(cluster_of_piece)))
    joined.eliminate_zeros()
    return summarize(joined, labels)._replace(visits=by_graphs.visits, n_trials=by_graphs.n_trials)


def nested_confidence(group: Group, work: Work) -> Confidence:
    """Give a group's cells a posterior over the pieces that it was opened into.

    The group's graph says how likely each part is, but cannot tell that part's pieces apart.
    So a cell's share of its own part is divided as the part's own graph says.
    """
    assert group.pipeline is not None
    work.report("running trials", 0)
    final = list(group.leaves())
    labels = group.label_by(final)
    outer = group.pipeline.confidence(labels, len(final))

    n_pieces = np.array([len(list(part.leaves())) for part in group.parts])
    first_label = np.cumsum(n_pieces) - n_pieces
    part_of_label = np.repeat(np.arange(len(group.parts)), n_pieces)
    is_opened = n_pieces > 1

    # Take out what each cell gives to the pieces of its own part.
    entries = outer.posterior.tocoo()
    cell_part = part_of_label[labels[entries.row]]
    is_inner = is_opened[cell_part] & (part_of_label[entries.col] == cell_part)
    inner_share = np.bincount(entries.row[is_inner], entries.data[is_inner], len(labels))
    weights = [entries.data[~is_inner]]
    rows = [entries.row[~is_inner]]
    columns = [entries.col[~is_inner]]

    # Share that out again.
    for number in np.flatnonzero(is_opened):
        part = group.parts[number]
        inner = nested_confidence(part, work).posterior.tocoo()
        inner_rows = group.rows_of(part)[inner.row]
        weights.append(inner.data * inner_share[inner_rows])
        rows.append(inner_rows)
        columns.append(inner.col + first_label[number])

    posterior = sp.csr_matrix(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))),
        shape=outer.posterior.shape,
    )
    posterior.eliminate_zeros()
    return summarize(posterior, labels)._replace(visits=outer.visits, n_trials=outer.n_trials)


def nested_tree(
    root: Group,
    pipeline: WarmingPipeline,
    ascents: dict[Group, Ascent],
    labels: Array,
    main_pieces: Array,
) -> tuple[Tree, Array, Array]:
    """Return the tree, each cell's leaf, and a mask of the splits that refining made.

    From the top, the tree parts the given clusters, then their pieces, and then those given
    clusters that were joined. Each of the final `labels` stands where its main piece did.
    """
    pieces = list(root.leaves())
    final = [pieces[piece] for piece in main_pieces]
    cells_of = split_by_group(labels[pipeline.order].astype(np.uint32))
    cells_of = [pipeline.order[rows].astype(np.intp) for rows in cells_of]

    # The tree is grown through units: the final clusters, with each first join taken apart again.
    units_of = [
        _units(piece, cells, len(labels)) for piece, cells in zip(final, cells_of, strict=True)
    ]
    first_units = np.cumsum([0, *map(n_groups, units_of)])
    units = np.empty(len(labels), np.int64)

    # Join from the bottom: first the units of each final cluster, and then the parts of each group.
    builder = _AscentBuilder(n_units=int(first_units[-1]))
    node_of: dict[Group, int] = {}
    for number, piece in enumerate(final):
        cells = cells_of[number]
        units[cells] = first_units[number] + units_of[number]
        nodes = list(range(first_units[number], first_units[number + 1]))
        node_of[piece] = nodes[0]
        if len(nodes) > 1:
            ascent = pipeline.subset(cells).ascend(units_of[number])
            node_of[piece] = builder.join(ascent, nodes, is_new=False)

    def join_parts(group: Group) -> int:
        if not group.parts:
            return node_of.get(group, _GONE)
        nodes = [join_parts(part) for part in group.parts]
        return builder.join(ascents[group], nodes, is_new=group is not root)

    join_parts(root)

    tree, leaves = pipeline.tree(units, builder.ascent())
    anchors = tree.lowest_common(leaves, labels, len(final))

    # The first splits are the joins, undone from the last.
    is_new = np.zeros(tree.n_splits, bool)
    is_new[: len(builder.is_new)] = builder.is_new[::-1]
    return tree._replace(anchors=anchors), leaves, is_new


def _units(piece: Group, cells: Array, n_cells: int) -> Array:
    """Say which given cluster each cell was joined from. One that moved in takes the largest."""
    if piece.joined_from is None:
        return np.zeros(len(cells), np.int64)
    largest = np.bincount(piece.joined_from).argmax()
    return compact(expand(piece.joined_from, piece.cells, n_cells, int(largest))[cells])


class _AscentBuilder:
    """Gathers joins that were found on several graphs, and numbers their nodes as one tree's."""

    def __init__(self, n_units: int) -> None:
        self.is_new: list[bool] = []
        self._n_units = n_units
        self._joins: list[Join] = []
        self._within_population: list[bool] = []

    def join(self, ascent: Ascent, nodes: list[int], *, is_new: bool) -> int:
        """Add the joins of one graph, whose clusters stand for `nodes`. Return the top node."""
        nodes = list(nodes)
        for join, is_within in zip(ascent.joins, ascent.within_population, strict=True):
            first = nodes[join.first]
            second = nodes[join.second]
            if _GONE in (first, second):
                nodes.append(max(first, second))
                continue
            nodes.append(self._n_units + len(self._joins))
            self._joins.append(Join(first, second, join.boundary))
            self._within_population.append(is_within)
            self.is_new.append(is_new)
        return nodes[-1]

    def ascent(self) -> Ascent:
        """Return all joins so far."""
        return Ascent(self._joins, np.array(self._within_population, bool))
