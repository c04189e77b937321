"""Markers: the genes that set two groups apart, their ranks, and joining groups without any."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from .._graph.labels import compact
from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .pca import NOISE
from .scale import Genes
from .sums import Moments, Sums
from .values import PANEL

# Two clusters with a lower score are nearly always one type.
OWN_GENES = 0.4
# This many standard errors are taken off a difference, because the best of many genes are picked.
STANDARD_ERRORS = 3
# A gene counts toward a score only if it changes this many times.
_FOLD = 2
# This many genes make a side's score.
_SCORED_GENES = 10
# A cell may hold this share of another type's molecules, from debris or from a neighbour.
# Panels are mostly imaged, and there cells overlap.
_SPILL = 0.25
_SPILL_IN_PANEL = 0.5
# The rates of a smaller cluster are unsure, and it may be the rare type that is sought.
COMMON = 50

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
_NEAREST_WEIGHT = 0.5

# Each group is compared with this many others.
_NEAREST = 3
# No chain of joins brings together two groups that have this many times the least score.
_DISTINCT_CORES = 2.5


class Effects(NamedTuple):
    """Each gene's difference of means over its pooled spread, and the margin of error of that."""

    size: Array
    margin: Array


class Contrast(NamedTuple):
    """Compares groups on one scale."""

    noise: float
    logged: bool
    counted: Array  # A mask of the genes that are not ignored.
    n_seen: int  # The genes that any cell has. The others cannot be markers by chance.
    least_rise: Array  # By how much a marker's rate must differ, for each gene.

    @classmethod
    def of(cls, genes: Genes, sums: Sums) -> Self:
        """Choose the noise floor and the genes that count, for this kind of values."""
        n_seen = int(sums.genes[:, 1].any(axis=0).sum())
        contrast = cls(NOISE, genes.are_logged, ~genes.ignored, n_seen, np.zeros(genes.n_genes))
        if genes.are_logged:
            return contrast

        # Other values have no natural unit, so their noise floor follows their own variance.
        variance = Moments.from_sums(sums.sizes.sum(), sums.genes.sum(axis=0)).variance
        noise = NOISE * float(np.median(variance[variance > 0])) if variance.any() else 1.0
        return contrast._replace(noise=noise)

    def beyond_spill(self, sums: Sums) -> Self:
        """Count no marker that the molecules of one of these clusters could account for."""
        highest = sums.means()[sums.sizes >= COMMON].max(axis=0, initial=0)
        spill = _SPILL_IN_PANEL if self.n_seen < PANEL else _SPILL
        return self._replace(least_rise=spill * np.expm1(highest))

    def profiles(self, sums: Sums) -> Array:
        """Return the groups' means of the genes that count."""
        return sums.means()[:, self.counted]

    def effects(self, first: Moments, second: Moments) -> Effects:
        """Measure how far each gene is higher in the first group."""
        effects = Effects(size=np.empty(len(first.mean)), margin=np.empty(len(first.mean)))
        _effects(_for_kernel(first), _for_kernel(second), self.noise, effects)
        return effects

    def sure_effects(self, first: Moments, second: Moments) -> tuple[Array, Array]:
        """Return each gene's effect less its margin, for each side. It is 0 for no marker."""
        # The most that the best of so many genes would show, between groups drawn at random.
        by_chance = 2 * np.log(max(self.n_seen, 1))
        sure = np.zeros((2, len(first.mean)))
        first, second = _for_kernel(first), _for_kernel(second)
        _sure_effects(first, second, self.noise, self.logged, self.least_rise, by_chance, sure)
        return sure[0], sure[1]

    def score(self, first: Moments, second: Moments) -> float:
        """Say how far both groups have genes of their own."""
        return self.score_of(self.sure_effects(first, second))

    def score_of(self, sure_effects: tuple[Array, Array]) -> float:
        """Score each side by its best genes, and take the weaker.

        Depth and damage give markers to one side only. Values that are no counts have no depth, so
        there one side is enough.
        """
        scores = [self.side_score(effects) for effects in sure_effects]
        return min(scores) if self.logged else max(scores)

    def own_score(self, sure_effects: tuple[Array, Array], sizes: tuple[float, float]) -> float:
        """Score as `score_of` does. But a few cells beside many cannot show what they lack."""
        first_is_few, second_is_few = (size < COMMON for size in sizes)
        if first_is_few == second_is_few or not self.logged:
            return self.score_of(sure_effects)
        return self.side_score(sure_effects[0 if first_is_few else 1])

    def side_score(self, sure_effects: Array) -> float:
        """Score one side by its best genes that count."""
        best = np.sort(sure_effects[self.counted & (sure_effects > 0)])[-_SCORED_GENES:]
        return float(np.linalg.norm(best))


def accounting_sets(
    own: Array, other: Array, sets: Mapping[str, Array], *, either_side: bool = False
) -> list[str]:
    """Name the sets of genes that make over half of the score between two sides.

    The arguments are the sides' `sure_effects`. The set must mark the `own` side, or `either_side`.
    """
    sides = []
    for effects in (own, other):
        genes = top_genes(effects, _SCORED_GENES)
        sides.append((genes, np.square(effects[genes])))
    total = sum(squares.sum() for _, squares in sides)

    names = []
    for name, is_member in sets.items():
        own_part, other_part = (squares[is_member[genes]].sum() for genes, squares in sides)
        marking_part = max(own_part, other_part) if either_side else own_part
        if own_part + other_part > total / 2 and marking_part >= OWN_GENES**2:
            names.append(name)
    return names


