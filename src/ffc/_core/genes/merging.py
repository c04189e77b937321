"""Join groups of cells until each has genes of its own against those nearest to it."""

import numpy as np

from ..graph.labels import compact
from ..runtime.compiling import Array
from ..runtime.work import Work
from .markers import Contrast, squared_distances
from .sums import Moments, Sums

# Each group is compared with this many others.
_NEAREST = 3


def merge_alike(sums: Sums, contrast: Contrast, least_score: float, work: Work) -> Array:
    """Join the pair with the lowest score, for as long as that is under `least_score`.

    Return each group's new group. `sums` is used up.
    """
    merged_into = np.arange(len(sums.sizes))
    if len(merged_into) < 2 or least_score <= 0:
        return compact(merged_into)
    near = _NearPairs(contrast.profiles(sums))
    scores = np.full(near.distances.shape, np.nan)
    moments = [sums.moments(group) for group in range(len(merged_into))]

    for _ in range(len(merged_into) - 1):
        kept, removed = _lowest_pair(near, scores, moments, contrast, work)
        if scores[kept, removed] >= least_score:
            break

        near.join(kept, removed, share_kept=sums.sizes[kept] / sums.sizes[[kept, removed]].sum())
        merged_into[merged_into == removed] = kept
        sums.sizes[kept] += sums.sizes[removed]
        sums.genes[kept] += sums.genes[removed]
        moments[kept] = sums.moments(kept)
        scores[kept, :] = scores[:, kept] = np.nan
    return compact(merged_into)


class _NearPairs:
    """Each group's nearest others, kept up to date as groups are joined."""

    def __init__(self, profiles: Array) -> None:
        self.distances = squared_distances(profiles)
        self._count = min(_NEAREST, len(profiles) - 1)
        self._groups = np.arange(len(profiles))
        self._nearest = self._search(self._groups)

    def pairs(self) -> tuple[Array, Array]:
        """List the pairs, the lower number first. Some are listed twice."""
        groups = np.repeat(self._groups, self._count)
        others = self._nearest.ravel()
        is_left = np.isfinite(self.distances[groups, others])
        return np.minimum(groups, others)[is_left], np.maximum(groups, others)[is_left]

    def join(self, kept: int, removed: int, share_kept: float) -> None:
        """Make two groups one, and search again for only those whose nearest have changed."""
        distances = self.distances
        farthest_listed = np.take_along_axis(distances, self._nearest, axis=1).max(axis=1)

        # The distances from a weighted mean follow from the old ones (Lance and Williams 1967).
        joined = share_kept * distances[kept] + (1 - share_kept) * distances[removed]
        joined -= share_kept * (1 - share_kept) * distances[kept, removed]
        distances[kept, :] = distances[:, kept] = joined
        distances[removed, :] = distances[:, removed] = np.inf

        listed_kept = (self._nearest == kept).any(axis=1)
        listed_removed = (self._nearest == removed).any(axis=1)
        has_changed = listed_removed | (listed_kept != (joined < farthest_listed))
        stale = np.append(np.flatnonzero(has_changed & np.isfinite(joined)), kept)
        self._nearest[stale] = self._search(stale)

    def _search(self, groups: Array) -> Array:
        return np.argpartition(self.distances[groups], self._count - 1, axis=1)[:, : self._count]


def _lowest_pair(
    near: _NearPairs, scores: Array, moments: list[Moments], contrast: Contrast, work: Work
) -> tuple[int, int]:
    """Find the pair with the lowest score. Of the many that score 0, the nearest goes first.

    A score is costly. So a pair counts as 0 until it would come first, and is only then scored.
    """
    firsts, seconds = near.pairs()
    distances = near.distances[firsts, seconds]
    while True:
        work.check()
        at_least = np.fmax(scores[firsts, seconds], 0)  # 0 where it is NaN
        best = np.where(at_least == at_least.min(), distances, np.inf).argmin()
        first = int(firsts[best])
        second = int(seconds[best])
        if not np.isnan(scores[first, second]):
            return first, second
        scores[first, second] = contrast.score(moments[first], moments[second])
