"""Join groups of cells until each has genes of its own against those nearest to it."""

import numpy as np

from ..graph.labels import compact
from ..runtime.compiling import Array
from ..runtime.work import Work
from .markers import Contrast, squared_distances
from .sums import Sums

# Each group is compared with this many others.
_NEAREST = 3


def merge_alike(sums: Sums, contrast: Contrast, least_score: float, work: Work) -> Array:
    """Join the pair with the lowest score, for as long as that is under `least_score`.

    Return each group's new group. `sums` is used up.
    """
    merged_into = np.arange(len(sums.sizes))
    profiles = contrast.profiles(sums).astype(np.float32)
    distances = squared_distances(profiles)
    scores: dict[tuple[int, int], float] = {}

    remaining = merged_into.copy()
    while len(remaining) > 1:
        work.check()
        pairs = _near_pairs(distances, remaining)
        for first, second in pairs:
            if (first, second) not in scores:
                scores[first, second] = contrast.score(sums.moments(first), sums.moments(second))

        # Of the many pairs that score 0, the nearest go first.
        kept, removed = min(pairs, key=lambda pair: (scores[pair], distances[pair]))
        if scores[kept, removed] >= least_score:
            break

        merged_into[merged_into == removed] = kept
        remaining = remaining[remaining != removed]
        sums.sizes[kept] += sums.sizes[removed]
        sums.genes[kept] += sums.genes[removed]
        scores = {pair: score for pair, score in scores.items() if kept not in pair}

        profiles[kept] = sums.moments(kept).mean[contrast.counted]
        others = remaining[remaining != kept]
        new_distances = np.square(profiles[others] - profiles[kept]).sum(axis=1)
        distances[kept, others] = distances[others, kept] = new_distances
        distances[removed, :] = distances[:, removed] = np.inf
    return compact(merged_into)


def _near_pairs(distances: Array, groups: Array) -> list[tuple[int, int]]:
    """Pair each group with its nearest others, the lower number first."""
    n_nearest = min(_NEAREST, len(groups) - 1)
    nearest = np.argsort(distances[groups], axis=1, kind="stable")[:, :n_nearest]
    pairs: set[tuple[int, int]] = set()
    for group, others in zip(groups.tolist(), nearest.tolist(), strict=True):
        pairs.update((min(group, other), max(group, other)) for other in others)
    return sorted(pairs)
