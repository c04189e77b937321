"""Expression matrices read in chunks, and what was done to them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._core.runtime.compiling import Array
from .embeddings import as_points, in_memory
from .handle import Handle

_CHUNK_VALUES = 5_000_000
_SAMPLE = 300
_MOST_OF_A_FLAG = 2  # Whole numbers up to this are flags or genotypes, not counts.


class Scaling(NamedTuple):
    """`clip((x - mean) / std)`, as sc.pp.scale applies it."""

    mean: Array
    std: Array
    low: float = -np.inf
    high: float = np.inf

    def apply(self, values: Array) -> Array:
        """Scale values."""
        return np.clip((values - self.mean) / self.std, self.low, self.high)

    def undo(self, values: Array) -> Array:
        """Unscale values. Clipped ones stay short of what they were."""
        return values * self.std + self.mean


class Expression:
    """Some rows and columns of a dense, sparse, backed or Dask matrix, never loaded whole."""

    def __init__(self, matrix: Any, var: pd.DataFrame, columns: Array, n_rows: int | None = None) -> None:
        self._matrix, self._columns, self.var = matrix, columns, var.iloc[columns]
        self.n_rows = matrix.shape[0] if n_rows is None else n_rows

    def chunks(self) -> Iterator[Array]:
        """Yield dense blocks of rows."""
        dense_width = len(self._columns) if sp.issparse(self._matrix) else self._matrix.shape[1]
        step = max(_CHUNK_VALUES // max(dense_width, 1), 1)
        for start in range(0, self.n_rows, step):
            yield self._rows(slice(start, min(start + step, self.n_rows)))

    @cached_property
    def sampled_rows(self) -> Array:
        """A few rows, spread evenly."""
        return np.unique(np.linspace(0, self.n_rows - 1, _SAMPLE).astype(int))

    @cached_property
    def sample(self) -> Array:
        """The values of `sampled_rows`."""
        return self._rows(self.sampled_rows)

    @cached_property
    def moments(self) -> tuple[Array, Array, float]:
        """Each gene's mean and standard deviation, and the largest value of all."""
        sums, squares, largest = np.zeros(len(self._columns)), np.zeros(len(self._columns)), -np.inf
        for chunk in self.chunks():
            sums += chunk.sum(axis=0)
            squares += np.einsum("ij,ij->j", chunk, chunk)
            largest = max(largest, float(chunk.max()))
        variance = np.maximum(squares - sums**2 / self.n_rows, 0) / max(self.n_rows - 1, 1)
        return sums / self.n_rows, np.sqrt(variance), largest

    def recorded_scaling(self) -> Scaling | None:
        """Return the scaling that `var` records, if the values bear it out. Clipping is left to `clipped`."""
        if not {"mean", "std"} <= set(self.var):
            return None
        mean, std = (self.var[name].to_numpy(np.float64) for name in ("mean", "std"))
        std = np.where(std > 0, std, 1)
        if self.sample.min() < 0:
            return Scaling(mean, std)
        # Either zero_center=False, or the columns outlived a return to unscaled values.
        spread = self.sample.std(axis=0)
        scaled = np.abs(spread - 1).sum() < np.abs(spread - std).sum()
        return Scaling(np.zeros_like(mean), std) if scaled else None

    def clipped(self, scaling: Scaling) -> Scaling:
        """Add the clipping. scanpy does not record `max_value`, but a round maximum gives it away."""
        largest = self.moments[2]
        if abs(largest - round(largest, 2)) > 1e-6 or largest <= 0:
            return scaling
        return scaling._replace(low=-largest if self.sample.min() >= -largest else -np.inf, high=largest)

    def _rows(self, rows: Array | slice) -> Array:
        block = in_memory(self._matrix[rows])
        block = block[:, self._columns].toarray() if sp.issparse(block) else np.asarray(block)[:, self._columns]
        return block.astype(np.float64)


def value_kind(values: Array) -> str:
    """Guess what a sample of unscaled expression values is."""
    if values.min() < -0.01:
        return "centred values"
    present = values[values > 0.01]
    if len(present) and np.mean(np.abs(present - np.round(present)) < 1e-3) > 0.95:
        return "raw counts"
    return "unlogged values" if values.max() > 50 else "log-scale values"


def read_values(handle: Handle, name: str) -> Array | pd.Categorical:
    """Read a column of `obs` or a gene, as numbers or as labels. A gene comes from `raw` if that has it."""
    target = handle.target
    for source in () if name in target.obs or handle.modalities else (target.raw, target):
        if source is not None and name in source.var_names:
            column = in_memory(source.X[:, [source.var_names.get_indexer_for([name])[0]]])
            return as_points(column, repr(name), finite=False).ravel()
    for mod, part in handle.modalities.items():
        if name not in target.obs and name in part.var_names:
            inner = Handle(handle.data, mod)
            return np.append(read_values(inner, name), np.nan)[inner.positions()]
    try:
        column = handle.column(name)
    except KeyError:
        raise KeyError(f"{name!r} is neither a gene nor a column of {handle.spelling}.obs.") from None
    return column.to_numpy(np.float64, na_value=np.nan) if column.dtype.kind in "iuf" else handle.labels(name)


def counts_cautions(points: Array, name: str) -> list[str]:
    """Warn of values that look like counts, in which distances mostly measure sequencing depth."""
    sample = points[:: len(points) // _SAMPLE + 1]
    if value_kind(sample) != "raw counts" or sample.max() <= _MOST_OF_A_FLAG:
        return []
    return [
        f"{name!r} looks like raw counts, whose clusters follow depth more than type. "
        "Normalise, take logs and run a PCA first."
    ]
