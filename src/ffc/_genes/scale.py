"""The genes on one scale: counts, however they are stored, become log1p at a common total."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .matrix import Matrix, Rows, stack_in_order
from .sparse import take_columns
from .values import LINEAR, Values

_T = TypeVar("_T")

# A cell has few distinct values, so most logarithms are found among so many recent ones.
_REMEMBERED = 256


class Genes(NamedTuple):
    """A matrix, and the scale that its blocks are put on as they are read."""

    matrix: Matrix
    scale: Scale
    # Masks of the genes.
    mitochondrial: Array
    ignored: Array
    sets: Mapping[str, Array]

    @property
    def n_genes(self) -> int:
        """The number of columns."""
        return self.matrix.n_features

    @property
    def are_logged(self) -> bool:
        """Whether blocks hold logarithms of counts, and not values of another kind."""
        return self.scale.values.is_expression

    def take_cells(self, cells: Array) -> Genes:
        """Keep only some cells."""
        return self._replace(matrix=self.matrix.take_cells(cells))

    def map(
        self, function: Callable[..., _T], cells: Array, *aligned: Array, work: Work, stage: str
    ) -> Iterator[tuple[Array, _T]]:
        """Work as `Matrix.map` does, with a `Block` for the first argument."""
        on_scale = partial(_call_on_scale, self.scale, function)
        return self.matrix.map(on_scale, cells, *aligned, work=work, stage=stage)

    def read(self, cells: Array, work: Work, stage: str, *, genes: Array | None = None) -> Block:
        """Load some cells, with all of their genes or only some, of which none may repeat."""
        blocks = list(self.map(partial(_take_genes, genes), cells, work=work, stage=stage))
        depth = np.empty(len(cells))
        for positions, block in blocks:
            depth[positions] = block.depth
        values = stack_in_order([(positions, block.values) for positions, block in blocks], work)
        return Block(values, depth)


def _call_on_scale(scale: Scale, function: Callable[..., _T], stored: Rows, *aligned: Array) -> _T:
    return function(scale.apply(stored), *aligned)


def _take_genes(genes: Array | None, block: Block) -> Block:
    return block if genes is None else block._replace(values=take_columns(block.values, genes))


class Block(NamedTuple):
    """Some cells on the common scale, in float32."""

    values: sp.csr_matrix
    # Each cell's molecules or, where those cannot be recovered, the genes that it has.
    depth: Array


@dataclass(frozen=True)
class Scale:
    """How stored values become comparable. Those that are no expression stay as they are."""

    values: Values
    total: float = 1.0  # Each cell is scaled to this before log1p.
    totalled: Array | None = None  # A mask of the genes that the total is over, unless it is all.

    def apply(self, stored: Rows) -> Block:
        """Convert a block of `Matrix.map`, which is used up."""
        block = _as_float_csr(stored)
        depth = np.zeros(block.shape[0])
        if not self.values.is_expression:
            return Block(block, depth)

        indptr = block.indptr.astype(np.int64)
        data = block.data
        if data.min(initial=0) < 0:  # Looking is quicker than writing.
            np.maximum(data, 0, out=data)
        if self.values.log_unit != LINEAR:
            data *= np.float32(self.values.log_unit)
            _apply_log(data, undo=True)
        if self.values.has_molecules:
            _to_molecules(indptr, data)

        _sum_rows(indptr, data, depth)
        totals = depth
        if self.totalled is not None:
            totals = np.zeros(len(depth))
            _sum_rows(indptr, data * self.totalled[block.indices], totals)
        if not (self.values.kind == "counts" or self.values.has_molecules):
            depth = np.zeros(len(depth))
            _sum_rows(indptr, (data > 0).astype(np.float32), depth)

        factors = self.total / np.where(totals > 0, totals, np.inf)
        _multiply_rows(indptr, data, factors.astype(np.float32))
        _apply_log(data, undo=False)
        return Block(block, depth)


def common_scale(values: Values, sample: sp.csr_matrix, matrix: Matrix | None, work: Work) -> Scale:
    """Scale cells to the number of genes that a typical one has, rounded to a power of two.

    Their total would be far higher in deep read counts, where the step from 0 would then swamp all
    else. The whole `matrix` is read only if another sample might be rounded the other way.
    """
    n_genes = _genes_per_cell(sample)
    n_genes = n_genes[n_genes > 0]
    if not (values.is_expression and len(n_genes)):
        return Scale(values)

    # The median's rank in a sample lies within four standard errors of a half.
    margin = min(2 / np.sqrt(len(n_genes)), 0.5)
    low, high = np.rint(np.log2(np.quantile(n_genes, [0.5 - margin, 0.5 + margin])))
    if low != high and matrix is not None and sample.shape[0] < matrix.n_cells:
        n_genes = count_genes(matrix, work)
        n_genes = n_genes[n_genes > 0]
    return Scale(values, total=2.0 ** round(np.log2(np.median(n_genes))))


def count_genes(matrix: Matrix, work: Work) -> Array:
    """Count the genes that each cell has."""
    cells = np.arange(matrix.n_cells)
    n_genes = np.empty(matrix.n_cells, np.int64)
    for positions, counts in matrix.map(_genes_per_cell, cells, work=work, stage="counting genes"):
        n_genes[positions] = counts
    return n_genes


def _genes_per_cell(block: Rows) -> Array:
    return np.asarray((block > 0).sum(axis=1)).ravel()


def _as_float_csr(stored: Rows) -> sp.csr_matrix:
    if not isinstance(stored, np.ndarray):
        stored.data = stored.data.astype(np.float32, copy=False)
        return stored

    dense = np.ascontiguousarray(stored, np.float32)
    n_stored = np.count_nonzero(dense)
    indptr = np.zeros(len(dense) + 1, np.int64)
    indices = np.empty(n_stored, np.int32)
    data = np.empty(n_stored, np.float32)
    _compress(dense, indptr, indices, data)
    return sp.csr_matrix((data, indices, indptr), dense.shape)


def undo_logs_in_place(data: Array) -> None:
    """Turn the values of a `Block` back into rates."""
    _apply_log(data, undo=True)


def _apply_log(data: Array, *, undo: bool) -> None:
    # The table starts out right, since 0 gives 0 either way.
    keys = np.zeros(_REMEMBERED, np.uint32)
    answers = np.zeros(_REMEMBERED, np.float32)
    _log_in_place(data, data.view(np.uint32), undo, keys, answers)


@kernel
def _compress(dense: Array, indptr: Array, indices: Array, data: Array) -> None:
    """Fill the arrays of a CSR matrix, several times faster than scipy does."""
    count = 0
    for row in range(dense.shape[0]):
        for column in range(dense.shape[1]):
            if dense[row, column] != 0:
                indices[count] = column
                data[count] = dense[row, column]
                count += 1
        indptr[row + 1] = count


@kernel
def _log_in_place(data: Array, bits: Array, undo: bool, keys: Array, answers: Array) -> None:
    """Apply log1p, or undo it. `keys` and `answers` are a hash table of recent values' `bits`."""
    for entry in range(len(data)):
        key = bits[entry]
        hashed = np.uint32(key * np.uint32(2654435761))  # Knuth's multiplicative hash
        slot = hashed >> np.uint32(24)
        if keys[slot] != key:
            keys[slot] = key
            value = data[entry]
            # The cap keeps a wrongly declared logarithm finite.
            answers[slot] = np.expm1(min(value, np.float32(60))) if undo else np.log1p(value)
        data[entry] = answers[slot]


