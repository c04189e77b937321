"""The one reader of expression: blocks of any matrix, in memory, in a file or in Dask."""

from __future__ import annotations

import pickle
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any, Self, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from .._runtime.dask_pool import in_order
from .._runtime.kernel import Array
from .._runtime.messages import matrix_arguments
from .._runtime.rows import stack_rows
from .._runtime.threads import Work

_T = TypeVar("_T")

# A sample is this many runs of so many cells. Runs spare a file or a Dask array most of its chunks.
_SAMPLED_RUNS = 16
_RUN_LENGTH = 32
# A block that is to be made dense holds up to this many values.
_DENSE_BLOCK = 5_000_000

# Some rows of a matrix, dense or sparse as they are stored.
Rows: TypeAlias = "Array | sp.csr_matrix"

# About this many stored values are read at a time.
_BLOCK = 1_000_000
# A file that is stored by columns is turned round in bands of this many.
_BAND = 20_000_000

# So many bytes of the disk are left free.
_SPARED = 2_000_000_000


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
        return stack_in_order(list(blocks), work)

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
        return stack_in_order(list(zip(blocks, results, strict=True)), work)

    def _call_on_blocks(
        self,
        read: Callable[[Array], Rows],
        call: _Checked,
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


def stack_in_order(blocks: list[tuple[Array, Any]], work: Work) -> Any:
    """Stack the rows that `Matrix.map` yielded, in the order of its cells."""
    stacked = stack_rows([part for _, part in blocks], work)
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
            f"The matrix {self.name} {fault}. Mend it, or name another with {matrix_arguments()}."
        )


def _to_sample(block: Rows) -> sp.csr_matrix:
    sample = sp.csr_matrix(block.astype(np.float64))
    sample.eliminate_zeros()
    return sample


class Storage(ABC):
    """A cells x features matrix, which is never changed and never loaded whole."""

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self.shape: tuple[int, int] = (int(stored.shape[0]), int(stored.shape[1]))

    @abstractmethod
    def read(self, rows: Array) -> Rows:
        """Read the rows of one block."""

    def blocks(self, rows: Array, most_rows: int) -> list[Array]:
        """Group positions in `rows` into blocks that lie together, each with rising rows."""
        order = np.argsort(rows, kind="stable")
        bounds = np.searchsorted(rows[order], self._edges(most_rows))
        return [order[start:stop] for start, stop in pairwise(bounds) if stop > start]

    def peeked_blocks(self, rows: Array) -> list[Array]:
        """Group a few rows for `peek`."""
        return self.blocks(rows, most_rows=len(rows))

    def peek(self, rows: Array) -> Rows:
        """Read a few rows, of a matrix that may not be read again."""
        return self.read(rows)

    def count_empty_rows(self) -> int | None:
        """Count the rows that store nothing, if that is quick."""
        return None

    def _edges(self, most_rows: int) -> Array:
        step = self._rows_per_block(most_rows)
        return np.arange(0, self.shape[0] + step, step)

    def _rows_per_block(self, most_rows: int) -> int:
        values_per_row = max(self._n_stored() / max(self.shape[0], 1), 1)
        return min(int(_BLOCK / values_per_row) + 1, most_rows)

    def _n_stored(self) -> int:
        return self.shape[0] * self.shape[1]


