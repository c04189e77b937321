"""The one classifier, and the markers that a query shares with its reference.

It reads the markers if both sides have genes, and otherwise the embedding. There it is multiplied
by a vote of the nearest reference cells, which sees any shape. Beside the markers the vote has no
part, since a change of protocol misleads it far more than held-out cells show.

Protocols differ in depth and in each gene's efficiency. Variable genes carry that difference, and
the markers between each two labels, as SingleR (Aran et al. 2019) chooses them, hardly do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from .._fire.confidence import Discriminant
from .._genes.contrast import squared_distances
from .._genes.pca import NoVariationError, fit_pca, half_scaling
from .._genes.scale import Genes
from .._genes.sums import Sums, sum_genes
from .._graph.labels import NO_LABEL, evenly_spaced, n_groups, one_hot, sample_cells
from .._graph.weights import rows_to_one
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .novelty import own_effects

# Less of a posterior than this is not stored.
FAINT = 1e-4
# The powers are fitted on this many reference cells, which are held out in so many turns.
_HELD_OUT = 3000
_FOLDS = 3
# This many cells are classified at a time, since each has a dense row of labels.
_BLOCK = 5000
# Added to each label's share of the vote.
_NO_VOTE = 0.01
# The powers of the vote, the discriminant and a label's size, before any fitting.
_PRIOR_POWERS = (0.5, 1.0, 0.0)
# They count for about as much as this many cells.
_PRIOR_WEIGHT = 2.0
# A cell gets no label where annotated cells have under this much of their usual share of the vote.
_UNANNOTATED = 0.4
# The query's own log odds are divided by this, since its labels are only guesses.
_OWN_TEMPER = 2.0

# Each label is compared with this many others, the nearest, so that the cost grows with the labels.
_COMPARED = 30
# It brings up to this many markers against each, the best first,
_PAIR_MARKERS = 200
# until there are this many in all.
_MARKERS = 1000
# The markers of about this many cells are kept, with enough of each label.
_SAMPLE = 3000
# Genes are many and noisy, so this many times their mean variance is added to their covariance.
GENE_RIDGE = 3.0

# A batch is clustered on this many axes of its own, if it has so many cells for each.
_OWN_AXES = 30
_CELLS_PER_AXIS = 3


class Classifier(NamedTuple):
    """One labelling of the reference's cells."""

    labels: Array
    discriminant: Discriminant
    powers: Array
    error: float  # On held-out cells.

    @property
    def n_labels(self) -> int:
        """The number of labels."""
        return len(self.discriminant.offsets)

    def classify(
        self, values_of: Callable[[Array], Array], rows: Array, votes: sp.csr_matrix | None
    ) -> sp.csr_matrix:
        """Give some cells a chance for each label. `values_of` reads a few of the `rows`."""
        blocks = []
        for start in range(0, len(rows), _BLOCK):
            block = slice(start, start + _BLOCK)
            odds = self.discriminant(values_of(rows[block]))
            evidence = _evidence(self.labels, odds, None if votes is None else votes[block])
            chances = softmax(np.tensordot(self.powers, evidence, 1), axis=1)
            blocks.append(_without_faint(chances))
        return sp.vstack(blocks, "csr")


