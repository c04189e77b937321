"""Mutual nearest neighbours (Haghverdi et al. 2018), moving only the query."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import compact, group_means
from ..graph.search import Index, Neighbors
from ..runtime.compiling import Array
from ..runtime.work import Work

MNN_NEIGHBORS = 20
# A batch effect is smooth, and more query cells than this tell it no better.
_SAMPLE = 5000
# The vectors of this many paired cells are averaged for each query cell.
_SMOOTHED = 60
# A query cell's match is judged by this many reference cells.
_CLOSEST = 5
# Rounds of a shift of all cells, of the same without suspects, and of local shifts without them.
_FIRST_ROUNDS = 3
_TRUSTED_ROUNDS = 2
_LOCAL_ROUNDS = 2
# A patch is a suspect with under this share of the pairs that a well-paired patch has.
_TRUSTED = 0.6
# This quantile of the cells stands for a well-paired patch.
_WELL_PAIRED = 0.7


class Correction(NamedTuple):
    """The moved query."""

    points: Array
    n_pairs: int  # In the last round.
    shifted: Array  # The query after the common shift alone.


class Matching(NamedTuple):
    """The query's neighbours in the reference."""

    near: Neighbors
    mutual: Array  # For each of `near`, whether it has the query cell as a neighbour too.


def correct_on_sample(
    reference: Index, query: Array, patches: Array, *, k: int, seed: int, work: Work
) -> Correction:
    """Find the shifts on samples of both sides. Other cells move as their sampled neighbours."""
    rng = np.random.default_rng(seed)
    query_rows = np.sort(rng.permutation(len(query))[:_SAMPLE])
    n_reference = k * len(query) + _SAMPLE // 2
    reference_rows = np.sort(rng.permutation(len(reference.points))[:n_reference])
    if len(reference_rows) < len(reference.points):
        reference = Index(reference.points[reference_rows], work)

    sample = query[query_rows]
    corrected = correct(reference, sample, compact(patches[query_rows]), k, work)
    if len(sample) == len(query):
        return corrected

    around = Index(sample, work).nearest(query, _CLOSEST)
    weights = np.full(around.indices.shape, 1 / _CLOSEST, query.dtype)
    return Correction(
        points=query + around.matrix(weights, len(sample)) @ (corrected.points - sample),
        n_pairs=corrected.n_pairs,
        shifted=query + (corrected.shifted - sample).mean(axis=0),
    )


def correct(reference: Index, query: Array, patches: Array, k: int, work: Work) -> Correction:
    """Move the query onto the reference, without pulling unseen types onto known ones.

    An unseen type finds few mutual pairs, because the reference cells nearest to it have nearer
    query cells of their own type. A patch of query cells with far fewer pairs than most is a
    suspect: its vectors are left out, and it moves only as the trusted cells around it do.
    """
    first_local_round = _FIRST_ROUNDS + _TRUSTED_ROUNDS
    n_rounds = first_local_round + _LOCAL_ROUNDS
    points = shifted = query
    trusted = np.ones(len(query), bool)

    for step in range(n_rounds):
        work.report("correcting the batch effect", step / n_rounds)
        near, mutual = match(reference, points, k=k, k_back=k, work=work)
        if step == _FIRST_ROUNDS:
            trusted = _trust(mutual, patches)
        elif step == first_local_round:
            trusted = _trust(mutual[:, :_CLOSEST], patches)
        mutual &= trusted[:, None]

        # Each paired cell gets a vector to the mean of its partners.
        n_pairs = mutual.sum(axis=1)
        paired = np.flatnonzero(n_pairs)
        if not len(paired):
            break
        n_pairs = n_pairs[paired]
        partners = near.matrix(mutual.astype(points.dtype), len(reference.points))[paired]
        vectors = partners @ reference.points / n_pairs[:, None] - points[paired]

        if step < first_local_round:
            shift = np.average(vectors, axis=0, weights=n_pairs)
            points = shifted = points + shift.astype(points.dtype)
        else:
            around = Index(query[paired], work).nearest(query, _SMOOTHED)
            weights = n_pairs[around.indices]
            weights = weights / weights.sum(axis=1, keepdims=True)
            shifts = around.matrix(weights, len(paired)) @ vectors
            points = points + shifts.astype(points.dtype)
    return Correction(points, int(mutual.sum()), shifted)


def match(reference: Index, points: Array, *, k: int, k_back: int, work: Work) -> Matching:
    """Search from the query, and back from only those reference cells that were found."""
    near = reference.nearest(points, k)
    found, row_in_found = np.unique(near.indices, return_inverse=True)
    row_in_found = row_in_found.reshape(near.indices.shape)
    back = Index(points, work).nearest(reference.points[found], k_back).indices

    # One column at a time, so that no array of cells x k x k_back is made.
    cells = np.arange(len(points))[:, None]
    mutual = [(back[rows] == cells).any(axis=1) for rows in row_in_found.T]
    return Matching(near, np.column_stack(mutual))


def _trust(mutual: Array, patches: Array) -> Array:
    """Mark the cells of patches whose rate of pairs is near a well-paired patch's."""
    rate = group_means(mutual.mean(axis=1), patches)[patches]
    return rate >= _TRUSTED * np.quantile(rate, _WELL_PAIRED)
