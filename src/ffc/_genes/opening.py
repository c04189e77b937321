"""Cluster groups on their own axes, and keep the pieces that have genes of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.pipeline import Options, WarmingPipeline
from .._graph.embedding import Embedding
from .._graph.labels import (
    NO_LABEL,
    compact,
    evenly_spaced,
    in_order_of_appearance,
    label_groups,
    largest_first,
    n_groups,
    one_hot,
)
from .._graph.weights import neighbor_graph
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .contrast import Contrast, merge_alike
from .matrix import stack_in_order
from .pca import LEAST_CELLS, fit_axes, half_scaling, regress_out, variable_genes
from .scale import Block, Genes
from .sparse import multiply, take_columns
from .sums import Sums, Tally, sum_genes

# A piece may be this small, since it must still have genes of its own.
LEAST_PIECE = 5
# The pieces of a cluster need this score. They were sought in these genes, so it is a high one.
_NEW_GENES = 1.0
# A cluster with this share of all cells may be several noisy types, whose markers are faint,
_GREAT = 0.5
# so its pieces need only this.
_FAINT_GENES = 0.55

_GENES = 500
_AXES = 10
# The genes and axes come from this many of a cluster's cells,
_SAMPLE = 3000
# and about this many such cells are in memory at a time.
_LOADED = 50_000
# A cluster of this many cells is looked into, and so are its pieces with up to this share of it.
# A larger piece has nearly the same axes, and a second look would only cut it into states.
LEAST_OPENED = 50
_REOPENED = 0.5


@dataclass(eq=False)
class Group:
    """Some cells: one cluster, or a piece of one."""

    cells: Array
    name: str
    # The sums of its genes, for as long as it has no parts.
    tally: Tally | None = None
    parts: list[Group] = field(default_factory=list)
    is_join: bool = False  # Whether it is several of the given clusters.

    def leaves(self) -> Iterator[Group]:
        """Yield the final clusters."""
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def release_tally(self) -> Tally:
        """Hand over the sums of a group without parts, which then take no memory here."""
        tally = self.tally
        assert tally is not None
        self.tally = None
        return tally


class _Proposal(NamedTuple):
    """The pieces into which a group falls on its own axes."""

    group: Group
    pieces: Array


class Opener(NamedTuple):
    """All that opening a group needs."""

    genes: Genes
    batches: Array
    # Tells whether the whole graph shows more than one population, which takes a fire to know.
    has_types: Callable[[], bool]
    contrast: Contrast
    strictness: float
    options: Options
    work: Work

    def open_fully(self, groups: list[Group]) -> None:
        """Open some groups, and then their smaller parts, for as long as any has parts."""
        while groups := [group for group in groups if len(group.cells) >= LEAST_OPENED]:
            self._open(groups)
            groups = [
                part
                for group in groups
                for part in group.parts
                if len(part.cells) <= _REOPENED * len(group.cells)
            ]

    def _open(self, groups: list[Group]) -> None:
        """Give parts to those groups that have some."""
        # The largest go first, so that the threads finish together.
        groups = sorted(groups, key=lambda group: -len(group.cells))
        points = own_points(self.genes, [group.cells for group in groups], self.batches, self.work)
        proposals = self.work.map(
            lambda number: self._propose(groups[number], points[number]),
            range(len(groups)),
            stage="looking inside clusters",
        )
        proposals = [proposal for proposal in proposals if n_groups(proposal.pieces) > 1]

        # Number the pieces of all groups through, so that one pass over the genes sums them all.
        all_pieces = np.full(len(self.batches), NO_LABEL)
        starts = [0]
        for proposal in proposals:
            all_pieces[proposal.group.cells] = starts[-1] + proposal.pieces
            starts.append(starts[-1] + n_groups(proposal.pieces))
        tallies = sum_genes(self.genes, all_pieces, self.work, starts[-1])

        def keep_distinct(number: int) -> None:
            start, stop = starts[number : number + 2]
            self._keep_distinct(proposals[number], tallies[start:stop])

        self.work.map(keep_distinct, range(len(proposals)))

    def _propose(self, group: Group, points: Array) -> _Proposal:
        quiet = self.work.quietly()
        graph = neighbor_graph(points, quiet)
        embedding = Embedding("own axes", points, certain=True)
        pipeline = WarmingPipeline(graph, self.options, quiet, embeddings=[embedding])
        # The markers judge these pieces, so they need no second look.
        return _Proposal(group, pipeline.first_clusters().astype(np.int64))

    def _keep_distinct(self, proposal: _Proposal, tallies: list[Tally]) -> None:
        """Join the pieces that lack genes of their own. If several remain, they become parts."""
        group, pieces = proposal
        is_great = len(group.cells) > _GREAT * len(self.batches) and self.has_types()
        least_score = self.strictness * (_FAINT_GENES if is_great else _NEW_GENES)
        merged = merge_alike(Sums.of(tallies), self.contrast, least_score, self.work)
        parts = largest_first(merged[pieces])
        if n_groups(parts) == 1:
            return

        part_of_piece = label_groups(parts, pieces)
        for part in range(n_groups(parts)):
            own = [tallies[piece] for piece in np.flatnonzero(part_of_piece == part)]
            cells = group.cells[parts == part]
            group.parts.append(Group(cells, f"{group.name},{part}", Tally.union(own)))
        group.tally = None


class _OwnAxes(NamedTuple):
    """The way from the genes to one cluster's axes."""

    genes: Array
    loadings: Array  # Those genes x axes

    def project(self, values: sp.csr_matrix) -> Array:
        """Return cells x axes."""
        return multiply(take_columns(values, self.genes), self.loadings)


