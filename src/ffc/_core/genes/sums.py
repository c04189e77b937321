"""One pass over the genes gives sums for each group of cells. All that is said of markers follows from those."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..graph.labels import members, n_groups
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work
from .values import Block, Genes


class Moments(NamedTuple):
    """One group's values, gene by gene."""

    size: float
    mean: Array
    variance: Array
    expressed: Array  # The share of cells above 0.


class Sums(NamedTuple):
    """For each group: its cells, and for each gene the sum, the sum of squares and the cells above 0."""

    sizes: Array
    genes: Array  # Groups x 3 x genes

    def moments(self, group: int) -> Moments:
        """Describe one group."""
        return moments(self.sizes[group], self.genes[group])

    def means(self) -> Array:
        """Return groups x genes."""
        return self.genes[:, 0] / np.maximum(self.sizes, 1)[:, None]

    def take(self, groups: Any) -> "Sums":
        """Copy some groups."""
        return Sums(self.sizes[groups].copy(), self.genes[groups].copy())


def moments(size: float, sums: Array) -> Moments:
    """Describe a group, given its 3 x genes sums."""
    mean, squares, expressed = sums / max(size, 1)
    return Moments(size, mean, np.maximum(squares - np.square(mean), 0), expressed)


def sum_genes(genes: Genes, groups: Array, work: Work, count: int | None = None) -> tuple[Sums, Array]:
    """Sum the cells that have a group. Also return two rows: each cell's depth, and its mitochondrial share."""
    count, rows = count or n_groups(groups), np.flatnonzero(groups >= 0)
    rows = rows[members(groups[rows].astype(np.uint32))[1]]  # So that a block holds few groups.
    sums = Sums(np.bincount(groups[rows], minlength=count), np.zeros((count, 3, genes.matrix.shape[1])))
    cells, function = np.full((2, len(groups)), np.nan), partial(_sum_block, genes.mitochondrial)
    for places, (present, part, own) in genes.map(function, rows, work, "reading the genes", groups[rows]):
        for group, values in zip(present, part, strict=True):
            sums.genes[group] += values.T
        cells[:, rows[places]] = own
    return sums, cells


def _sum_block(mitochondrial: Array, block: Block, groups: Array) -> tuple[Array, Array, Array]:
    (present, places), values = np.unique(groups, return_inverse=True), block.values
    sums, mito = np.zeros((len(present), values.shape[1], 3)), np.zeros(len(groups))
    indices = values.indices.astype(np.uint32)
    _add(values.indptr.astype(np.int64), indices, values.data, places, mitochondrial, sums, mito)
    return present, sums, np.stack([block.depth, mito])


@kernel
def _add(indptr: Array, indices: Array, data: Array, groups: Array, marked: Array, sums: Array, totals: Array) -> None:
    """Add each row to its group. `totals` gets its `marked` genes with the logarithm undone."""
    for row, group in enumerate(groups):
        for entry in range(indptr[row], indptr[row + 1]):
            gene, value = indices[entry], np.float64(data[entry])
            sums[group, gene, 0] += value
            sums[group, gene, 1] += value * value
            sums[group, gene, 2] += value > 0
            if marked[gene]:
                totals[row] += np.expm1(value)
