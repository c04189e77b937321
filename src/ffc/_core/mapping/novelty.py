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
from .batch import N_NEIGHBORS, Batch
from .correction import MNN_NEIGHBORS, match

# One cell's numbers are mostly noise, so they are smoothed over the batch's graph for some steps.
_SMOOTHING_STEPS = 3
_SELF_WEIGHT = 0.2
# Added to a cell's share of mutual pairs, before its logarithm.
_LEAST_PAIRED = 0.02
# This quantile of those shares stands for known cells.
_KNOWN_QUANTILE = 0.4
# The log odds of novelty. These were fitted on types left out of 22 sets, most with simulated batch
# effects, and on none of the sets that score mapping.
_OFFSET_WEIGHT = 1.2
_PAIRS_WEIGHT = -0.9
_INTERCEPT = 0.1
# Those odds hold where one type in a few is new. Most queries have none, so doubt falls faster.
_DOUBT_SLOPE = 5
# In a batch of one type, a batch effect and a new type look alike. The offset of a known type
# rarely passes this, which gives even odds,
_EVEN_OFFSET = 1.2
# and hardly ever this, which makes a cell novel.
_FAR_OFFSET = 2.5
# A known type's profile correlates above this,
_USUAL_CORRELATION = 0.7
# or in a very odd batch above this.
LEAST_CORRELATION = 0.5
# Log odds of novelty for each unit of correlation.
_GENE_WEIGHT = 3
# A cell this many of the reference's spacings away is novel by itself. A noisy query needs more.
_OUTLIER_SPACINGS = 5.0
# A floor, as a share of the median spacing. Among identical cells, any distance would be infinite.
_LEAST_SPACING = 0.25
_TINY = 1e-30


class Novelty(NamedTuple):
    """For each cell, whether it is novel, and the share of its posterior for no known type."""

    is_novel: Array
    doubt: Array


def judge_novelty(
    reference: Index,
    batch: Batch,
    corrected: Array,
    *,
    reference_spacing: Array,
    correlation: Array | None,
    is_diverse: bool,
    work: Work,
) -> Novelty:
    """Judge a batch at its corrected coordinates.

    An unseen type is offset from the reference cells nearest to it, all its cells in one direction.
    And it finds few mutual pairs, because those reference cells have nearer query cells of their
    own type. Genes must confirm that: `correlation` is how well each cell's patch matches the
    profile of a known group.
    """
    size_ratio = len(corrected) / len(reference.points)
    k_back = max(round(MNN_NEIGHBORS * np.sqrt(size_ratio)), 3)
    near, mutual = match(reference, corrected, k=N_NEIGHBORS, k_back=k_back, work=work)

    spacing = reference_spacing[near.indices[:, 0]].astype(np.float64)
    spacing = np.maximum(spacing, _LEAST_SPACING * np.median(spacing)) + _TINY
    distance = near.distances.mean(axis=1) / spacing
    is_outlier = distance > _OUTLIER_SPACINGS * np.clip(np.median(distance), 1, _FAR_OFFSET)
    if len(corrected) <= N_NEIGHBORS:
        return Novelty(is_outlier, is_outlier.astype(np.float64))

    # Smoothing keeps an offset that neighbours share, and cancels the rest.
    walk = rows_to_one(rows_to_one(batch.graph) + _SELF_WEIGHT * sp.identity(len(corrected)))
    ones = np.ones(near.indices.shape, corrected.dtype)
    neighbors_mean = rows_to_one(near.matrix(ones, len(reference.points))) @ reference.points
    offset = np.linalg.norm(_smooth(walk, corrected - neighbors_mean), axis=1)

    batch_spacing = _smooth(walk, _spacing_at_reference_density(batch, size_ratio, work))
    batch_spacing = np.maximum(batch_spacing, _LEAST_SPACING * np.median(spacing))
    log_offset = np.log(offset / batch_spacing + _TINY)

    if is_diverse:
        log_paired = np.log(_smooth(walk, mutual.mean(axis=1)) + _LEAST_PAIRED)
        log_paired -= np.quantile(log_paired, _KNOWN_QUANTILE)
        odds = _OFFSET_WEIGHT * log_offset + _PAIRS_WEIGHT * log_paired + _INTERCEPT
        novel_odds = 0.0
    else:
        odds = log_offset - np.log(_EVEN_OFFSET)
        novel_odds = np.log(_FAR_OFFSET / _EVEN_OFFSET)
    odds = (odds + group_means(odds, batch.patches)[batch.patches]) / 2
    is_novel = is_outlier | (odds > novel_odds)

    # The genes can add novel cells, and a patch that resembles a known group is never novel.
    if correlation is not None:
        odds += _GENE_WEIGHT * (_USUAL_CORRELATION - correlation)
        is_novel |= odds > 0 if is_diverse else correlation < LEAST_CORRELATION
        is_novel &= correlation < _USUAL_CORRELATION

    # A novel cell is at least as likely new as known, and an outlier is sure to be.
    doubt = expit(_DOUBT_SLOPE * odds)
    least_doubt = np.where(is_outlier, 1, 0.5)
    return Novelty(is_novel, np.where(is_novel, np.maximum(doubt, least_doubt), doubt))


def _smooth(walk: sp.csr_matrix, values: Array) -> Array:
    for _ in range(_SMOOTHING_STEPS):
        values = walk @ values
    return values


def _spacing_at_reference_density(batch: Batch, size_ratio: float, work: Work) -> Array:
    """Thin a query that is denser than the reference, or it would look far from it everywhere."""
    if size_ratio <= 1:
        return batch.spacing
    thinned = Index(batch.points[:: round(size_ratio)], work)
    return thinned.nearest(batch.points, N_NEIGHBORS + 1).distances[:, 1:].mean(axis=1)