def own_points(genes: Genes, clusters: Sequence[Array], batches: Array, work: Work) -> list[Array]:
    """Place the cells of each cluster on its own axes, free of depth and of each batch's mean."""
    scores = np.empty((genes.matrix.n_cells, _AXES), np.float32)
    depth = np.empty(genes.matrix.n_cells)

    # The sampled cells are placed while they are in memory.
    samples = [evenly_spaced(cells, _SAMPLE) for cells in clusters]
    turns = np.cumsum([len(sample) for sample in samples]) // _LOADED
    axes: list[_OwnAxes] = []
    for turn in np.unique(turns):
        loaded = [samples[cluster] for cluster in np.flatnonzero(turns == turn)]
        axes += _fit_samples(genes, loaded, batches, scores=scores, depth=depth, work=work)

    # One more pass places the others.
    is_placed = np.zeros(len(depth), bool)
    is_placed[np.concatenate(samples)] = True
    cells, owners = _listed([cells[~is_placed[cells]] for cells in clusters])
    stage = "placing cells on their own axes"
    for positions, block in genes.map(
        partial(_project, axes), cells, owners, work=work, stage=stage
    ):
        scores[cells[positions]], depth[cells[positions]] = block

    def adjusted(cells: Array) -> Array:
        covariates = _covariates(depth[cells], batches[cells])
        return regress_out(scores[cells], covariates).astype(np.float32)

    return work.map(adjusted, clusters)


def _listed(clusters: Sequence[Array]) -> tuple[Array, Array]:
    """Return the cells of all clusters, and the cluster of each."""
    sizes = [len(cells) for cells in clusters]
    return np.concatenate(clusters), np.repeat(np.arange(len(clusters)), sizes)


def _fit_samples(
    genes: Genes, samples: list[Array], batches: Array, *, scores: Array, depth: Array, work: Work
) -> list[_OwnAxes]:
    """Fit axes to each sample of cells, and fill in those cells' `scores` and `depth`."""
    cells, owners = _listed(samples)
    parts: list[list[tuple[Array, sp.csr_matrix]]] = [[] for _ in samples]
    stage = "choosing each cluster's genes"
    for positions, block in genes.map(_divide, cells, owners, work=work, stage=stage):
        values_of_owner, depth[cells[positions]] = block
        for owner, values in values_of_owner.items():
            parts[owner].append((positions[owners[positions] == owner], values))

    def fit(owner: int) -> _OwnAxes:
        sample = samples[owner]
        values = stack_in_order(parts[owner], work)
        parts[owner].clear()
        axes = _fit(values, ~genes.ignored, depth[sample], batches[sample], work)
        scores[sample] = axes.project(values)
        return axes

    return work.map(fit, range(len(samples)))


def _fit(
    values: sp.csr_matrix, allowed: Array, depth: Array, batches: Array, work: Work
) -> _OwnAxes:
    chosen, variance = variable_genes(
        values, _GENES, allowed=allowed, least_cells=LEAST_CELLS, batches=compact(batches)
    )
    loadings = np.zeros((len(chosen), _AXES), np.float32)
    if len(chosen):
        axes = fit_axes(
            take_columns(values, chosen),
            _AXES,
            weights=half_scaling(variance),
            covariates=_covariates(depth, batches),
            work=work,
        )
        loadings[:, : len(axes.variance)] = axes.loadings
    return _OwnAxes(chosen, loadings)


def _covariates(depth: Array, batches: Array) -> Array:
    """Give each batch a column, and one to the logarithm of depth."""
    batches = in_order_of_appearance(batches)
    return np.column_stack([one_hot(batches, n_groups(batches)).toarray(), np.log1p(depth)])


def _divide(block: Block, owners: Array) -> tuple[dict[int, sp.csr_matrix], Array]:
    """Return the rows of each cluster in a block, and the depth of all."""
    present = np.unique(owners).tolist()
    if len(present) == 1:
        return {present[0]: block.values}, block.depth
    return {owner: block.values[owners == owner] for owner in present}, block.depth


def _project(axes: list[_OwnAxes], block: Block, owners: Array) -> tuple[Array, Array]:
    values_of_owner, depth = _divide(block, owners)
    scores = np.empty((len(owners), _AXES), np.float32)
    for owner, values in values_of_owner.items():
        scores[owners == owner] = axes[owner].project(values)
    return scores, depth
