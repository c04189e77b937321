"""Labels from the reference, with probabilities that its own held-out cells bear out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax, softmax

from ..confidence.discriminant import Discriminant
from ..graph.labels import one_hot, spaced
from ..graph.search import Neighbors
from ..graph.weights import adaptive_weights, rows_to_one
from ..runtime.compiling import Array

_HELD_OUT = 3000  # Reference cells that the pooling is fitted on.
_NO_VOTE = 0.01  # Added to each label's share of the vote.
_START = (1.0, 0.1, 0.0)  # The powers of the vote, the discriminant and a label's size, before any fitting,
_FIRMNESS = 5.0  # which count for about as much as this many cells.
_UNANNOTATED = 0.4  # No label where annotated cells have under this much of their usual share of the vote.
FAINT = 1e-4  # Less of a posterior than this is not stored.
_HANDICAP = 0.25  # See `heat_shares`.


class Voter(NamedTuple):
    """One labelling of the reference's cells.

    Their vote sees any shape, and a linear discriminant sees through noise. Each is raised to the power that
    best predicts the reference's held-out cells, and they are multiplied.
    """

    labels: Array
    discriminant: Discriminant
    powers: Array

    def classify(self, points: Array, votes: sp.csr_matrix, second: Callable[[slice], Array] | None) -> sp.csr_matrix:
        """Give cells a probability for each label, averaged with a `second` voter's for the same rows.

        A cell that lands among unlabelled cells gets an empty row.
        """
        placed, blocks = among_annotated(votes, self.labels >= 0), []
        for rows in (slice(start, start + _HELD_OUT) for start in range(0, len(points), _HELD_OUT)):
            chances = softmax(np.tensordot(self.powers, self.evidence(points[rows], votes[rows]), 1), axis=1)
            chances = chances if second is None else (chances + second(rows)) / 2
            kept = (chances >= np.minimum(chances.max(axis=1, keepdims=True), FAINT)) & placed[rows, None]
            chances *= kept / (chances * kept).sum(axis=1, keepdims=True).clip(FAINT)
            blocks.append(sp.csr_matrix(chances))
        return sp.vstack(blocks, "csr")

    def evidence(self, points: Array, votes: sp.csr_matrix) -> Array:
        """Stack the three logarithms. The discriminant's has heavy tails, so a cell far from all is sure of none."""
        member, n_dims = one_hot(self.labels, len(self.discriminant.centres)), points.shape[1]
        shares = (votes @ member).toarray()
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-30)
        near = -n_dims * np.log1p(self.discriminant.squares(points) / n_dims)
        return np.stack([np.log(shares + _NO_VOTE), near, np.broadcast_to(np.log(member.getnnz(axis=0)), near.shape)])


def fit_voters(points: Array, labellings: list[Array], near: Neighbors) -> list[Voter]:
    """Fit a voter to each labelling, given the reference's neighbours among itself."""
    votes, voters = weigh(near, len(points)), []
    for labels in labellings:
        voter, rows = (
            Voter(labels, Discriminant.fit(points, labels), np.zeros(3)),
            spaced(np.flatnonzero(labels >= 0), _HELD_OUT),
        )
        voters.append(voter._replace(powers=_fit_powers(voter.evidence(points[rows], votes[rows]), labels[rows])))
    return voters


def weigh(near: Neighbors, n_reference: int) -> sp.csr_matrix:
    """Share each cell's vote among its neighbours in the reference."""
    weights = adaptive_weights(near.distances)
    return near.matrix(weights / weights.sum(axis=1, keepdims=True), n_reference)


def among_annotated(votes: sp.csr_matrix, annotated: Array) -> Array:
    """Mark the cells that land among annotated ones. A reference may be annotated thinly, but evenly."""
    return votes @ annotated >= _UNANNOTATED * annotated.mean()


def _fit_powers(evidence: Array, labels: Array) -> Array:
    from scipy.optimize import minimize  # Slow to import, and only mapping needs it.

    rows = np.arange(len(labels))

    def loss(powers: Array) -> tuple[float, Array]:
        logs = log_softmax(np.tensordot(powers, evidence, 1), axis=1)
        errors, pull = np.exp(logs), _FIRMNESS * (powers - _START)
        errors[rows, labels] -= 1
        return -logs[rows, labels].sum() + pull @ (powers - _START) / 2, np.tensordot(evidence, errors, 2) + pull

    return minimize(loss, _START, jac=True, bounds=[(0, None), (0, None), (None, None)]).x


def heat_shares(votes: sp.csr_matrix, membership: sp.csr_matrix) -> sp.csr_matrix:
    """Share each new cell's heat among labels, with a handicap for large ones.

    Summed heat favours large labels, and the paper's mean heat favours small ones. This lies between.
    """
    sizes = np.asarray(membership.sum(axis=0)).ravel()
    return rows_to_one(votes @ membership @ sp.diags((sizes + 1) ** -_HANDICAP))


def hottest(heat: sp.csr_matrix) -> Array:
    """Return each row's largest column, or -1 for an empty row. A tie goes to the lowest."""
    heat = sp.coo_matrix(heat)
    order = np.lexsort((-heat.col, heat.data))
    order = order[heat.data[order] > 0]
    best = np.full(heat.shape[0], -1)
    best[heat.row[order]] = heat.col[order]  # The largest is written last.
    return best
