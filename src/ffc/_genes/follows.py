"""Whether a column of the cells accounts for a cluster or a split.

docs/markers.md gives the reasons.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from .._graph.labels import NO_LABEL
from .._runtime.kernel import Array

# Two groups differ by this much: in total variation past chance, or in a rank correlation.
_APART = 0.8
# A cluster is pure if this share of its cells has one value.
_PURE = 0.9
# That says nothing if this share of the other cells has the value too,
_COMMON = 0.6
# or if its log likelihood ratio is under this: a small cluster may be pure by chance.
_SURPRISE = 8.0
# A column that explains this share of the clusters' differences is an annotation of their types.
_EXPLAINED = 0.5
# A number is counted in this many quantiles.
_BINS = 100


class Cause(NamedTuple):
    """What accounts for a cluster or a split: a column of groups, a number, or a set of genes."""

    name: str
    kind: Literal["group", "number", "genes"]


def cause_names(causes: Sequence[Cause]) -> str:
    """List the names, each once."""
    return ", ".join(dict.fromkeys(cause.name for cause in causes))


class Column(NamedTuple):
    """A value of each cell, as codes. Its methods take rows of its `cross_table`."""

    name: str
    codes: Array
    is_numeric: bool = False
    is_sample: bool = False  # It is known to be no annotation of types.

    @classmethod
    def of_numbers(cls, name: str, values: Array) -> Self:
        """Bin a number by its quantiles."""
        known = np.isfinite(values)
        codes = np.full(len(values), NO_LABEL, np.int16)
        if known.any():
            edges = np.unique(np.quantile(values[known], np.arange(1, _BINS) / _BINS))
            codes[known] = np.searchsorted(edges, values[known])
        return cls(name, codes, is_numeric=True)

    @property
    def cause(self) -> Cause:
        """What it is, as a finding."""
        return Cause(self.name, "number" if self.is_numeric else "group")

    def separates(self, first: Array, second: Array, own_genes: bool | None) -> bool:
        """Test whether it tells two groups apart."""
        if not (first.any() and second.any()):
            return False
        if self.is_numeric:
            # True types differ in depth too, so a number explains no pair with genes of its own.
            return not own_genes and abs(_rank_correlation(first, second)) > _APART

        # Two random samples of these sizes would differ by this much.
        pooled = (first + second) / (first + second).sum()
        variances = pooled * (1 - pooled) * (1 / first.sum() + 1 / second.sum())
        by_chance = np.sqrt(variances / (2 * np.pi)).sum()
        excess = _total_variation(first, second) - by_chance
        return bool(by_chance < 0.5 and excess > _APART * (1 - by_chance))

    def accounts_for(self, cluster: Array, *, nearest: Array, rest: Array) -> bool:
        """Test whether a cluster follows these groups, given the nearest and all other cells."""
        if not (cluster.any() and rest.any()):
            return False
        # Its counterpart in another batch need not be the nearest cluster, so purity is enough.
        if is_one_batch(cluster, rest):
            return True

        # A value that most cells have, such as "singlet", says nothing of one cluster among them.
        is_pure = cluster.max() >= _PURE * cluster.sum()
        is_unusual = _total_variation(cluster, rest) > _APART / 2 or (is_pure and self.is_sample)
        return is_unusual and self.separates(cluster, nearest, own_genes=None)

    def unusual_against(self, cluster: int, table: Array, others: Array) -> int | None:
        """If a cluster is unusual in this number, find the first of `others` that it is apart from.

        Damaged cells of several types are nearest to each other, so the nearest is not enough.
        """
        total = table.sum(axis=0)
        own = table[cluster]
        if not (own.any() and (total - own).any()):
            return None
        against_rest = _rank_correlation(own, total - own)
        if abs(against_rest) <= _APART / 2:
            return None

        for other in others:
            if (
                table[other].any()
                and np.sign(against_rest) * _rank_correlation(own, table[other]) > _APART
            ):
                # Of the two, the one that is further from all cells follows the number.
                extremes = np.abs(
                    [_rank_correlation(table[row], total) for row in (cluster, other)]
                )
                return int(other) if extremes[0] >= extremes[1] - 1e-9 else None
        return None

    def is_annotation(self, table: Array, profiles: Array) -> bool:
        """Test whether its values follow the clusters' mean profiles. A sample holds many types."""
        if self.is_numeric or self.is_sample or not table.any():
            return False
        sizes = table.sum(axis=1)
        centred = profiles - sizes @ profiles / sizes.sum()
        value_sizes = np.maximum(table.sum(axis=0), 1)

        between_values = np.sum(table * (centred @ centred.T @ table) / value_sizes)
        between_clusters = sizes @ np.square(centred).sum(axis=1)
        return bool(between_values > _EXPLAINED * between_clusters)


def is_one_batch(cluster: Array, rest: Array) -> bool:
    """Test whether nearly all of a cluster has one value, which many other cells lack."""
    if not (cluster.any() and rest.any()):
        return False
    share = cluster.max() / cluster.sum()
    share_elsewhere = (rest[cluster.argmax()] + 1) / (rest.sum() + 1)
    surprise = cluster.max() * np.log(share / share_elsewhere)
    return bool(share >= _PURE and share_elsewhere < _COMMON and surprise > _SURPRISE)


def _total_variation(first: Array, second: Array) -> float:
    return float(np.abs(first / first.sum() - second / second.sum()).sum() / 2)


def _rank_correlation(first: Array, second: Array) -> float:
    """Compute how much more often a cell of the first group is above the second than below."""
    below_less_above = 2 * np.cumsum(second) - second - second.sum()
    return float(first @ below_less_above / first.sum() / second.sum())
