"""Rank a cluster's markers as a biologist would pick them: specific, and not only abundant."""

import numpy as np

from ..runtime.compiling import Array
from .markers import Contrast
from .sums import Moments

# So many markers are kept for each cluster.
MOST_MARKERS = 100
MEASURES = (
    "effect",
    "effect_nearest",
    "difference",
    "difference_nearest",
    "expressed",
    "expressed_rest",
)
# The weight of the effect against the nearest cluster. Without it, close ones would share one list.
_NEAREST = 0.5


def rank_markers(
    cluster: Moments, rest: Moments, nearest: Moments, contrast: Contrast
) -> tuple[Array, Array]:
    """Return the best of the genes that are above the rest, and their `MEASURES`."""
    genes = np.flatnonzero(contrast.counted & (cluster.mean > rest.mean))
    cluster, rest, nearest = (group.take(genes) for group in (cluster, rest, nearest))
    against_rest = contrast.effects(cluster, rest)
    against_nearest = contrast.effects(cluster, nearest)

    merit = against_rest.size - against_rest.margin
    merit += _NEAREST * (against_nearest.size - against_nearest.margin)
    if contrast.logged:
        # An effect alone favours abundant genes, which the other cells have too.
        specificity = np.square(1 - np.expm1(rest.mean) / np.expm1(cluster.mean))
        merit = np.where(merit > 0, merit * specificity, merit)
    best = np.argsort(-merit, kind="stable")[:MOST_MARKERS]

    measures = {
        "effect": against_rest.size,
        "effect_nearest": against_nearest.size,
        "difference": cluster.mean - rest.mean,
        "difference_nearest": cluster.mean - nearest.mean,
        "expressed": cluster.expressed,
        "expressed_rest": rest.expressed,
    }
    return genes[best], np.column_stack([measures[name][best] for name in MEASURES])
