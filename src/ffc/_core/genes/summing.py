"""The pass over the genes that sums them by group of cells."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..expression.genes import Genes
from ..expression.scale import Block
from ..expression.sparse import buffers, take_columns
from ..graph.labels import n_groups, sort_by_group
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work
from .sums import Partial, Tally

_STAGE = "reading the genes"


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
