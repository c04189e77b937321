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
# A key holds this less its cell, so that of two that tie, the earlier cell has the greater key.
_LAST_CELL = 2**31 - 1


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

    # Each gene has a heap of its leaders, with the least on top. An entry must reach that bar.
    bar = np.where(genes.ignored, np.inf, _LEAST).astype(np.float32)
    heaps = np.repeat(_keys(bar, np.int32(-1))[:, None], _LEADING, axis=1)

    # Blocks that run at once see the same bar. So a few cells go first, and raise it for the rest.
    find = partial(_find_entries, rates, genes.scale.total, bar)
    for span in np.split(np.arange(n_cells), [n_cells // 64, n_cells // 8]):
        blocks = genes.map(find, span, places[span], work=work, stage="looking for rare types")
        for _, (entry_genes, keys) in blocks:
            _insert(entry_genes, keys, heaps)
            bar[:], _ = _from_keys(heaps[:, 0])
    surprises, cells = _from_keys(np.sort(heaps, axis=1)[:, ::-1])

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


def _keys(surprises: Array, cells: Array | np.int32) -> Array:
    """Pack entries into integers that rise with the surprise, so that one comparison ranks them."""
    bits = surprises.view(np.int32).astype(np.int64)  # Those of a positive float rise with it.
    return (bits << 32) + (_LAST_CELL - cells.astype(np.int64))


def _from_keys(keys: Array) -> tuple[Array, Array]:
    surprises = (keys >> 32).astype(np.int32).view(np.float32)
    return surprises, (_LAST_CELL - keys % 2**32).astype(np.int32)


def _find_entries(
    rates: Array, total: float, bar: Array, block: Block, cells: Array
) -> tuple[Array, Array]:
    """Return the genes and the keys of the entries that reach the bar."""
    room = block.values.nnz
    found = _Entries(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32))
    undo_logs_in_place(block.values.data)
    depths = (block.depth / total).astype(np.float32)
    count = _surprising(*buffers(block.values), depths, rates, np.log1p(1 / rates), bar, found)
    return found.genes[:count].copy(), _keys(found.surprises[:count], cells[found.rows[:count]])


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

    In a geometric tail, each molecule costs `log(1 + 1 / m)` where m are expected. At the depth d,
    that exceeds the usual cost by no more than `-log(d) + rate * max(d - 1, 0)`, and not at all if
    d is over 1. That *slack*, with a thousandth for rounding, spares most entries their logarithm.
    """
    count = 0
    for row, depth in enumerate(depths):
        if not depth > 0:
            continue
        least_slack = np.float32(1e-3) - np.log(depth)
        most_slack = max(least_slack, np.float32(1e-3))
        excess = max(depth - np.float32(1), np.float32(0))
        for entry in range(indptr[row], indptr[row + 1]):
            gene = indices[entry]
            molecules = data[entry] * depth
            slack = min(least_slack + rates[gene] * excess, most_slack)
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
def _insert(genes: Array, keys: Array, heaps: Array) -> None:
    """Put each key in place of the least of its gene's heap, if it is greater."""
    for entry, gene in enumerate(genes):
        key = keys[entry]
        heap = heaps[gene]
        if key <= heap[0]:
            continue

        place = 0
        child = 1
        while child < _LEADING:
            child += heap[min(child + 1, _LEADING - 1)] < heap[child]
            if heap[child] >= key:
                break
            heap[place] = heap[child]
            place = child
            child = 2 * child + 1
        heap[place] = key
