"""Read rows from wherever a matrix is kept: in memory, in a file, or in a Dask array."""

import threading
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from .spill import Spill

# Some rows of a matrix, dense or sparse as they are stored.
Rows: TypeAlias = "Array | sp.csr_matrix"

# About this many stored values are read at a time.
_BLOCK = 2_000_000
# A file that is stored by columns is turned round in bands of this many.
_BAND = 20_000_000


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
