"""Mutual nearest neighbours (Haghverdi et al. 2018), moving only the query."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import compact, group_means
from ..graph.search import Index, Neighbors
from ..runtime.compiling import Array
from ..runtime.work import Work

MNN_NEIGHBORS = 20
_SAMPLE = 5000  # Query cells. A batch effect is smooth, and more of them tell it no better.
_SMOOTH = 60  # Paired cells whose vectors are averaged for each query cell.
_CLOSEST = 5  # Reference cells by which a query cell's match is judged.
_ROUNDS = (3, 2, 2)  # Shifts of all cells; the same without suspects; local shifts without them.
# A patch is a suspect with under this share of a well-paired patch's pairs, before and after the common shift.
_TRUSTED = 0.6
_WELL_PAIRED = 0.7  # The quantile of cells that stands for such a patch.


class Correction(NamedTuple):
    """The moved query, and the number of pairs in the last round."""

    points: Array
    n_pairs: int
    shifted: Array  # The query after the common shift alone.


class Matching(NamedTuple):
    """The query's neighbours in the reference."""

    near: Neighbors
    mutual: Array  # For each of `near`, whether that reference cell has the query cell as a neighbour.


def correct_on_sample(reference: Index, query: Array, patches: Array, k: int, seed: int, work: Work) -> Correction:
    """Find the shifts on samples of both sides, and give each other query cell those of the sampled cells around it."""
    rng = np.random.default_rng(seed)
    rows, anchors = (
        np.sort(rng.permutation(len(side))[:count])
        for side, count in ((query, _SAMPLE), (reference.points, k * len(query) + _SAMPLE // 2))
    )
    if len(anchors) < len(reference.points):
        reference = Index(reference.points[anchors], work)
    found = correct(reference, query[rows], compact(patches[rows]), k, work)
    if len(rows) == len(query):
        return found
    around = Index(query[rows], work).nearest(query, _CLOSEST)
    weights = np.full(around.indices.shape, 1 / _CLOSEST, query.dtype)
    moved = query + around.matrix(weights, len(rows)) @ (found.points - query[rows])
    return Correction(moved, found.n_pairs, query + (found.shifted - query[rows]).mean(axis=0))


def correct(reference: Index, query: Array, patches: Array, k: int, work: Work) -> Correction:
    """Move the query onto the reference, without pulling unseen types onto known ones.

    An unseen type finds few mutual pairs, because the reference cells nearest to it have nearer query
    cells of their own type. A patch of query cells with far fewer pairs than most is a suspect: its
    vectors are left out, and it moves only as the trusted cells around it do.
    """
    points, shifted, trusted = query, query, np.ones(len(query), bool)
    for step in range(sum(_ROUNDS)):
        work.report("correcting the batch effect", step / sum(_ROUNDS))
        _, mutual = matching = match(reference, points, k, k, work)
        if step == _ROUNDS[0]:
            trusted = _trust(mutual, patches)
        elif step == _ROUNDS[0] + _ROUNDS[1]:
            trusted = _trust(mutual[:, :_CLOSEST], patches)
        mutual &= trusted[:, None]
        paired, counts, vectors = _vectors(reference, points, matching)
        if not len(paired):
            break
        if step < _ROUNDS[0] + _ROUNDS[1]:
            points = shifted = points + np.average(vectors, axis=0, weights=counts).astype(points.dtype)
        else:
            around = Index(query[paired], work).nearest(query, _SMOOTH)
            weights = counts[around.indices]
            shift = around.matrix(weights / weights.sum(axis=1, keepdims=True), len(paired)) @ vectors
            points = points + shift.astype(points.dtype)
    return Correction(points, int(mutual.sum()), shifted)


def match(reference: Index, points: Array, k: int, k_back: int, work: Work) -> Matching:
    """Search from the query, and back from only those reference cells that were found."""
    near = reference.nearest(points, k)
    found, place = np.unique(near.indices, return_inverse=True)
    back = Index(points, work).nearest(reference.points[found], k_back).indices
    cells, place = np.arange(len(points))[:, None], place.reshape(near.indices.shape)
    return Matching(near, np.column_stack([(back[column] == cells).any(axis=1) for column in place.T]))


def _vectors(reference: Index, points: Array, matching: Matching) -> tuple[Array, Array, Array]:
    """Return the paired query cells, their numbers of pairs, and the mean vector of those pairs."""
    counts = matching.mutual.sum(axis=1)
    paired = np.flatnonzero(counts)
    links = matching.near.matrix(matching.mutual.astype(points.dtype), len(reference.points))[paired]
    return paired, counts[paired], links @ reference.points / counts[paired, None] - points[paired]


def _trust(mutual: Array, patches: Array) -> Array:
    """Mark the cells of patches whose rate of pairs is near a well-paired patch's."""
    rate = group_means(mutual.mean(axis=1), patches)[patches]
    return rate >= _TRUSTED * np.quantile(rate, _WELL_PAIRED)
