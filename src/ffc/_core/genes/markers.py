"""The genes that set one group of cells apart from another."""

from typing import NamedTuple, Self

import numpy as np

from ..runtime.compiling import Array
from .sums import Moments, Sums, moments
from .values import Genes

OWN_GENES = 0.4  # The score under which two clusters are nearly always one type.
_ERRORS = 3  # Standard errors that are taken off a difference, because the best of many genes are picked.
_NOISE = 0.05  # Added to the variance of log values, or a gene that a handful of cells have would lead.
_FOLD = 2  # A gene counts toward a score only if it changes this many times.
_BEST = 10  # Genes that make a side's score.


class Contrast(NamedTuple):
    """Compares groups on one scale."""

    noise: float
    logged: bool
    counted: Array  # A mask of the genes that count toward a score. Damage raises the mitochondrial ones.

    @classmethod
    def of(cls, genes: Genes, sums: Sums) -> Self:
        """Suit a matrix. Values that are no counts have a noise in proportion to their own variance."""
        if genes.scale.kind != "other values":
            return cls(_NOISE, True, ~genes.mitochondrial)
        variance = moments(sums.sizes.sum(), sums.genes.sum(axis=0)).variance
        return cls(
            _NOISE * float(np.median(variance[variance > 0])) if variance.any() else 1.0, False, ~genes.mitochondrial
        )

    def effects(self, first: Moments, second: Moments) -> tuple[Array, Array]:
        """Return each gene's difference of means over its pooled spread, and the margin of error of that."""
        spread = np.sqrt((first.variance + second.variance) / 2 + self.noise)
        error = np.sqrt(first.variance / max(first.size, 1) + second.variance / max(second.size, 1))
        return (first.mean - second.mean) / spread, _ERRORS * error / spread

    def sides(self, first: Moments, second: Moments) -> tuple[Array, Array]:
        """Return the sure part of each gene's effect, for each side. It is 0 for a gene that is no marker there."""
        effect, margin = self.effects(first, second)
        sure = np.maximum(np.abs(effect) - margin, 0)
        if self.logged:
            genes = np.flatnonzero(sure)
            levels = np.expm1(first.mean[genes]), np.expm1(second.mean[genes])
            sure[genes[np.maximum(*levels) < _FOLD * np.minimum(*levels)]] = 0
        return sure * (effect > 0), sure * (effect < 0)

    def score(self, first: Moments, second: Moments) -> float:
        """Say how far both groups have genes of their own. Depth and damage give markers to one side only."""
        return self.score_of(self.sides(first, second))

    def score_of(self, sides: tuple[Array, Array]) -> float:
        """Compute `score` from `sides`: the lower of their two. Values that are no counts need markers on one."""
        scores = [float(np.linalg.norm(np.sort(side[self.counted & (side > 0)])[-_BEST:])) for side in sides]
        return min(scores) if self.logged else max(scores)


def best(values: Array, count: int) -> Array:
    """List up to `count` genes of positive value, highest first."""
    genes = np.flatnonzero(values > 0)
    return genes[np.argsort(-values[genes], kind="stable")[:count]]


def squared_distances(profiles: Array) -> Array:
    """Compare all rows. The diagonal is infinite."""
    centred = profiles - profiles.mean(axis=0)
    products = centred @ centred.T
    distances = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    np.fill_diagonal(distances, np.inf)
    return distances
