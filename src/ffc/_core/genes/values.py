"""A cells x genes matrix of any kind, read in blocks and put on one scale."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel
from ..runtime.dask_pool import in_order
from ..runtime.work import Work

Kind: TypeAlias = Literal["counts", "log values", "other values"]
_T = TypeVar("_T")
_BLOCK = 2_000_000  # Stored values that are read at a time.


class Block(NamedTuple):
    """Some cells' values, and their depth: their total over their smallest value, which is one molecule."""

    values: sp.csr_matrix
    depth: Array


class Scale(NamedTuple):
    """How stored values become comparable. Counts and their logarithms come out alike, and others stay as they are."""

    kind: Kind = "other values"
    log_unit: float = 1.0  # The natural logarithm of the base.
    depth: float = 1.0  # Each cell is scaled to this total before log1p.

    def apply(self, stored: Any) -> Block:
        """Convert some rows, dense or sparse, leaving them as they are."""
        stored = (
            stored.tocsr() if sp.issparse(stored) else sp.csr_matrix(np.asarray(stored, np.float32))
        )
        if stored.nnz and not 0 <= stored.indices.min() <= stored.indices.max() < stored.shape[1]:
            raise ValueError("The matrix of genes is corrupt: its indices are out of range.")
        data, depth = stored.data.astype(np.float32), np.zeros(stored.shape[0])
        with np.errstate(all="ignore"):
            if self.kind == "log values":
                data *= np.float32(self.log_unit)
                _logarithms(data, data.view(np.uint32), True, np.zeros((256, 2), np.float32))
            if self.kind != "other values":
                if data.min(initial=0) < 0:
                    raise ValueError(
                        f"The matrix of genes holds negative values among its {self.kind}."
                    )
                _to_depth(
                    stored.indptr.astype(np.int64),
                    data,
                    self.kind == "log values",
                    self.depth,
                    depth,
                )
                _logarithms(data, data.view(np.uint32), False, np.zeros((256, 2), np.float32))
        if not np.isfinite(data).all():
            raise ValueError("The matrix of genes has NaN or infinite values.")
        return Block(sp.csr_matrix((data, stored.indices, stored.indptr), stored.shape), depth)


class Genes(NamedTuple):
    """A dense, sparse, backed or Dask matrix, which is never loaded whole."""

    matrix: Any
    scale: Scale
    mitochondrial: Array  # A mask of the columns.
    rows: Array | None = None  # Each cell's row, unless they are in order.

    def of(self, cells: Array) -> "Genes":
        """Keep only some cells."""
        return self._replace(rows=cells if self.rows is None else self.rows[cells])

    def map(
        self, function: Callable[..., _T], rows: Array, work: Work, stage: str, *aligned: Array
    ) -> Iterator[tuple[Array, _T]]:
        """Call `function(block, *aligned)` on blocks of `rows`, with their parts of the `aligned` arrays.

        Yield each block's places in `rows`, and its result. The blocks and their order depend on no
        thread.
        """
        rows = rows if self.rows is None else self.rows[rows]
        matrix, tasks = self.matrix, self._tasks(rows)

        def compute(places: Array) -> Any:
            return _call(
                function,
                self.scale,
                _read(matrix, rows[places]),
                *(part[places] for part in aligned),
            )

        results: Iterator[_T]
        if work.client is not None and _is_dask(matrix):
            from dask import delayed

            def planned(places: Array) -> Any:
                block = matrix[rows[places[0]] : rows[places[-1]] + 1]
                own = delayed(_rows)(block, rows[places] - rows[places[0]])
                return delayed(_call)(
                    delayed(function), self.scale, own, *(part[places] for part in aligned)
                )

            results = in_order(map(planned, tasks), work)
        else:
            waves = (
                tasks[start : start + 2 * work.n_jobs]
                for start in range(0, len(tasks), 2 * work.n_jobs)
            )
            results = (result for wave in waves for result in work.map(compute, wave))
        for done, (places, result) in enumerate(zip(tasks, results, strict=True), 1):
            work.report(stage, done / len(tasks))
            yield places, result

    def read(self, rows: Array, work: Work, stage: str) -> Block:
        """Load some rows."""
        places, blocks = zip(*self.map(_whole, rows, work, stage), strict=True)
        values, depth = (
            sp.vstack([own.values for own in blocks], "csr"),
            np.concatenate([own.depth for own in blocks]),
        )
        order = np.argsort(np.concatenate(places))
        return (
            Block(values, depth)
            if (np.diff(order) > 0).all()
            else Block(values[order], depth[order])
        )

    def _tasks(self, rows: Array) -> list[Array]:
        """Cut `rows` into blocks: as they come if the matrix is in memory, and otherwise as they are stored."""
        n, width = self.matrix.shape
        if sp.issparse(self.matrix) or isinstance(self.matrix, np.ndarray):
            stored = self.matrix.nnz / n if sp.issparse(self.matrix) else width
            return np.array_split(
                np.arange(len(rows)), min(int(len(rows) * stored / _BLOCK) + 1, len(rows))
            )
        if _is_dask(self.matrix):
            edges = np.cumsum([0, *self.matrix.chunks[0]])
        else:  # A sparse file is taken to be a tenth full.
            edges = np.append(
                np.arange(
                    0, n, _BLOCK * (10 if hasattr(self.matrix, "format") else 1) // width + 1
                ),
                n,
            )
        order = np.argsort(rows, kind="stable")
        return [
            order[start:stop]
            for start, stop in pairwise(np.searchsorted(rows[order], edges))
            if stop > start
        ]


def _is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "__dask_graph__")


def _read(matrix: Any, rows: Array) -> Any:
    if sp.issparse(matrix) or isinstance(matrix, np.ndarray):
        return matrix[rows]
    block = matrix[int(rows[0]) : int(rows[-1]) + 1]
    return _rows(block.compute() if _is_dask(block) else block, rows - rows[0])


def _rows(block: Any, rows: Array) -> Any:
    return (block.tocsr() if sp.issparse(block) else block)[rows]


def _call(function: Callable[..., _T], scale: Any, stored: Any, *aligned: Array) -> _T:
    return function(Scale(*scale).apply(stored), *aligned)


def _whole(block: Block) -> Block:
    return block


@kernel
def _logarithms(data: Array, bits: Array, undo: bool, recent: Array) -> None:
    """Apply log1p, or undo it. A cell has few distinct values, so most are found among 256 `recent` answers."""
    for place, value in enumerate(data):
        slot = np.uint32(bits[place] * np.uint32(2654435761)) >> np.uint32(
            24
        )  # Knuth's multiplicative hash
        if recent[slot, 0] != value:
            recent[slot, 0], recent[slot, 1] = value, np.expm1(value) if undo else np.log1p(value)
        data[place] = recent[slot, 1]


@kernel
def _to_depth(indptr: Array, data: Array, from_logs: bool, target: float, depth: Array) -> None:
    """Scale each row to sum to `target`. Values from logs become whole again if they were, and so equal the counts."""
    for row in range(len(depth)):
        own, least, total = data[indptr[row] : indptr[row + 1]], np.float32(np.inf), 0.0
        for value in own:
            least = min(least, value if value > 0 else np.float32(np.inf))
        for place in range(len(own)):
            count = own[place] / least
            whole = np.rint(count)
            own[place] = (
                whole if from_logs and abs(count - whole) < np.float32(1e-4) * count else count
            )
        for value in own:
            total += value
        depth[row], factor = total, np.float32(target / max(total, 1.0))
        for place in range(len(own)):
            own[place] *= factor