@kernel
def _to_molecules(indptr: Array, data: Array) -> None:
    """Divide each row by its smallest value. What was whole becomes exactly so again."""
    for row in range(len(indptr) - 1):
        values = data[indptr[row] : indptr[row + 1]]
        smallest = np.float32(np.inf)
        for value in values:
            if 0 < value < smallest:
                smallest = value

        for entry in range(len(values)):
            count = values[entry] / smallest
            whole = np.rint(count)
            values[entry] = whole if abs(count - whole) < np.float32(1e-4) * count else count


@kernel
def _sum_rows(indptr: Array, data: Array, totals: Array) -> None:
    """Add values in fours first, so that each step need not wait for the one before."""
    for row in range(len(totals)):
        values = data[indptr[row] : indptr[row + 1]]
        n_in_fours = len(values) // 4 * 4
        total = 0.0
        for entry in range(0, n_in_fours, 4):
            first_two = np.float64(values[entry]) + values[entry + 1]
            last_two = np.float64(values[entry + 2]) + values[entry + 3]
            total += first_two + last_two
        for value in values[n_in_fours:]:
            total += value
        totals[row] = total


@kernel
def _multiply_rows(indptr: Array, data: Array, factors: Array) -> None:
    for row, factor in enumerate(factors):
        values = data[indptr[row] : indptr[row + 1]]
        for entry in range(len(values)):
            values[entry] *= factor