def top_genes(values: Array, count: int) -> Array:
    """List up to `count` genes of positive value, highest first."""
    genes = np.flatnonzero(values > 0)
    if len(genes) > count:
        genes = genes[values[genes] >= np.partition(values[genes], -count)[-count]]
    return genes[np.argsort(-values[genes], kind="stable")[:count]]


def squared_distances(profiles: Array) -> Array:
    """Compare all rows. The diagonal is infinite, so that no row is its own nearest."""
    centred = profiles - profiles.mean(axis=0)
    products = centred @ centred.T
    distances = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    np.fill_diagonal(distances, np.inf)
    return distances


def _for_kernel(group: Moments) -> Moments:
    """Give the size one type, so that kernels are compiled once."""
    return group._replace(size=float(group.size))


@kernel
def _effects(first: Moments, second: Moments, noise: float, effects: Effects) -> None:
    first_weight = 1 / max(first.size, 1)
    second_weight = 1 / max(second.size, 1)
    for gene in range(len(first.mean)):
        first_variance = first.variance[gene]
        second_variance = second.variance[gene]
        spread = np.sqrt((first_variance + second_variance) / 2 + noise)
        error = np.sqrt(first_variance * first_weight + second_variance * second_weight)
        effects.size[gene] = (first.mean[gene] - second.mean[gene]) / spread
        effects.margin[gene] = STANDARD_ERRORS * error / spread


@kernel
def _sure_effects(
    first: Moments,
    second: Moments,
    noise: float,
    logged: bool,
    least_rise: Array,
    by_chance: float,
    sure: Array,
) -> None:
    """Fill a row of `sure` for each side, at its markers."""
    first_weight = STANDARD_ERRORS**2 / max(first.size, 1)
    second_weight = STANDARD_ERRORS**2 / max(second.size, 1)
    for gene in range(len(first.mean)):
        # Most genes end here, which takes no root.
        difference = first.mean[gene] - second.mean[gene]
        squared_margin = first.variance[gene] * first_weight + second.variance[gene] * second_weight
        if not difference**2 > squared_margin:
            continue
        if logged:
            high = np.expm1(max(first.mean[gene], second.mean[gene]))
            low = np.expm1(min(first.mean[gene], second.mean[gene]))
            if high < _FOLD * low or high - low < least_rise[gene]:
                continue
        if _surprise(first, second, gene, logged) > by_chance:
            spread = np.sqrt((first.variance[gene] + second.variance[gene]) / 2 + noise)
            sure[int(difference < 0), gene] = (abs(difference) - np.sqrt(squared_margin)) / spread


@kernel
def _surprise(first: Moments, second: Moments, gene: int, logged: bool) -> float:
    """Compare a gene's split between two groups with that of all their cells, shuffled.

    The result is a squared z-score. A handful of cells show no variance of their own, so the
    margin of error lets them pass, and this does not.
    """
    size = first.size + second.size
    between = (first.mean[gene] - second.mean[gene]) ** 2 * first.size * second.size / size
    within = first.size * first.variance[gene] + second.size * second.variance[gene]
    variance = (within + between) / size
    if not logged:
        return between / variance

    # A rare gene is far from normal, so this is the deviance of a scaled Poisson variable.
    mean = (first.size * first.mean[gene] + second.size * second.mean[gene]) / size
    deviance = 0.0
    for group in (first, second):
        if group.mean[gene] > 0:
            deviance += 2 * group.size * group.mean[gene] * np.log(group.mean[gene] / mean)
    return deviance * mean / variance


def rank_markers(
    cluster: Moments, rest: Moments, nearest: Moments, contrast: Contrast
) -> tuple[Array, Array]:
    """Return the best of the genes that are above the rest, and their `MEASURES`."""
    genes = np.flatnonzero(contrast.counted & (cluster.mean > rest.mean))
    cluster, rest, nearest = (group.take(genes) for group in (cluster, rest, nearest))
    against_rest = contrast.effects(cluster, rest)
    against_nearest = contrast.effects(cluster, nearest)

    merit = against_rest.size - against_rest.margin
    merit += _NEAREST_WEIGHT * (against_nearest.size - against_nearest.margin)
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


def merge_alike(sums: Sums, contrast: Contrast, least_score: float, work: Work) -> Array:
    """Join the pair with the lowest score, for as long as that is under `least_score`.

    A mixture of many types has no genes of its own, and would take in one type after another. So a
    joined group is also judged by its core: the member that had the strongest markers.

    Return each group's new group. `sums` is used up.
    """
    merged_into = np.arange(len(sums.sizes))
    if len(merged_into) < 2 or least_score <= 0:
        return compact(merged_into)
    near = _NearPairs(contrast.profiles(sums))
    scores = np.full(near.distances.shape, np.nan)
    moments = [sums.moments(group) for group in range(len(merged_into))]
    cores = list(moments)

    # A join keeps the lower number, so once all are one group, that is group 0.
    while merged_into.any():
        kept, removed = _lowest_pair(near, scores, moments, contrast, work)
        if scores[kept, removed] >= least_score:
            break

        effects = contrast.sure_effects(cores[kept], cores[removed])
        if contrast.score_of(effects) >= _DISTINCT_CORES * least_score:
            scores[kept, removed] = np.inf  # The next lowest pair gets its turn.
            continue
        if contrast.side_score(effects[1]) > contrast.side_score(effects[0]):
            cores[kept] = cores[removed]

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
