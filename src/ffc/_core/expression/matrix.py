"""The one reader of expression: some rows and columns of any matrix, in blocks, on threads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from ..runtime.dask_pool import in_order
from ..runtime.work import Work
from .storage import InDask, Rows, Storage, open_storage, pick_rows

_T = TypeVar("_T")

# A sample is this many runs of so many cells. Runs spare a file or a Dask array most of its chunks.
_SAMPLED_RUNS = 16
_RUN_LENGTH = 32
# A block that is to be made dense holds up to this many values.
_DENSE_BLOCK = 5_000_000


class BadMatrixError(ValueError):
    """A matrix holds what no tool can use."""


@dataclass(frozen=True)
class Matrix:
    """Cells x features, as they are stored. A cell whose row is -1 is read as all zero."""

    storage: Storage
    name: str  # For messages.
    rows: Array | None = None  # Each cell's stored row, or `None` if all are in order.
    columns: Array | None = None  # Likewise for the features.

    @classmethod
    def of(cls, stored: Any, name: str = "X") -> Self:
        """Wrap a dense, sparse, backed or Dask matrix."""
        return cls(open_storage(stored), name)

    @property
    def n_cells(self) -> int:
        """The number of rows."""
        return self.storage.shape[0] if self.rows is None else len(self.rows)

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return self.storage.shape[1] if self.columns is None else len(self.columns)

    def take_cells(self, cells: Array) -> Self:
        """Keep only some cells."""
        return replace(self, rows=self._stored_rows(cells))

    def take_features(self, features: Array) -> Self:
        """Keep only some features, in that order."""
        if np.array_equal(features, np.arange(self.n_features)):
            return self
        return replace(self, columns=features if self.columns is None else self.columns[features])

    def map(
        self,
        function: Callable[..., _T],
        cells: Array,
        *aligned: Array,
        work: Work,
        stage: str,
        dense_width: int = 1,
    ) -> Iterator[tuple[Array, _T]]:
        """Call `function(block, *aligned)` on blocks of `cells`, and their parts of `aligned`.

        Yield each block's positions in `cells`, and its result. The blocks and their order depend
        on no thread. They are smaller if `function` makes `dense_width` values of each cell.
        """
        rows = self._stored_rows(cells)
        most_rows = _DENSE_BLOCK // max(dense_width, 1) + 1
        blocks = self.storage.blocks(np.maximum(rows, 0), most_rows=most_rows)
        call = _Checked(function, self.name, self.columns, finite=True)

        results = self._call_on_blocks(self.storage.read, call, rows, aligned, blocks, work)
        for number, (positions, result) in enumerate(zip(blocks, results, strict=True), start=1):
            work.report(stage, number / len(blocks))
            yield positions, result

    def load(self, cells: Array, work: Work) -> Array:
        """Read some cells into a dense array."""
        blocks = self.map(
            to_dense, cells, work=work, stage="reading the genes", dense_width=self.n_features
        )
        return stack_in_order(list(blocks))

    def sampled_cells(self) -> Array:
        """Choose the cells by which the values are judged, whatever their storage."""
        if self.n_cells <= _SAMPLED_RUNS * _RUN_LENGTH:
            return np.arange(self.n_cells)
        starts = np.linspace(0, self.n_cells - _RUN_LENGTH, _SAMPLED_RUNS).astype(np.intp)
        return (starts[:, None] + np.arange(_RUN_LENGTH)).ravel()

    def sample(self, work: Work) -> sp.csr_matrix:
        """Read `sampled_cells` in float64, with any NaN that they hold."""
        rows = self._stored_rows(self.sampled_cells())
        blocks = self.storage.peeked_blocks(np.maximum(rows, 0))
        call = _Checked(_to_sample, self.name, self.columns, finite=False)

        results = self._call_on_blocks(self.storage.peek, call, rows, (), blocks, work)
        return stack_in_order(list(zip(blocks, results, strict=True)))

    def _call_on_blocks(
        self,
        read: Callable[[Array], Rows],
        call: "_Checked",
        rows: Array,
        aligned: tuple[Array, ...],
        blocks: list[Array],
        work: Work,
    ) -> Iterator[Any]:
        """Yield each block's result. For a row of -1, row 0 is read, and `call` makes it zero."""
        aligned = (rows >= 0, *aligned)
        rows = np.maximum(rows, 0)
        if work.client is not None and isinstance(self.storage, InDask):
            yield from _on_cluster(self.storage, call, rows, aligned, blocks, work)
            return

        def compute(positions: Array) -> Any:
            return call(read(rows[positions]), *(values[positions] for values in aligned))

        # Only so many results wait in memory at a time.
        n_at_once = 2 * work.n_jobs
        for start in range(0, len(blocks), n_at_once):
            yield from work.map(compute, blocks[start : start + n_at_once])

    def _stored_rows(self, cells: Array) -> Array:
        return cells if self.rows is None else self.rows[cells]


def to_dense(block: Rows) -> Array:
    """Make a block dense, with floats for values."""
    dense = block if isinstance(block, np.ndarray) else block.toarray()
    return dense.astype(np.result_type(dense.dtype, np.float32), copy=False)


def stack_in_order(blocks: list[tuple[Array, Any]]) -> Any:
    """Stack the rows that `Matrix.map` yielded, in the order of its cells."""
    parts = [part for _, part in blocks]
    stacked = parts[0]
    if len(parts) > 1:
        stacked = sp.vstack(parts, "csr") if sp.issparse(stacked) else np.concatenate(parts)

    positions = np.concatenate([positions for positions, _ in blocks])
    if (np.diff(positions) > 0).all():
        return stacked
    return stacked[np.argsort(positions)]


def _on_cluster(
    storage: InDask,
    call: Callable[..., _T],
    rows: Array,
    aligned: tuple[Array, ...],
    blocks: list[Array],
    work: Work,
) -> Iterator[_T]:
    from dask import delayed

    def plan(positions: Array) -> Any:
        block_rows = rows[positions]
        block = delayed(pick_rows)(storage.span(block_rows), block_rows - block_rows[0])
        return delayed(call)(block, *(values[positions] for values in aligned))

    return in_order(map(plan, blocks), work)


@dataclass(frozen=True, eq=False)
class _Checked:
    """Checks a block, which is our own copy, and passes its chosen columns to a function."""

    function: Callable[..., Any]
    name: str
    columns: Array | None
    finite: bool

    def __call__(self, block: Rows, is_stored: Array, *aligned: Array) -> Any:
        if block.dtype.kind not in "biuf":
            raise self._error(f"holds values of the type {block.dtype}, and no numbers")
        if not isinstance(block, np.ndarray):
            # Kernels check no bounds.
            if block.nnz and (block.indices.min() < 0 or block.indices.max() >= block.shape[1]):
                raise self._error("is corrupt: its indices are out of range")
            block.sum_duplicates()

        if self.columns is not None:
            block = block[:, self.columns]
        if not is_stored.all():
            block = sp.diags(is_stored, dtype=np.float32) @ block
        values = block if isinstance(block, np.ndarray) else block.data
        if self.finite and values.dtype.kind == "f" and not np.isfinite(values).all():
            raise self._error("has NaN or infinite values")
        return self.function(block, *aligned)

    def _error(self, fault: str) -> BadMatrixError:
        return BadMatrixError(
            f"The matrix {self.name} {fault}. Mend it, or name another with layer= or use_raw=."
        )


def _to_sample(block: Rows) -> sp.csr_matrix:
    sample = sp.csr_matrix(block.astype(np.float64))
    sample.eliminate_zeros()
    return sample
