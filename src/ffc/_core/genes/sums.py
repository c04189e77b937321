"""Sums of each gene over groups of cells. All markers follow from those."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.compiling import Array, kernel

# A table of clusters by genes takes about 50 bytes an entry, with what is derived from it.
_MOST_ENTRIES = 250_000_000
# The distances between all clusters take about 24 bytes a pair.
_MOST_CLUSTERS = 20_000


class Moments(NamedTuple):
    """One group's values, gene by gene."""

    size: float
    mean: Array
    variance: Array
    expressed: Array  # The share of cells above 0.

    @classmethod
    def from_sums(cls, size: float, sums: Array) -> "Moments":
        """Describe a group, given its 3 x genes sums."""
        mean, mean_square, expressed = sums / max(size, 1)
        variance = np.maximum(mean_square - np.square(mean), 0)
        return cls(size, mean, variance, expressed)

    def take(self, genes: Array) -> "Moments":
        """Keep only some genes."""
        return Moments(self.size, self.mean[genes], self.variance[genes], self.expressed[genes])


class Partial(NamedTuple):
    """The sums of a few cells, for the genes that they have."""

    genes: Array
    sums: Array  # Those genes x 3


class Tally:
    """One group's size, and for each gene the sum, the sum of squares and the cells above 0.

    A small group lacks most genes. So its partial sums are only listed, until a table is smaller.
    """

    def __init__(self, n_genes: int) -> None:
        self.size = 0
        self.n_genes = n_genes
        self._table: Array | None = None
        self._listed: list[Partial] = []
        self._n_listed = 0

    @classmethod
    def union(cls, tallies: Sequence["Tally"]) -> "Tally":
        """Add up some groups, which stay as they are."""
        total = cls(tallies[0].n_genes)
        for tally in tallies:
            total.size += tally.size
            if tally._table is None:
                total.add(tally._listed)
            else:
                total._use_table()
                total._table += tally._table
        return total

    def add(self, partials: Iterable[Partial]) -> None:
        """Add the sums of more cells."""
        for partial in partials:
            self._listed.append(partial)
            self._n_listed += len(partial.genes)
        if self._table is not None or self._n_listed > self.n_genes:
            self._use_table()

    def table(self) -> Array:
        """Return 3 x genes."""
        table = np.zeros((3, self.n_genes)) if self._table is None else self._table
        for partial in self._listed:
            _add_partial(partial.genes, partial.sums, table)
        return table

    def moments(self) -> Moments:
        """Describe the group."""
        return Moments.from_sums(self.size, self.table())

    def _use_table(self) -> None:
        self._table = self.table()
        self._listed = []
        self._n_listed = 0


class Sums(NamedTuple):
    """The tallies of several groups, in one table."""

    sizes: Array
    genes: Array  # Groups x 3 x genes

    @classmethod
    def of(cls, tallies: Sequence[Tally]) -> "Sums":
        """Copy some tallies."""
        check_table_size(len(tallies), tallies[0].n_genes)
        genes = np.empty((len(tallies), 3, tallies[0].n_genes))
        for group, tally in enumerate(tallies):
            genes[group] = tally.table()
        return cls(np.array([tally.size for tally in tallies]), genes)

    def moments(self, group: int) -> Moments:
        """Describe one group."""
        return Moments.from_sums(self.sizes[group], self.genes[group])

    def means(self) -> Array:
        """Return groups x genes."""
        return self.genes[:, 0] / np.maximum(self.sizes, 1)[:, None]


def check_table_size(n_clusters: int, n_genes: int) -> None:
    """Refuse tables of clusters that would take all memory."""
    if n_clusters > _MOST_CLUSTERS:
        raise ValueError(
            f"{n_clusters:,} clusters are past the limit of {_MOST_CLUSTERS:,} that can be "
            "compared. Take fewer with ffc.tl.cut."
        )
    if n_clusters * n_genes > _MOST_ENTRIES:
        raise ValueError(
            f"{n_clusters:,} clusters times {n_genes:,} features is past the limit of "
            f"{_MOST_ENTRIES:,}. Take fewer clusters with ffc.tl.cut, or drop rare features "
            "with sc.pp.filter_genes."
        )


@kernel
def _add_partial(genes: Array, sums: Array, table: Array) -> None:
    for row, gene in enumerate(genes):
        for moment in range(3):
            table[moment, gene] += sums[row, moment]
