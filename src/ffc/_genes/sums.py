"""Sums of each gene over groups of cells, from one pass. All markers follow from those."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._graph.labels import n_groups, sort_by_group
from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .scale import Block, Genes
from .sparse import buffers, take_columns

# A table of clusters by genes takes about 50 bytes an entry, with what is derived from it.
_MOST_ENTRIES = 250_000_000
# The distances between all clusters take about 24 bytes a pair.
_MOST_CLUSTERS = 20_000

_STAGE = "reading the genes"


class Moments(NamedTuple):
    """One group's values, gene by gene."""

    size: float
    mean: Array
    variance: Array
    expressed: Array  # The share of cells above 0.

    @classmethod
    def from_sums(cls, size: float, sums: Array) -> Moments:
        """Describe a group, given its 3 x genes sums."""
        mean, mean_square, expressed = sums / max(size, 1)
        variance = np.maximum(mean_square - np.square(mean), 0)
        return cls(size, mean, variance, expressed)

    @classmethod
    def of(cls, values: sp.csr_matrix) -> Moments:
        """Describe a few cells that are in memory."""
        data = values.data.astype(np.float64)
        terms = (data, np.square(data), data > 0)
        sums = [np.bincount(values.indices, term, values.shape[1]) for term in terms]
        return cls.from_sums(values.shape[0], np.array(sums))

    def take(self, genes: Array) -> Moments:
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
    def union(cls, tallies: Sequence[Tally]) -> Tally:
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
        for part in partials:
            self._listed.append(part)
            self._n_listed += len(part.genes)
        if self._table is not None or self._n_listed > self.n_genes:
            self._use_table()

    def table(self) -> Array:
        """Return 3 x genes."""
        table = np.zeros((3, self.n_genes)) if self._table is None else self._table
        for part in self._listed:
            _add_partial(part.genes, part.sums, table)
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
    def of(cls, tallies: Sequence[Tally]) -> Sums:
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


class GroupSums(NamedTuple):
    """What one block adds to one group."""

    group: int
    size: int
    partial: Partial


class CellQuality(NamedTuple):
    """Two measures of each cell, with NaN for a cell that was not read."""

    depth: Array
    mitochondrial: Array


def sum_genes(genes: Genes, groups: Array, work: Work, count: int | None = None) -> list[Tally]:
    """Sum the cells that have a group, into `count` groups if that is given."""
    tallies = new_tallies(genes, count or n_groups(groups))
    cells = cells_by_group(groups)
    for _, sums in genes.map(sum_block, cells, groups[cells], work=work, stage=_STAGE):
        add_block(tallies, sums)
    return tallies


def sum_genes_with_quality(
    genes: Genes, groups: Array, work: Work, count: int
) -> tuple[list[Tally], CellQuality]:
    """Also measure each cell, in the same pass."""
    tallies = new_tallies(genes, count)
    quality = CellQuality(np.full(len(groups), np.nan), np.full(len(groups), np.nan))
    cells = cells_by_group(groups)

    measure = partial(_sum_and_measure, np.flatnonzero(genes.mitochondrial))
    for positions, (sums, measured) in genes.map(
        measure, cells, groups[cells], work=work, stage=_STAGE
    ):
        add_block(tallies, sums)
        quality.depth[cells[positions]] = measured.depth
        quality.mitochondrial[cells[positions]] = measured.mitochondrial
    return tallies, quality


def new_tallies(genes: Genes, count: int) -> list[Tally]:
    """Start some empty groups."""
    return [Tally(genes.n_genes) for _ in range(count)]


def cells_by_group(groups: Array) -> Array:
    """List the cells that have a group, so that those of one block belong to few groups."""
    cells = np.flatnonzero(groups >= 0)
    _, by_group = sort_by_group(groups[cells].astype(np.uint32))
    return cells[by_group]


def sum_block(block: Block, groups: Array) -> list[GroupSums]:
    """Sum the rows of each group that occurs in a block."""
    csr = buffers(block.values)
    n_genes = block.values.shape[1]
    # A gene's three sums share a cache line.
    scratch = np.zeros((n_genes, 3))
    found = Partial(np.empty(n_genes, np.uint32), np.empty((n_genes, 3)))

    bounds, rows = sort_by_group(groups.astype(np.uint32))
    results = []
    for group in np.flatnonzero(np.diff(bounds)).tolist():
        own_rows = rows[bounds[group] : bounds[group + 1]]
        count = _sum_rows(*csr, own_rows, scratch, found.genes, found.sums)
        own = Partial(found.genes[:count].copy(), found.sums[:count].copy())
        results.append(GroupSums(group, len(own_rows), own))
    return results


def add_block(tallies: list[Tally], block_sums: list[GroupSums]) -> None:
    """Add what `sum_block` found."""
    for group, size, sums in block_sums:
        tallies[group].size += size
        tallies[group].add([sums])


def _sum_and_measure(
    mitochondrial: Array, block: Block, groups: Array
) -> tuple[list[GroupSums], CellQuality]:
    totals = np.zeros(len(groups))
    if len(mitochondrial):
        values = take_columns(block.values, mitochondrial).astype(np.float64)
        with np.errstate(over="ignore"):  # Only logarithms are asked for their total.
            totals = values.expm1() @ np.ones(len(mitochondrial))
    return sum_block(block, groups), CellQuality(block.depth, totals)


@kernel
def _sum_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    scratch: Array,
    found_genes: Array,
    found_sums: Array,
) -> int:
    """Sum some rows, list and count the genes that they have, and leave `scratch` zero again."""
    for row in rows:
        for entry in range(indptr[row], indptr[row + 1]):
            gene = indices[entry]
            value = np.float64(data[entry])
            scratch[gene, 0] += value
            scratch[gene, 1] += value * value
            scratch[gene, 2] += value > 0

    count = np.uint64(0)
    for gene in range(len(scratch)):
        # Every gene is written, but only one with values is kept. That needs no branch.
        has_values = scratch[gene, 1] > 0
        found_genes[count] = gene
        for moment in range(3):
            found_sums[count, moment] = scratch[gene, moment]
            scratch[gene, moment] = 0
        count += np.uint64(has_values)
    return int(count)
