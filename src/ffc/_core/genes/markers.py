"""The genes that set one group of cells apart from another."""

from typing import NamedTuple, Self

import numpy as np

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
    # A mask of the genes that count toward a score. Damage raises the mitochondrial ones.
    counted: Array

    @classmethod
    def of(cls, genes: Genes, sums: Sums) -> Self:
        """Choose the noise floor and the genes that count, for this kind of values."""
        counted = ~genes.mitochondrial
        if genes.are_logged:
            return cls(noise=NOISE, logged=True, counted=counted)

        # Other values have no natural unit, so their noise floor follows their own variance.
        variance = Moments.from_sums(sums.sizes.sum(), sums.genes.sum(axis=0)).variance
        noise = NOISE * float(np.median(variance[variance > 0])) if variance.any() else 1.0
        return cls(noise=noise, logged=False, counted=counted)

    def effects(self, first: Moments, second: Moments) -> Effects:
        """Measure how far each gene is higher in the first group."""
        spread = np.sqrt((first.variance + second.variance) / 2 + self.noise)
        error = np.sqrt(first.variance / max(first.size, 1) + second.variance / max(second.size, 1))
        return Effects(size=(first.mean - second.mean) / spread, margin=_ERRORS * error / spread)

    def sure_effects(self, first: Moments, second: Moments) -> tuple[Array, Array]:
        """Return each gene's effect less its margin, for each side. It is 0 for no marker."""
        effects = self.effects(first, second)
        sure = np.maximum(np.abs(effects.size) - effects.margin, 0)
        if self.logged:
            genes = np.flatnonzero(sure)
            first_level = np.expm1(first.mean[genes])
            second_level = np.expm1(second.mean[genes])
            higher = np.maximum(first_level, second_level)
            lower = np.minimum(first_level, second_level)
            sure[genes[higher < _FOLD * lower]] = 0
        return sure * (effects.size > 0), sure * (effects.size < 0)

    def score(self, first: Moments, second: Moments) -> float:
        """Say how far both groups have genes of their own."""
        return self.score_of(self.sure_effects(first, second))

    def score_of(self, sure_effects: tuple[Array, Array]) -> float:
        """Score each side by its best genes, and take the weaker.

        Depth and damage give markers to one side only. Values that are no counts have no depth, so
        there one side is enough.
        """
        scores = []
        for effects in sure_effects:
            best = np.sort(effects[self.counted & (effects > 0)])[-_SCORED_GENES:]
            scores.append(float(np.linalg.norm(best)))
        return min(scores) if self.logged else max(scores)


def top_genes(values: Array, count: int) -> Array:
    """List up to `count` genes of positive value, highest first."""
    genes = np.flatnonzero(values > 0)
    return genes[np.argsort(-values[genes], kind="stable")[:count]]


def squared_distances(profiles: Array) -> Array:
    """Compare all rows. The diagonal is infinite, so that no row is its own nearest."""
    centred = profiles - profiles.mean(axis=0)
    products = centred @ centred.T
    distances = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    np.fill_diagonal(distances, np.inf)
    return distances
