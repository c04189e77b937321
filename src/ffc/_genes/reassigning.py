"""Reassign each cell by its genes. A graph's noise misplaces the cells at a boundary."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from .._fire.confidence import Discriminant
from .._graph.labels import NO_LABEL, cross_table, evenly_spaced, n_groups
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .contrast import Contrast, squared_distances, top_genes
from .matrix import stack_in_order
from .scale import Block, Genes
from .sparse import multiply, take_columns
from .sums import GroupSums, Moments, Sums, Tally, add_block, cells_by_group, new_tallies, sum_block

# Each cluster brings this many markers against all cells, and against each of its nearest few.
_MARKERS = 20
_NEAREST = 2
_MOST_GENES = 2000
# The covariance within clusters comes from this many cells. This share of it is its diagonal alone,
_SAMPLE = 5000
_DIAGONAL = 0.3
# and this much is added to that.
_RIDGE = 0.02
# Genes are not independent, and were chosen on these cells, so their log odds are divided by this.
_TEMPER = 3.0
# Genes are not integrated, so no cell moves to where the odds of its batch are this much higher.
_BATCH_ODDS = 3.0
# A lower posterior is dropped.
_FAINT = 1e-3
_STAGE = "assigning cells by their genes"


class _ByMarkers(NamedTuple):
    """Tells the clusters apart."""

    genes: Array
    discriminant: Discriminant
    # How much a cell's score for its own cluster owes to that cell being in the cluster's mean.
    self_bias: Array


class _Moves(NamedTuple):
    """Where cells may go."""

    pools: Array  # Clusters of one pool give and take cells. One with `NO_LABEL` does neither.
    batch_odds: Array  # Batches x clusters

    @classmethod
    def of(cls, pools: Array, labels: Array, batches: Array) -> "_Moves":
        """Count each batch in each cluster, with one cell more on either side."""
        counts = cross_table(batches, n_groups(batches), labels)
        odds = (counts + 1) / (counts.sum(axis=0) - counts + 1)
        return cls(pools, odds if len(odds) > 1 else np.ones_like(odds))

    def allowed(self, labels: Array, batches: Array) -> Array:
        """Return a mask of cells x clusters."""
        at_home = self.batch_odds[batches, labels]
        keeps_mix = self.batch_odds[batches] <= _BATCH_ODDS * at_home[:, None]
        return keeps_mix & (self.pools[labels, None] == self.pools) & (self.pools != NO_LABEL)


def reassign_cells(
    genes: Genes,
    labels: Array,
    sums: Sums,
    contrast: Contrast,
    *,
    pools: Array,
    batches: Array,
    order: Array,
    work: Work,
) -> tuple[Array, sp.csr_matrix, list[Tally]]:
    """Give each cell to its likeliest cluster, by the clusters' sizes and markers.

    Return the new labels, the posterior by the genes alone, and the tallies of the new clusters.
    `order` is the graph's `content_order`.
    """
    by_markers = _fit(genes, labels, sums, contrast, evenly_spaced(order, _SAMPLE), work)
    score = partial(_score_block, by_markers, _Moves.of(pools, labels, batches))
    cells = cells_by_group(labels)
    blocks = genes.map(score, cells, labels[cells], batches[cells], work=work, stage=_STAGE)

    new_labels = np.empty(len(labels), np.int64)
    posteriors = []
    tallies = new_tallies(genes, len(sums.sizes))
    for positions, (likeliest, posterior, block_sums) in blocks:
        new_labels[cells[positions]] = likeliest
        posteriors.append((cells[positions], posterior))
        add_block(tallies, block_sums)
    return new_labels, stack_in_order(posteriors, work), tallies


def _fit(
    genes: Genes, labels: Array, sums: Sums, contrast: Contrast, cells: Array, work: Work
) -> _ByMarkers:
    """Fit a discriminant, with the covariance of some `cells`."""
    markers = _choose_markers(sums, contrast, work)
    means = sums.means()[:, markers]

    values = genes.read(cells, work, _STAGE, genes=markers).values
    residuals = values.toarray() - means.astype(np.float32)[labels[cells]]
    covariance = (residuals.T @ residuals).astype(np.float64) / len(cells)

    # The variances are those of all cells, since the sample may lack a small cluster.
    squares = sums.genes[:, 1, markers].sum(axis=0) - sums.sizes @ np.square(means)
    variance = np.maximum(squares, 0) / len(labels)
    covariance *= 1 - _DIAGONAL
    covariance[np.diag_indices_from(covariance)] += _DIAGONAL * variance + _RIDGE
    slopes, offsets = Discriminant.between(means, covariance)

    sizes = np.maximum(sums.sizes, 2)
    typical_distance = np.sum(variance / covariance.diagonal())
    return _ByMarkers(
        genes=markers,
        discriminant=Discriminant(slopes.astype(np.float32), offsets + np.log(sizes)),
        self_bias=typical_distance / 2 * (np.square(sizes / (sizes - 1)) - 1),
    )


def _choose_markers(sums: Sums, contrast: Contrast, work: Work) -> Array:
    n_clusters = len(sums.sizes)
    nearest = np.argsort(squared_distances(contrast.profiles(sums)), axis=1, kind="stable")
    everything = Moments.from_sums(sums.sizes.sum(), sums.genes.sum(axis=0))

    def markers_of(cluster: int) -> list[Array]:
        others = [
            sums.moments(other) for other in nearest[cluster, : min(_NEAREST, n_clusters - 1)]
        ]
        effects = (
            contrast.effects(sums.moments(cluster), other) for other in (everything, *others)
        )
        return [top_genes((size - margin) * contrast.counted, _MARKERS) for size, margin in effects]

    lists = [genes for own in work.map(markers_of, range(n_clusters)) for genes in own]
    # If they are too many, each list is cut short alike.
    ranks = np.concatenate([np.arange(len(genes)) for genes in lists])
    ranked = np.concatenate(lists)[np.argsort(ranks, kind="stable")]
    _, first_places = np.unique(ranked, return_index=True)
    return ranked[np.sort(first_places)[:_MOST_GENES]]


def _score_block(
    by_markers: _ByMarkers, moves: _Moves, block: Block, labels: Array, batches: Array
) -> tuple[Array, sp.csr_matrix, list[GroupSums]]:
    """Return the cells' new labels and posterior, and sum them by those labels while at hand."""
    slopes, offsets = by_markers.discriminant
    scores = multiply(take_columns(block.values, by_markers.genes), slopes) + offsets
    rows = np.arange(len(labels))
    own_scores = scores[rows, labels] - by_markers.self_bias[labels]

    scores[~moves.allowed(labels, batches)] = -np.inf
    scores[block.depth == 0] = -np.inf
    scores[rows, labels] = own_scores

    posterior = softmax(scores / _TEMPER, axis=1).astype(np.float32)
    posterior[posterior < min(_FAINT, 0.5 / scores.shape[1])] = 0
    likeliest = scores.argmax(axis=1)
    return likeliest, sp.csr_matrix(posterior), sum_block(block, likeliest)
