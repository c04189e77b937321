"""Labels from the reference, with probabilities that its own held-out cells bear out."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax, softmax

from ..confidence.discriminant import Discriminant
from ..graph.labels import NO_LABEL, evenly_spaced, one_hot
from ..graph.search import Neighbors
from ..graph.weights import adaptive_weights, rows_to_one
from ..runtime.compiling import Array

# Less of a posterior than this is not stored.
FAINT = 1e-4
# The powers are fitted on this many reference cells.
_HELD_OUT = 3000
# This many cells are classified at a time, since each has a dense row of labels.
_BLOCK = 3000
# Added to each label's share of the vote.
_NO_VOTE = 0.01
# The powers of the vote, the discriminant and a label's size, before any fitting.
_PRIOR_POWERS = (1.0, 0.1, 0.0)
# They count for about as much as this many cells.
_PRIOR_WEIGHT = 5.0
# A cell gets no label where annotated cells have under this much of their usual share of the vote.
_UNANNOTATED = 0.4
# Summed heat favours large labels, and the paper's mean heat small ones. This power lies between.
_SIZE_POWER = 0.25


class Voter(NamedTuple):
    """One labelling of the reference's cells.

    Their vote sees any shape, and a linear discriminant sees through noise. Each is raised to the
    power that best predicts the reference's held-out cells, and they are multiplied.
    """

    labels: Array
    discriminant: Discriminant
    powers: Array

    @classmethod
    def fit(cls, points: Array, labels: Array, weights: sp.csr_matrix) -> Self:
        """Fit it, given the `vote_weights` of the reference's cells among themselves."""
        voter = cls(labels, Discriminant.fit(points, labels), powers=np.zeros(3))
        rows = evenly_spaced(np.flatnonzero(labels >= 0), _HELD_OUT)
        evidence = voter.evidence(points[rows], weights[rows])
        return voter._replace(powers=_fit_powers(evidence, labels[rows]))

    @property
    def n_labels(self) -> int:
        """The number of labels."""
        return len(self.discriminant.centres)

    def classify(
        self, points: Array, weights: sp.csr_matrix, gene_odds: Array | None
    ) -> sp.csr_matrix:
        """Give cells a probability for each label, averaged with that from their genes' log odds.

        A cell that lands among unlabelled cells gets an empty row.
        """
        gets_label = among_annotated(weights, self.labels >= 0)
        blocks = []
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            evidence = self.evidence(points[rows], weights[rows])
            chances = softmax(np.tensordot(self.powers, evidence, 1), axis=1)
            if gene_odds is not None:
                chances = (chances + softmax(gene_odds[rows], axis=1)) / 2

            # Drop the faint chances, but never a cell's best one.
            least = np.minimum(chances.max(axis=1, keepdims=True), FAINT)
            kept = (chances >= least) & gets_label[rows, None]
            chances *= kept / (chances * kept).sum(axis=1, keepdims=True).clip(FAINT)
            blocks.append(sp.csr_matrix(chances))
        return sp.vstack(blocks, "csr")

    def evidence(self, points: Array, weights: sp.csr_matrix) -> Array:
        """Stack the logarithms of the vote, the discriminant's density, and the labels' sizes."""
        membership = one_hot(self.labels, self.n_labels)
        shares = (weights @ membership).toarray()
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-30)
        log_vote = np.log(shares + _NO_VOTE)

        # This density has heavy tails, so a cell that is far from all labels is sure of none.
        n_dims = points.shape[1]
        log_density = -n_dims * np.log1p(self.discriminant.squared_distances(points) / n_dims)

        log_sizes = np.broadcast_to(np.log(membership.getnnz(axis=0)), log_density.shape)
        return np.stack([log_vote, log_density, log_sizes])


def vote_weights(near: Neighbors, n_reference: int) -> sp.csr_matrix:
    """Share each cell's vote among its neighbours in the reference."""
    weights = adaptive_weights(near.distances)
    return near.matrix(weights / weights.sum(axis=1, keepdims=True), n_reference)


def among_annotated(weights: sp.csr_matrix, annotated: Array) -> Array:
    """Mark the cells that land among annotated ones. A reference may be annotated thinly."""
    return weights @ annotated >= _UNANNOTATED * annotated.mean()


def _fit_powers(evidence: Array, labels: Array) -> Array:
    """Maximise the likelihood of the labels, with a Gaussian prior on the powers."""
    from scipy.optimize import minimize  # Slow to import, and only mapping needs it.

    rows = np.arange(len(labels))

    def loss_and_gradient(powers: Array) -> tuple[float, Array]:
        log_chances = log_softmax(np.tensordot(powers, evidence, 1), axis=1)
        errors = np.exp(log_chances)
        errors[rows, labels] -= 1

        deviation = powers - _PRIOR_POWERS
        pull = _PRIOR_WEIGHT * deviation
        loss = -log_chances[rows, labels].sum() + pull @ deviation / 2
        return loss, np.tensordot(evidence, errors, 2) + pull

    bounds = [(0, None), (0, None), (None, None)]
    return minimize(loss_and_gradient, _PRIOR_POWERS, jac=True, bounds=bounds).x


def heat_shares(affinities: sp.csr_matrix, membership: sp.csr_matrix) -> sp.csr_matrix:
    """Share each new cell's heat among labels, with a handicap for large ones."""
    sizes = np.asarray(membership.sum(axis=0)).ravel()
    return rows_to_one(affinities @ membership @ sp.diags((sizes + 1) ** -_SIZE_POWER))


def row_argmax(matrix: sp.csr_matrix) -> Array:
    """Return each row's largest column, or `NO_LABEL` for an empty row. Ties go to the lowest."""
    entries = sp.coo_matrix(matrix)
    rising = np.lexsort((-entries.col, entries.data))
    rising = rising[entries.data[rising] > 0]
    best = np.full(entries.shape[0], NO_LABEL)
    best[entries.row[rising]] = entries.col[rising]  # The largest is written last.
    return best
