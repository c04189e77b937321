"""Labels from the reference, with probabilities that its own held-out cells bear out."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax, softmax

from ..confidence.discriminant import Discriminant
from ..graph.labels import one_hot, spaced
from ..graph.search import Index, Neighbors, unit_rows
from ..graph.weights import adaptive_weights, rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .reference import sampled

_VOTERS = 20
_MANY_DIMENSIONS = 15  # From here on, neighbours by angle share the vote,
_BY_ANGLE = 1 / 3  # and get this much of it.
_HELD_OUT = 3000  # Reference cells that the pooling is fitted on.
_NO_VOTE = 0.01  # Added to each label's share of the vote.
_START = (1.0, 0.1, 0.0)  # The powers of the vote, the discriminant and a label's size, before any fitting,
_FIRMNESS = 5.0  # which count for about as much as this many cells.
_UNANNOTATED = 0.4  # No label where annotated cells have under this much of their usual share of the vote.
FAINT = 1e-4  # Less of a posterior than this is not stored.
_BLOCK_VALUES = 2_000_000
_HANDICAP = 0.25  # See `heat_shares`.


class Voters:
    """Finds the reference cells that vote on a cell.

    In many dimensions a few central cells are near to everything, and a projected query is drawn toward them.
    Neighbours by angle are free of that.
    """

    def __init__(self, reference: Index, seed: int, work: Work) -> None:
        self.points, self._by_distance = reference.points, reference
        self._centre = self.points.mean(axis=0)
        wide = self.points.shape[1] >= _MANY_DIMENSIONS
        self._by_angle = Index(unit_rows(self.points - self._centre), work) if wide else None
        self.held_out = sampled(len(self.points), _HELD_OUT, seed)
        self.held_out_votes = self._pooled(lambda index, _: index.nearest_others(self.held_out, _VOTERS))

    def votes(self, points: Array) -> sp.csr_matrix:
        """Weigh each new cell's neighbours in the reference. Rows sum to 1."""
        return self._pooled(
            lambda index, angle: index.nearest(unit_rows(points - self._centre) if angle else points, _VOTERS)
        )

    def _pooled(self, search: Callable[[Index, bool], Neighbors]) -> sp.csr_matrix:
        def weights(near: Neighbors) -> sp.csr_matrix:
            return rows_to_one(near.matrix(adaptive_weights(near.distances), len(self.points)))

        votes = weights(search(self._by_distance, False))
        if self._by_angle is None:
            return votes
        return (1 - _BY_ANGLE) * votes + _BY_ANGLE * weights(search(self._by_angle, True))


def classify(voters: Voters, labels: Array, n_labels: int, points: Array, votes: sp.csr_matrix) -> sp.csr_matrix:
    """Give each cell a probability for each label. One that lands among unlabelled cells gets an empty row.

    The vote sees any shape, and a linear discriminant sees through noise. Each is raised to the power that
    best predicts the reference's held-out cells, and they are multiplied.
    """
    member = one_hot(labels, n_labels)
    discriminant, sizes = Discriminant.fit(voters.points, labels), np.log(member.getnnz(axis=0))

    def evidence(points: Array, votes: sp.csr_matrix) -> Array:
        shares = rows_to_one(votes @ member).toarray()
        near = -points.shape[1] * np.log1p(discriminant.squares(points) / points.shape[1])
        return np.stack([np.log(shares + _NO_VOTE), near, np.broadcast_to(sizes, shares.shape)])

    step = max(_BLOCK_VALUES // n_labels, 1)
    known = spaced(np.flatnonzero(labels[voters.held_out] >= 0), step)
    held_out = voters.held_out[known]
    powers = _fit_powers(evidence(voters.points[held_out], voters.held_out_votes[known]), labels[held_out])
    placed, blocks = among_annotated(votes, labels >= 0), []
    for rows in (slice(start, start + step) for start in range(0, len(points), step)):
        chances = softmax(np.tensordot(powers, evidence(points[rows], votes[rows]), 1), axis=1)
        kept = (chances >= np.minimum(chances.max(axis=1, keepdims=True), FAINT)) & placed[rows, None]
        blocks.append(sp.csr_matrix(chances * kept))
    return rows_to_one(sp.vstack(blocks, "csr"))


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
