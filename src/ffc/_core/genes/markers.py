"""The genes that set one group of cells apart from another."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from ..expression.genes import Genes
from ..expression.variable import NOISE
from ..runtime.compiling import Array
from .sums import Moments, Sums

# Two clusters with a lower score are nearly always one type.
OWN_GENES = 0.4
# This many standard errors are taken off a difference, because the best of many genes are picked.
_ERRORS = 3
# A gene counts toward a score only if it changes this many times.
_FOLD = 2
# This many genes make a side's score.
_SCORED_GENES = 10


class Effects(NamedTuple):
    """Each gene's difference of means over its pooled spread, and the margin of error of that."""

    size: Array
    margin: Array


class Contrast(NamedTuple):
    """Compares groups on one scale."""

    noise: float
    logged: bool
    counted: Array  # A mask of the genes that are not ignored.

    @classmethod
    def of(cls, genes: Genes, sums: Sums) -> Self:
        """Choose the noise floor and the genes that count, for this kind of values."""
        if genes.are_logged:
            return cls(noise=NOISE, logged=True, counted=~genes.ignored)

        # Other values have no natural unit, so their noise floor follows their own variance.
        variance = Moments.from_sums(sums.sizes.sum(), sums.genes.sum(axis=0)).variance
        noise = NOISE * float(np.median(variance[variance > 0])) if variance.any() else 1.0
        return cls(noise=noise, logged=False, counted=~genes.ignored)

    def profiles(self, sums: Sums) -> Array:
        """Return the groups' means of the genes that count."""
        return sums.means()[:, self.counted]

    def effects(self, first: Moments, second: Moments) -> Effects:
        """Measure how far each gene is higher in the first group."""
        spread = np.sqrt((first.variance + second.variance) / 2 + self.noise)
        error = np.sqrt(first.variance / max(first.size, 1) + second.variance / max(second.size, 1))
        return Effects(size=(first.mean - second.mean) / spread, margin=_ERRORS * error / spread)

    def sure_effects(self, first: Moments, second: Moments) -> tuple[Array, Array]:
        """Return each gene's effect less its margin, for each side. It is 0 for no marker."""
        effects = self.effects(first, second)
        sure = np.maximum(np.abs(effects.size) - effects.margin, 0)

        genes = np.flatnonzero(sure)
        first = first.take(genes)
        second = second.take(genes)
        # The most that the best of so many genes would show, between groups drawn at random.
        is_marker = self._surprise(first, second) > 2 * np.log(len(sure))
        if self.logged:
            levels = np.expm1([first.mean, second.mean])
            is_marker &= levels.max(axis=0) >= _FOLD * levels.min(axis=0)

        sure[genes[~is_marker]] = 0
        return sure * (effects.size > 0), sure * (effects.size < 0)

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

    def side_score(self, sure_effects: Array) -> float:
        """Score one side by its best genes that count."""
        best = np.sort(sure_effects[self.counted & (sure_effects > 0)])[-_SCORED_GENES:]
        return float(np.linalg.norm(best))

    def _surprise(self, first: Moments, second: Moments) -> Array:
        """Compare each gene's split between two groups with that of all their cells, shuffled.

        The result is a squared z-score. A handful of cells show no variance of their own, so the
        margin of error lets them pass, and this does not.
        """
        size = first.size + second.size
        mean = (first.size * first.mean + second.size * second.mean) / size
        squares = sum(g.size * (g.variance + np.square(g.mean - mean)) for g in (first, second))
        variance = squares / size
        if not self.logged:
            return np.square(first.mean - second.mean) * first.size * second.size / size / variance

        # A rare gene is far from normal, so this is the deviance of a scaled Poisson variable.
        deviance = sum(2 * g.size * xlogy(g.mean, g.mean / mean) for g in (first, second))
        return deviance * mean / variance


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