def fit_powers(
    labels: Array, votes: sp.csr_matrix | None, odds_of: Callable[[Array, Array], Array]
) -> tuple[Array, float]:
    """Find the powers under which held-out cells' labels are likeliest, and the rate of errors.

    `votes` are those of the cells among themselves. `odds_of(trained, tested)` fits a discriminant
    to some cells, and gives the log odds of others.
    """
    from scipy.optimize import minimize  # Slow to import, and only mapping needs it.

    # Dealing the cells out label by label puts each label in each fold.
    labelled = np.flatnonzero(labels >= 0)
    dealt = labelled[np.argsort(labels[labelled], kind="stable")]
    if len(dealt) < _FOLDS:
        return np.array(_PRIOR_POWERS), 0.0
    tested = [evenly_spaced(dealt[fold::_FOLDS], _HELD_OUT // _FOLDS) for fold in range(_FOLDS)]
    trained = [np.delete(dealt, slice(fold, None, _FOLDS)) for fold in range(_FOLDS)]
    odds = np.concatenate(list(map(odds_of, trained, tested)))
    held_out = np.concatenate(tested)
    evidence = _evidence(labels, odds, None if votes is None else votes[held_out])
    truth = one_hot(labels[held_out], n_groups(labels)).toarray()

    def loss_and_gradient(powers: Array) -> tuple[float, Array]:
        chances = softmax(np.tensordot(powers, evidence, 1), axis=1)
        deviation = powers - _PRIOR_POWERS
        pull = _PRIOR_WEIGHT * deviation
        loss = -np.log((chances * truth).sum(axis=1) + 1e-300).sum() + pull @ deviation / 2
        return loss, np.tensordot(evidence, chances - truth, 2) + pull

    bounds = [(0, None), (0, None), (None, None)]
    powers = minimize(loss_and_gradient, _PRIOR_POWERS, jac=True, bounds=bounds).x
    predicted = np.tensordot(powers, evidence, 1).argmax(axis=1)
    return powers, float(np.mean(predicted != labels[held_out]))


def with_own_structure(posterior: sp.csr_matrix, own_points: Array) -> sp.csr_matrix:
    """Average a posterior with that of a discriminant which learns it on the query's own axes.

    No change of protocol lies within the query. So its cells of one type stay together there, even
    if the reference's markers scatter them between two labels.
    """
    sizes = np.asarray(posterior.sum(axis=0)).ravel() + FAINT
    discriminant = Discriminant.fit(own_points, posterior)
    blocks = []
    for start in range(0, len(own_points), _BLOCK):
        given = posterior[start : start + _BLOCK].toarray()
        # A centre is drawn toward its own cells. Leaving a cell out takes this off, on average.
        optimism = given * own_points.shape[1] / sizes
        odds = discriminant(own_points[start : start + _BLOCK]) - optimism
        odds += np.log(np.maximum(sizes - given, FAINT))
        own = softmax(odds / _OWN_TEMPER, axis=1)
        blocks.append(_without_faint((given + own) / 2))
    return sp.vstack(blocks, "csr")


def _evidence(labels: Array, odds: Array, votes: sp.csr_matrix | None) -> Array:
    """Stack the logarithms of the vote, the discriminant's odds, and the labels' sizes."""
    membership = one_hot(labels, odds.shape[1])
    shares = np.zeros(odds.shape) if votes is None else rows_to_one(votes @ membership).toarray()

    # Real tails are heavy, so the odds count by a power, and not by their exponential.
    behind_best = odds.max(axis=1, keepdims=True) - odds
    log_sizes = np.broadcast_to(np.log(np.maximum(membership.getnnz(axis=0), FAINT)), odds.shape)
    return np.stack([np.log(shares + _NO_VOTE), -np.log1p(behind_best), log_sizes])


def _without_faint(chances: Array) -> sp.csr_matrix:
    """Drop the faint chances, but never a cell's best one."""
    least = np.minimum(chances.max(axis=1, keepdims=True), FAINT)
    kept = chances * (chances >= least)
    return sp.csr_matrix(kept / kept.sum(axis=1, keepdims=True).clip(1e-30))


def among_annotated(weights: sp.csr_matrix, annotated: Array) -> Array:
    """Mark the cells that land among annotated ones. A reference may be annotated thinly."""
    return weights @ annotated >= _UNANNOTATED * annotated.mean()


def row_argmax(matrix: sp.csr_matrix) -> Array:
    """Return each row's largest column, or `NO_LABEL` for an empty row. Ties go to the lowest."""
    entries = sp.coo_matrix(matrix)
    rising = np.lexsort((-entries.col, entries.data))
    rising = rising[entries.data[rising] > 0]
    best = np.full(entries.shape[0], NO_LABEL)
    best[entries.row[rising]] = entries.col[rising]  # The largest is written last.
    return best


class ReferenceGenes(NamedTuple):
    """What a reference keeps of its genes. The fit depends on the query's, and waits for those."""

    markers: Array
    cells: Array  # A sample of the reference's cells,
    values: sp.csr_matrix  # and their markers, on the common scale.
    powers: Array  # For each labelling,
    errors: Array  # and its rate of errors on held-out cells.
    # The mean of every gene in each label of the finest labelling, for cells of this total.
    profiles: Array
    total: float
    depth: float  # The molecules of a typical cell.

    @classmethod
    def fit(cls, genes: Genes, labellings: list[Array], work: Work) -> Self:
        """Choose the markers, and calibrate each labelling on held-out cells."""
        cells = sample_cells(genes.matrix.n_cells, labellings, _SAMPLE)
        values, depths = genes.read(cells, work, "choosing the reference's markers")
        total = genes.scale.total
        depth = float(np.median(depths))
        finest = max(labellings, key=n_groups)
        profiles = label_means(values, finest[cells], n_groups(finest))

        def choose(rows: Array) -> Array:
            chosen = values[rows]
            means = [label_means(chosen, own[cells[rows]], n_groups(own)) for own in labellings]
            return _pairwise_markers([mean * ~genes.ignored for mean in means])

        # Markers are chosen anew for each fold, or a small reference would find some in its noise.
        def held_out_odds(labels: Array, trained: Array, tested: Array) -> Array:
            markers = choose(trained)
            marked = values[:, markers]
            space = MarkerSpace.of(marked[trained], molecules(marked, depth, total))
            membership = one_hot(labels[cells[trained]], n_groups(labels))
            known = space(marked[trained])
            discriminant = Discriminant.fit(known, membership, GENE_RIDGE)
            return discriminant(space(marked[tested]))

        def calibrate(labels: Array) -> tuple[Array, float]:
            return fit_powers(labels[cells], None, partial(held_out_odds, labels))

        markers = choose(np.arange(len(cells)))
        kept = values[:, markers]
        kept.data = kept.data.astype(np.float16).astype(np.float32)  # As they are stored.
        powers, errors = zip(*work.map(calibrate, labellings), strict=True)
        profiles = profiles.astype(np.float16)
        return cls(markers, cells, kept, np.array(powers), np.array(errors), profiles, total, depth)


class MarkerSpace(NamedTuple):
    """Puts the markers of cells of any depth on one scale."""

    total: float
    weights: Array

    @classmethod
    def of(cls, reference: sp.csr_matrix, total: float) -> Self:
        """Weigh the markers by their variance in the reference."""
        return cls(total, half_scaling(_at_total(reference, total).var(axis=0)))

    def __call__(self, values: sp.csr_matrix) -> Array:
        """Return dense cells x markers, with each cell at length 1."""
        scaled = _at_total(values, self.total) * self.weights
        return scaled / np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-30)


def molecules(markers: sp.csr_matrix, depth: float, total: float) -> float:
    """Count a typical cell's molecules of the markers, which are logarithms at some `total`."""
    return max(depth * float(np.median(markers.expm1().sum(axis=1).A1)) / total, 1.0)


def _at_total(logs: sp.csr_matrix, total: float) -> Array:
    return (rows_to_one(logs.expm1()) * total).log1p().astype(np.float32).toarray()


def label_means(values: sp.csr_matrix, labels: Array, n_labels: int) -> Array:
    """Average sparse rows by label. A row without a label has no part."""
    return (rows_to_one(one_hot(labels, n_labels).T) @ values).toarray()


def _pairwise_markers(labellings: list[Array]) -> Array:
    """Take each pair's best gene, then each pair's second best, and so on. Rows are profiles."""
    n_genes = labellings[0].shape[1]
    n_ranked = min(_PAIR_MARKERS, n_genes)
    best_rank = np.full(n_genes, n_ranked)
    for profiles in labellings:
        # A gene that hardly differs between any labels leads for no pair.
        candidates = np.argsort(-np.ptp(profiles, axis=0), kind="stable")[: 3 * _MARKERS]
        profiles = profiles[:, candidates]
        nearest = np.argsort(squared_distances(profiles), axis=1, kind="stable")[:, :_COMPARED]
        for profile, others in zip(profiles, nearest, strict=True):
            shortfall = profiles[others] - profile
            ranked = np.argsort(shortfall, axis=1, kind="stable")[:, :n_ranked]
            is_marker = np.take_along_axis(shortfall, ranked, axis=1) < 0
            np.minimum.at(best_rank, candidates[ranked[is_marker]], np.nonzero(is_marker)[1])

    chosen = np.argsort(best_rank, kind="stable")[:_MARKERS]
    return np.sort(chosen[best_rank[chosen] < n_ranked]) if best_rank.min() < n_ranked else chosen


class QueryGenes:
    """Reads a query's genes. `columns` has its column for each gene of the reference, or -1.

    Attributes
    ----------
    known
        The reference's sampled cells, in the space of the markers that both sides have.
    """

    def __init__(self, genes: Genes, columns: Array, reference: ReferenceGenes, work: Work) -> None:
        self._genes = genes
        self._columns = columns
        self._reference = reference
        self._work = work

        markers = columns[reference.markers]
        known = reference.values[:, markers >= 0]
        cells = np.arange(genes.matrix.n_cells)
        self._values, depths = genes.read(
            cells, work, "reading the markers", genes=markers[markers >= 0]
        )

        # At the depth of the shallower side, a faint gene counts as off on both.
        total = min(
            molecules(known, reference.depth, reference.total),
            molecules(self._values, float(np.median(depths)), genes.scale.total),
        )
        self._space = MarkerSpace.of(known, total)
        self.known = self._space(known)

    def values(self, rows: Array) -> Array:
        """Put some of the query's cells in the space of `known`."""
        return self._space(self._values[rows])

    def known_labels(self, labels: Array) -> Array:
        """Take the labels of the cells in `known`."""
        return labels[self._reference.cells]

    def classifier(self, number: int, labels: Array) -> Classifier:
        """Fit one of the reference's labellings to the shared markers."""
        membership = one_hot(self.known_labels(labels), n_groups(labels))
        return Classifier(
            self.known_labels(labels),
            Discriminant.fit(self.known, membership, GENE_RIDGE),
            powers=self._reference.powers[number],
            error=self._reference.errors[number],
        )

    def own_points(self, rows: Array) -> Array | None:
        """Compute a batch's own PCA, in which a new type stands apart by genes of its own."""
        if len(rows) < _CELLS_PER_AXIS * _OWN_AXES:
            return None
        try:
            return fit_pca(self._genes.take_cells(rows), _OWN_AXES, self._work).points
        except NoVariationError:
            return None

    def effects(self, rows: Array, clusters: Array, given: Array) -> Array:
        """Compare a batch's clusters with their labels. Return clusters x the reference's genes."""
        genes = self._genes
        shared = np.flatnonzero((self._columns >= 0) & ~genes.ignored[self._columns])
        columns = self._columns[shared]
        profiles = self._reference.profiles.astype(np.float32)

        # The query's shared genes are scaled to the total that they have in the reference.
        amounts = np.expm1(profiles).sum(axis=0)
        total = self._reference.total * float(amounts[shared].sum() / amounts.sum())
        is_shared = np.isin(np.arange(genes.n_genes), columns)
        genes = genes._replace(scale=replace(genes.scale, total=total, totalled=is_shared))
        sums = Sums.of(sum_genes(genes.take_cells(rows), clusters.astype(np.int64), self._work))

        effects = np.zeros((len(given), len(self._columns)), np.float32)
        sums = sums._replace(genes=sums.genes[:, :, columns])
        effects[:, shared] = own_effects(sums, profiles[:, shared], given)
        return effects
