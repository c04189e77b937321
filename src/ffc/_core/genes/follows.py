"""Whether a column of the cells accounts for a cluster or a split. docs/markers.md gives the reasons."""

from typing import NamedTuple, Self

import numpy as np

from ..graph.labels import NO_LABEL, n_groups
from ..runtime.compiling import Array

_APART = 0.8  # Two groups differ by this much: in total variation past chance, or in a number's rank correlation.
_PURE, _COMMON = 0.9, 0.6  # A cluster is nearly all of one value, which under this share of the other cells has.
_SURPRISE = 8.0  # Nats. With less, a small cluster may be pure by chance.
_EXPLAINED = 0.5  # A column that explains this share of the clusters' differences names their types.
_BINS = 100  # Quantiles that a number is counted in.


class Column(NamedTuple):
    """A value of each cell, as codes."""

    name: str
    codes: Array
    ordered: bool = False
    trusted: bool = False  # It is known to be no labelling of types.

    @classmethod
    def of_numbers(cls, name: str, values: Array) -> Self:
        """Bin a number by its quantiles."""
        known, codes = np.isfinite(values), np.full(len(values), NO_LABEL, np.int16)
        if known.any():
            edges = np.unique(np.quantile(values[known], np.arange(1, _BINS) / _BINS))
            codes[known] = np.searchsorted(edges, values[known])
        return cls(name, codes, ordered=True)

    def table(self, groups: Array, count: int) -> Array:
        """Count the cells of each group by their value."""
        known, width = (groups >= 0) & (self.codes >= 0), max(n_groups(self.codes), 1)
        pairs = groups[known].astype(np.int64) * width + self.codes[known]
        return np.bincount(pairs, minlength=count * width).reshape(count, width)

    def parts(self, first: Array, second: Array, own_genes: bool | None) -> bool:
        """Test whether it tells two rows of a `table` apart. A number does not, between types with own genes."""
        if not (first.any() and second.any()):
            return False
        if self.ordered:
            return not own_genes and _rank_correlation(first, second) > _APART
        pooled = (first + second) / (first + second).sum()
        chance = np.sqrt(pooled * (1 - pooled) * (1 / first.sum() + 1 / second.sum()) / (2 * np.pi)).sum()
        return bool(chance < 0.5 and _variation(first, second) - chance > _APART * (1 - chance))

    def marks(self, own: Array, nearest: Array, rest: Array, own_genes: bool | None) -> bool:
        """Test whether it accounts for a cluster, given the rows of that, its nearest and all other cells."""
        if not (own.any() and rest.any()):
            return False
        apart = self.parts(own, nearest, own_genes)
        if self.ordered:  # Of two clusters that a number parts, the one that is unusual among all cells follows it.
            return apart and _rank_correlation(own, rest) > (_APART / 2 if own_genes is False else _APART)
        share, elsewhere = own.max() / own.sum(), (rest[own.argmax()] + 1) / (rest.sum() + 1)
        if share < _PURE:
            return apart and _variation(own, rest) > _APART / 2
        # Its twin in another batch need not be the nearest cluster.
        return apart or bool(elsewhere < _COMMON and own.max() * np.log(share / elsewhere) > _SURPRISE)

    def names_types(self, table: Array, profiles: Array) -> bool:
        """Test for an annotation, whose values follow the clusters' mean profiles. A sample holds many types."""
        if self.ordered or self.trusted or not table.any():
            return False
        sizes = table.sum(axis=1)
        centred = profiles - sizes @ profiles / sizes.sum()
        between = np.sum(table * (centred @ centred.T @ table) / np.maximum(table.sum(axis=0), 1))
        return bool(between > _EXPLAINED * (sizes @ np.square(centred).sum(axis=1)))


def _variation(first: Array, second: Array) -> float:
    return float(np.abs(first / first.sum() - second / second.sum()).sum() / 2)


def _rank_correlation(first: Array, second: Array) -> float:
    """Compute how much more often a cell of one group has the higher value than a cell of the other."""
    above = 2 * np.cumsum(second) - second - second.sum()
    return float(abs(first @ above) / first.sum() / second.sum())