class InMemory(Storage):
    """A numpy array, or a scipy matrix of any format."""

    def __init__(self, stored: Any) -> None:
        super().__init__(stored)
        self._by_rows: Rows | None = None
        self._lock = threading.Lock()

    def blocks(self, rows: Array, most_rows: int) -> list[Array]:
        """Keep the rows in the caller's order, since any row is as near as any other."""
        n_blocks = -(-len(rows) // self._rows_per_block(most_rows))
        return np.array_split(np.arange(len(rows)), n_blocks) if n_blocks else []

    def read(self, rows: Array) -> Rows:
        """Copy some rows. A sparse matrix that is not CSR is first converted, once."""
        with self._lock:
            if self._by_rows is None:
                self._by_rows = as_rows(self.stored)
        return self._by_rows[rows]

    def peek(self, rows: Array) -> Rows:
        """Spare a CSC matrix the conversion."""
        if sp.issparse(self.stored) and self.stored.format == "csc":
            return as_rows(self.stored[rows])
        return self.read(rows)

    def count_empty_rows(self) -> int | None:
        """Count them in a CSR matrix."""
        if sp.issparse(self.stored) and self.stored.format == "csr":
            return int(np.count_nonzero(np.diff(self.stored.indptr) == 0))
        return None

    def _n_stored(self) -> int:
        return self.stored.nnz if sp.issparse(self.stored) else super()._n_stored()


class InFile(Storage):
    """An array of h5py or zarr, or a backed sparse matrix."""

    def read(self, rows: Array) -> Rows:
        """Read the span of some rising rows, which is faster than reading each."""
        return pick_rows(self.stored[int(rows[0]) : int(rows[-1]) + 1], rows - rows[0])

    def _n_stored(self) -> int:
        if hasattr(self.stored, "group"):
            return int(self.stored.group["data"].shape[0])
        return super()._n_stored()


class InFileByColumns(InFile):
    """A backed CSC matrix, of which any row takes reading all.

    So it is read once, in bands of columns. Those are cut into tiles of rows, which are spilled.
    """

    def __init__(self, stored: Any) -> None:
        super().__init__(stored)
        self._tile_height = self._rows_per_block(most_rows=self.shape[0])
        self._tiles: Spill | None = None
        self._lock = threading.Lock()

        indptr = np.asarray(stored.group["indptr"][...])
        cuts = np.searchsorted(indptr, np.arange(_BAND, indptr[-1], _BAND)).tolist()
        self._bands = list(pairwise(sorted({0, *cuts, self.shape[1]})))

    def read(self, rows: Array) -> Rows:
        """Join the tiles that hold the rows of one block."""
        with self._lock:
            if self._tiles is None:
                self._tiles = self._spill_tiles()
        top = int(rows[0]) // self._tile_height * self._tile_height
        tiles = [self._tiles.get((top, band))[rows - top] for band in self._bands]
        return as_rows(sp.hstack(tiles, "csr"))

    def peeked_blocks(self, rows: Array) -> list[Array]:
        """Take all rows at once."""
        return [np.argsort(rows, kind="stable")]

    def peek(self, rows: Array) -> Rows:
        """Read the file once, and spill nothing."""
        bands = [self.stored[:, start:stop][rows] for start, stop in self._bands]
        return as_rows(sp.hstack(bands))

    def _edges(self, most_rows: int) -> Array:
        return np.union1d(super()._edges(most_rows), super()._edges(self._tile_height))

    def _spill_tiles(self) -> Spill:
        tiles = Spill()
        for start, stop in self._bands:
            by_rows = as_rows(self.stored[:, start:stop])
            for top in range(0, self.shape[0], self._tile_height):
                if not tiles.put((top, (start, stop)), by_rows[top : top + self._tile_height]):
                    raise OSError(
                        "A backed matrix that is stored by columns (CSC) needs a temporary copy, "
                        "and there is no room for one. Set TMPDIR, or load the matrix into memory."
                    )
        return tiles


class InDask(Storage):
    """A Dask array, dense or sparse. Each chunk of rows is one block, and is computed once."""

    def __init__(self, stored: Any) -> None:
        super().__init__(stored)
        self._chunk_edges = np.cumsum([0, *stored.chunks[0]])
        self._computed = Spill()

    def span(self, rows: Array) -> Any:
        """Return the span of some rising rows, not yet computed."""
        return self.stored[int(rows[0]) : int(rows[-1]) + 1]

    def read(self, rows: Array) -> Rows:
        """Compute a chunk on this machine, unless that was done before and there was room."""
        chunk = int(np.searchsorted(self._chunk_edges, rows[0], side="right")) - 1
        start, stop = self._chunk_edges[chunk : chunk + 2].tolist()
        block = self._computed.get(chunk)
        if block is None:
            block = as_rows(self.stored[start:stop].compute())
            self._computed.put(chunk, block)
        return block[rows - start]

    def _edges(self, most_rows: int) -> Array:
        return self._chunk_edges


def open_storage(stored: Any) -> Storage:
    """Wrap a matrix of any kind."""
    if sp.issparse(stored) or isinstance(stored, np.ndarray):
        return InMemory(stored)
    if hasattr(stored, "__dask_graph__"):
        return InDask(stored)
    if getattr(stored, "format", None) == "csc" and hasattr(stored, "group"):
        return InFileByColumns(stored)
    return InFile(stored)


def as_rows(matrix: Any) -> Rows:
    """Give a matrix in memory the form in which rows are quick to pick."""
    if not sp.issparse(matrix):
        return np.asarray(matrix)
    return matrix if isinstance(matrix, sp.csr_matrix) else sp.csr_matrix(matrix)


def pick_rows(span: Any, rows: Array) -> Rows:
    """Take some rows of a span that was loaded."""
    return as_rows(span)[rows]


class Spill:
    """Keeps blocks by key while there is room. The file has no name, and goes with this object."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._offsets: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def put(self, key: Hashable, block: Any) -> bool:
        """Store a block, and say whether there was room."""
        content = pickle.dumps(block, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            try:
                if shutil.disk_usage(tempfile.gettempdir()).free < len(content) + _SPARED:
                    return False
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                offset = self._file.seek(0, 2)
                self._file.write(content)
                self._file.flush()
            except OSError:  # Such as a quota, or no folder to write in.
                return False
            self._offsets[key] = offset
        return True

    def get(self, key: Hashable) -> Any:
        """Read a new copy of a block, or return `None` if it was not stored."""
        with self._lock:
            if self._file is None or key not in self._offsets:
                return None
            self._file.seek(self._offsets[key])
            return pickle.load(self._file)
