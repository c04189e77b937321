"""The cells that lead in each gene, and how surprising their counts are.

A surprise is minus the logarithm of the chance of so high a count, in the common cluster that has
most of the gene. So another lineage's markers, as in a doublet, surprise nobody.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .contrast import COMMON
from .scale import Block, Genes, undo_logs_in_place
from .sparse import buffers
from .sums import Sums

# Only so many cells count in each gene, so the search does not grow with the cells.
_LEADING = 60
# A lower surprise is no sign of anything.
_LEAST = 2.0
# Surprises are rounded to multiples of this. Their sums are then exact, in any order of the genes.
_STEP = 1 / 64


class Leaders(NamedTuple):
    """Each gene's leading cells, which are numbered by their place in `order`."""

    cells: Array  # Genes x `_LEADING`
    surprises: Array  # The same, with 0 where there is no cell.
    order: Array
    n_seen: int  # The genes that any cell has.

    @property
    def n_cells(self) -> int:
        """The number of all cells."""
        return len(self.order)


class _Entries(NamedTuple):
    """Some counts of a block that may be among the leading ones."""

    rows: Array
    genes: Array
    surprises: Array


def leading_cells(genes: Genes, rates: Array, order: Array, n_seen: int, work: Work) -> Leaders:
    """Read all genes once, given their `highest_rates` and the graph's `content_order`."""
    n_cells = len(order)
    places = np.empty(n_cells, np.int32)
    places[order] = np.arange(n_cells)

    # Each gene's leaders, the most surprising first.
    surprises = np.full((genes.n_genes, _LEADING), _LEAST, np.float32)
    surprises[genes.ignored] = np.inf
    cells = np.full((genes.n_genes, _LEADING), -1, np.int32)

    # Blocks may see a bar that is out of date. It only rises, so they then pass on too much.
    bar = surprises[:, -1].copy()
    find = partial(_find_entries, rates, genes.scale.total, bar)
    stage = "looking for rare types"
    for positions, entries in genes.map(find, np.arange(n_cells), work=work, stage=stage):
        _insert(entries, places[positions], surprises, cells, bar)

    # Whatever a gene's distribution, only one cell in n can be its first, and two its second.
    capped = np.minimum(surprises, np.log(n_cells / np.arange(1, _LEADING + 1)))

    # A cell that leads in ten times as many genes as most does so ten times as easily.
    n_led = np.bincount(cells[cells >= 0], minlength=n_cells)
    ease = np.maximum(n_led / max(np.median(n_led), 1), 1)
    final = np.rint((capped - np.log(ease)[cells]) / _STEP) * _STEP

    final[(final < _LEAST) | (cells < 0)] = 0
    return Leaders(np.maximum(cells, 0), final, order.astype(np.intp), n_seen)


def highest_rates(sums: Sums) -> Array:
    """Find each gene's highest mean in any common cluster, before logarithms."""
    highest = np.full(sums.genes.shape[2], 1 / sums.sizes.sum())
    for cluster in np.flatnonzero(sums.sizes >= min(COMMON, sums.sizes.max())):
        # Among the cells that have a gene, its logarithms are taken to be normal.
        logs, squares, n_expressing = sums.genes[cluster]
        mean = logs / np.maximum(n_expressing, 1)
        variance = squares / np.maximum(n_expressing, 1) - np.square(mean)
        rates = np.expm1(mean + variance / 2) * n_expressing / sums.sizes[cluster]
        np.maximum(highest, rates, out=highest)
    return highest.astype(np.float32)


def _find_entries(rates: Array, total: float, bar: Array, block: Block) -> _Entries:
    room = block.values.nnz
    found = _Entries(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32))
    undo_logs_in_place(block.values.data)
    depths = (block.depth / total).astype(np.float32)
    count = _surprising(*buffers(block.values), depths, rates, np.log1p(1 / rates), bar, found)
    return _Entries(*(column[:count].copy() for column in found))


@kernel
def _surprising(
    indptr: Array,
    indices: Array,
    data: Array,
    depths: Array,
    rates: Array,
    usual_costs: Array,
    bar: Array,
    found: _Entries,
) -> int:
    """List the entries that reach their gene's bar. `depths` are relative to the common total.

    In a geometric tail, each molecule costs `log(1 + 1 / m)` where m are expected.
    """
    count = 0
    for row, depth in enumerate(depths):
        if not depth > 0:
            continue
        # An upper bound on the cost spares most entries their logarithm.
        slack = max(-np.log(depth), np.float32(0)) + np.float32(1e-3)
        for entry in range(indptr[row], indptr[row + 1]):
            gene = indices[entry]
            molecules = data[entry] * depth
            if molecules * (usual_costs[gene] + slack) < bar[gene]:
                continue
            surprise = np.float32(molecules * np.log1p(1 / (rates[gene] * depth)))
            if surprise >= bar[gene]:
                found.rows[count] = row
                found.genes[count] = gene
                found.surprises[count] = surprise
                count += 1
    return count


@kernel
def _insert(entries: _Entries, places: Array, surprises: Array, cells: Array, bar: Array) -> None:
    """Insert entries among their genes' leaders. Of two that tie, the earlier cell leads."""
    for entry, gene in enumerate(entries.genes):
        cell = places[entries.rows[entry]]
        surprise = entries.surprises[entry]

        rank = _LEADING
        while rank > 0 and (surprise, -cell) > (surprises[gene, rank - 1], -cells[gene, rank - 1]):
            rank -= 1
            if rank + 1 < _LEADING:
                surprises[gene, rank + 1] = surprises[gene, rank]
                cells[gene, rank + 1] = cells[gene, rank]
        if rank < _LEADING:
            surprises[gene, rank] = surprise
            cells[gene, rank] = cell
            bar[gene] = surprises[gene, _LEADING - 1]
