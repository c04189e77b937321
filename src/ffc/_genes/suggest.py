"""Which of some lists of markers fits each cluster. See docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.kernel import Array

# A gene's logarithms must rise by this much among the clusters to count in full.
LEAST_RISE = 0.15
# A type fits a cluster if it scores over this,
_FITS = 0.35
# and over this share of its best score in any cluster.
_SHARE_OF_BEST = 0.5


class Fit(NamedTuple):
    """How lists fit clusters."""

    scores: Array  # Clusters x types, from 0 to 1
    fits: Array  # Likewise, whether the type may name the cluster.
    has_gene: Array  # Clusters x genes


def fit_lists(means: Array, least_rise: Array, lists: Sequence[Array]) -> Fit:
    """Score clusters x genes of `means`. Each of the `lists` holds the columns of one type."""
    # Most clusters lack most markers, so the lower quartile is the level of ambient RNA.
    low = np.quantile(means, 0.25, axis=0)
    rise = np.maximum(means.max(axis=0) - low, least_rise)
    scaled = np.maximum(means - low, 0) / rise

    scores = np.column_stack([scaled[:, columns].mean(axis=1) for columns in lists])
    fits = (scores > _FITS) & (scores > _SHARE_OF_BEST * scores.max(axis=0))
    return Fit(scores, fits, has_gene=scaled > _FITS)
