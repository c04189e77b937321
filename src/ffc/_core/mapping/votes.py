"""Labels from the nearest reference cells."""

import numpy as np
import scipy.sparse as sp

from ..graph.labels import one_hot
from ..graph.search import Index
from ..graph.weights import adaptive_weights, rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work

_VOTERS = 20


_MANY_DIMENSIONS = 15


def cast_votes(reference: Index, points: Array, sample: Array, work: Work) -> sp.csr_matrix:
    """Weigh each new cell's neighbours in the reference. Rows sum to 1.

    In many dimensions a few central cells are near to everything, and a projected query is drawn toward
    them. Neighbours by angle, among the cells of `sample`, are free of that, and get a third of the vote.
    """

    def weights(index: Index, points: Array) -> sp.csr_matrix:
        near = index.nearest(points, _VOTERS)
        return rows_to_one(near.matrix(adaptive_weights(near.distances), len(index.points)))

    def directions(points: Array) -> Array:
        centred = points - centre
        return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-30)

    if points.shape[1] < _MANY_DIMENSIONS:
        return weights(reference, points)
    centre = reference.points.mean(axis=0)
    by_angle = weights(Index(directions(reference.points[sample]), work), directions(points))
    by_angle = by_angle @ one_hot(sample, len(reference.points))
    return (2 * weights(reference, points) + by_angle) / 3


def heat_shares(votes: sp.csr_matrix, membership: sp.csr_matrix) -> sp.csr_matrix:
    """Share each new cell's heat among labels, with a handicap for large ones.

    Summed heat favours large labels, and the paper's mean heat favours small ones. This lies between.
    """
    sizes = np.asarray(membership.sum(axis=0)).ravel()
    return rows_to_one(votes @ membership @ sp.diags((sizes + 1) ** -0.25))


def hottest(heat: sp.csr_matrix) -> Array:
    """Return each row's largest column, or -1 for an empty row. A tie goes to the lowest."""
    heat = sp.coo_matrix(heat)
    order = np.lexsort((-heat.col, heat.data))
    order = order[heat.data[order] > 0]
    best = np.full(heat.shape[0], -1)
    best[heat.row[order]] = heat.col[order]  # The largest is written last.
    return best
