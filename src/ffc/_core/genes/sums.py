"""One pass over the genes gives sums for each group of cells. All markers follow from those."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..expression.genes import Genes
from ..expression.scale import Block
from ..graph.labels import n_groups, sort_by_group
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work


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


class Sums(NamedTuple):
    """Each group's size, and for each gene the sum, the sum of squares and the cells above 0."""

    sizes: Array
    genes: Array  # Groups x 3 x genes

    def moments(self, group: int) -> Moments:
        """Describe one group."""
        return Moments.from_sums(self.sizes[group], self.genes[group])

    def means(self) -> Array:
        """Return groups x genes."""
        return self.genes[:, 0] / np.maximum(self.sizes, 1)[:, None]

    def take(self, groups: Any) -> "Sums":
        """Copy some groups."""
        return Sums(self.sizes[groups].copy(), self.genes[groups].copy())


class CellQuality(NamedTuple):
    """Two measures of each cell, with NaN for a cell that was not read."""

    depth: Array
    mitochondrial: Array


def sum_genes(
    genes: Genes, groups: Array, work: Work, count: int | None = None
) -> tuple[Sums, CellQuality]:
    """Sum the cells that have a group, into `count` groups if that is given."""
    count = count or n_groups(groups)
    cells = np.flatnonzero(groups >= 0)
    # Sorted by group, the cells of one block belong to few groups.
    _, by_group = sort_by_group(groups[cells].astype(np.uint32))
    cells = cells[by_group]

    sums = Sums(
        sizes=np.bincount(groups[cells], minlength=count),
        genes=np.zeros((count, 3, genes.n_genes)),
    )
    quality = CellQuality(np.full(len(groups), np.nan), np.full(len(groups), np.nan))
    sum_block = partial(_sum_block, genes.mitochondrial)
    blocks = genes.map(sum_block, cells, groups[cells], work=work, stage="reading the genes")
    for positions, block in blocks:
        for group, block_sums in zip(block.groups, block.sums, strict=True):
            sums.genes[group] += block_sums.T
        quality.depth[cells[positions]] = block.depth
        quality.mitochondrial[cells[positions]] = block.mitochondrial
    return sums, quality


class _BlockSums(NamedTuple):
    groups: Array  # Those that occur in the block.
    sums: Array  # Groups x genes x 3, so that a gene's three sums share a cache line.
    depth: Array
    mitochondrial: Array


def _sum_block(is_mitochondrial: Array, block: Block, groups: Array) -> _BlockSums:
    present, local_groups = np.unique(groups, return_inverse=True)
    values = block.values
    sums = np.zeros((len(present), values.shape[1], 3))
    mitochondrial = np.zeros(len(groups))
    _add_rows(
        values.indptr.astype(np.int64),
        values.indices.astype(np.uint32),
        values.data,
        local_groups,
        is_mitochondrial,
        sums,
        mitochondrial,
    )
    return _BlockSums(present, sums, block.depth, mitochondrial)


@kernel
def _add_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    groups: Array,
    is_mitochondrial: Array,
    sums: Array,
    mitochondrial: Array,
) -> None:
    """Add each row to its group, and total its mitochondrial genes with the logarithm undone."""
    for row, group in enumerate(groups):
        for entry in range(indptr[row], indptr[row + 1]):
            gene = indices[entry]
            value = np.float64(data[entry])
            sums[group, gene, 0] += value
            sums[group, gene, 1] += value * value
            sums[group, gene, 2] += value > 0
            if is_mitochondrial[gene]:
                mitochondrial[row] += np.expm1(value)
