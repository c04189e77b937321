"""Cluster groups on their own axes, and keep the pieces that have genes of their own."""

from typing import NamedTuple

import numpy as np

from ..expression.genes import Genes
from ..flavors import WarmingPipeline
from ..genes.markers import Contrast
from ..genes.merging import merge_alike
from ..genes.summing import sum_genes
from ..genes.sums import Sums, Tally
from ..graph.embedding import Embedding
from ..graph.labels import NO_LABEL, compact, label_groups, largest_first, n_groups
from ..graph.weights import neighbor_graph
from ..options import Options
from ..runtime.compiling import Array
from ..runtime.work import Work
from .groups import Group
from .own_axes import own_points

# A piece may be this small, since it must still have genes of its own.
LEAST_PIECE = 5
# The pieces of a cluster need this score. They were sought in these genes, so it is a high one.
_NEW_GENES = 1.0
# A cluster with this share of all cells may be several noisy types, whose markers are faint,
_GREAT = 0.5
# so its pieces need only this.
_FAINT_GENES = 0.55


class _Proposal(NamedTuple):
    """The pieces into which a group falls on its own axes."""

    group: Group
    pipeline: WarmingPipeline
    pieces: Array


class Opener(NamedTuple):
    """All that opening a group needs."""

    genes: Genes
    batches: Array
    tiny_fires: Array
    has_types: bool  # Whether the whole graph shows more than one population.
    contrast: Contrast
    strictness: float
    options: Options
    work: Work

    def open(self, groups: list[Group]) -> None:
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
        pieces = pipeline.first_clusters().astype(np.int64)
        return _Proposal(group, pipeline, _with_tiny_fires(pieces, self.tiny_fires[group.cells]))

    def _keep_distinct(self, proposal: _Proposal, tallies: list[Tally]) -> None:
        """Join the pieces that lack genes of their own. If several remain, they become parts."""
        group, pipeline, pieces = proposal
        is_great = self.has_types and len(group.cells) > _GREAT * len(self.batches)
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
        group.pipeline = pipeline
        group.tally = None


def _with_tiny_fires(pieces: Array, fires: Array) -> Array:
    """Make a piece of each group that the whole graph sets apart, but is too small to be a cluster.

    A few cells of another lineage each take an own axis, and so are no neighbours there.
    """
    pieces = pieces.copy()
    numbers, sizes = np.unique(fires[fires != NO_LABEL], return_counts=True)
    for fire in numbers[sizes >= LEAST_PIECE]:
        pieces[fires == fire] = n_groups(pieces)
    return compact(pieces).astype(np.int64)
