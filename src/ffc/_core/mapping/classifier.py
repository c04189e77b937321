"""The one classifier: a linear discriminant, calibrated on held-out cells of the reference.

It reads the markers if both sides have genes, and otherwise the embedding. There it is multiplied
by a vote of the nearest reference cells, which sees any shape. Beside the markers the vote has no
part, since a change of protocol misleads it far more than held-out cells show.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from ..confidence.discriminant import Discriminant
from ..graph.labels import NO_LABEL, evenly_spaced, n_groups, one_hot
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array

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
