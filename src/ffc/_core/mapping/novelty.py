"""Which query cells belong to no type of the reference. docs/method.md gives the reasons."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ..graph.labels import group_means
from ..graph.search import Index
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import Batch, K
from .correction import MNN_NEIGHBORS, match

_STEPS, _STAY = 3, 0.2  # One cell's numbers are mostly noise, so they are smoothed over the batch's graph.
_LEAST_PAIRED, _TYPICAL = 0.02, 0.4  # Added to a share of pairs; and the quantile that stands for known cells.
# Log odds of novelty from the log offset, the log share of pairs, and 1. Fitted on types left out of 22 sets,
# most with simulated batch effects, and on none of the sets that score mapping.
_WEIGHTS = (1.2, -0.9, 0.1)
_DOUBT_SLOPE = 5  # Those odds hold where one type in a few is new. Most queries have none, so doubt falls faster.
# In a batch of one type, a batch effect and a new type look alike. Offsets of known types rarely pass the
# first of these, which gives even doubt, and hardly ever the second, which makes a cell novel.
_EVEN_OFFSET, _FAR_OFFSET = 1.2, 2.5
# A known type's profile correlates above the first of these, unless its batch is very odd, and then above the second.
_ALIKE, UNLIKE = 0.7, 0.5
_GENE_WEIGHT = 3  # Log odds of novelty for each unit of correlation.
_STRANDED = 5.0  # A cell this many of the reference's spacings away is novel alone; more in a noisy query.
_LEAST_SPACING = 0.25  # Of the median. Among identical cells it is 0, and any distance would be infinitely far.
_TINY = 1e-30


class Novelty(NamedTuple):
    """For each cell, whether it is novel, and the share of its posterior that goes to no known type."""

    novel: Array
    doubt: Array


def judge(
    reference: Index, spacing: Array, batch: Batch, moved: Array, likeness: Array | None, *, broad: bool, work: Work
) -> Novelty:
    """Judge a batch at its corrected coordinates, `moved`. `spacing` is that of the reference's cells.

    An unseen type is offset from the reference cells nearest to it, all its cells in one direction. And it
    finds few mutual pairs, because those reference cells have nearer query cells of their own type.
    Genes must confirm that: `likeness` is how well each cell's own group correlates with a known one.
    """
    n, ratio = len(moved), len(moved) / len(reference.points)
    near, mutual = match(reference, moved, K, max(round(MNN_NEIGHBORS * np.sqrt(ratio)), 3), work)
    spacing = spacing[near.indices[:, 0]].astype(np.float64)
    spacing = np.maximum(spacing, _LEAST_SPACING * np.median(spacing)) + _TINY
    far = near.distances.mean(axis=1) / spacing
    stranded = far > _STRANDED * np.clip(np.median(far), 1, _FAR_OFFSET)
    if n <= K:
        return Novelty(stranded, stranded.astype(np.float64))

    walk = rows_to_one(rows_to_one(batch.graph) + _STAY * sp.identity(n))

    def smoothed(values: Array) -> Array:
        for _ in range(_STEPS):
            values = walk @ values
        return values

    around = rows_to_one(near.matrix(np.ones(near.indices.shape, moved.dtype), len(reference.points)))
    own = batch.spacing
    if ratio > 1:  # A query denser than the reference would look far from it everywhere.
        own = Index(batch.points[:: round(ratio)], work).nearest(batch.points, K + 1).distances[:, 1:].mean(axis=1)
    own = np.maximum(smoothed(own), _LEAST_SPACING * np.median(spacing))
    offset = np.log(np.linalg.norm(smoothed(moved - around @ reference.points), axis=1) / own + _TINY)
    if broad:
        paired = np.log(smoothed(mutual.mean(axis=1)) + _LEAST_PAIRED)
        odds = _WEIGHTS[0] * offset + _WEIGHTS[1] * (paired - np.quantile(paired, _TYPICAL)) + _WEIGHTS[2]
    else:
        odds = offset - np.log(_EVEN_OFFSET)
    odds = (odds + group_means(odds, batch.patches)[batch.patches]) / 2
    novel = stranded | (odds > (0 if broad else np.log(_FAR_OFFSET / _EVEN_OFFSET)))
    if likeness is not None:
        odds += _GENE_WEIGHT * (_ALIKE - likeness)
        novel = (likeness < _ALIKE) & (novel | (odds > 0 if broad else likeness < UNLIKE))
    doubt = expit(_DOUBT_SLOPE * odds)
    return Novelty(novel, np.where(novel, np.maximum(doubt, np.where(stranded, 1, 0.5)), doubt))
