"""Expression matrices read in chunks, and what was done to them."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._core.graph.labels import evenly_spaced
from ..._core.runtime.compiling import Array
from .arrays import as_points, in_memory
from .graph import scalar

_CHUNK_VALUES = 5_000_000
_SAMPLE = 300  # Cells by which the kind of values is judged.
NEARLY_ZERO = 0.01  # Undoing a scaling leaves zeros this far off.
_MOSTLY_WHOLE = 0.95  # Of the values that are not 0, in counts.
_MOST_LOGGED = 50  # No logarithm of expression is larger.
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


class Source(NamedTuple):
    """One matrix of an object, with its genes."""

    matrix: Any
    var: pd.DataFrame
    log_unit: (
        float | None
    )  # The natural logarithm of the base that sc.pp.log1p recorded, if it did.


def source_of(target: Any, layer: str | None = None, *, raw: bool = False) -> Source | None:
    """Return `X`, a layer or `raw`, or `None` if the object lacks it."""
    record = target.uns.get("log1p")
    unit = (
        float(np.log(scalar(record.get("base")) or np.e)) if isinstance(record, Mapping) else None
    )
    if raw:
        return (
            None
            if getattr(target, "raw", None) is None
            else Source(target.raw.X, in_memory(target.raw.var), unit)
        )
    if layer is not None and layer not in target.layers:
        raise KeyError(f"The query has no layer {layer!r}. Its layers are {list(target.layers)}.")
    try:
        matrix = target.layers[layer] if layer is not None else target.X if target.n_vars else None
    except KeyError:  # A backed file without X
        return None
    return None if matrix is None else Source(matrix, _table(target), unit)


def _table(target: Any) -> pd.DataFrame:
    """Read `var`. From `read_lazy`, one without columns would lose its rows."""
    return (
        in_memory(target.var) if len(target.var.columns) else pd.DataFrame(index=target.var_names)
    )


class Expression:
    """Some rows and columns of a dense, sparse, backed or Dask matrix, never loaded whole."""

    def __init__(
        self, matrix: Any, var: pd.DataFrame, columns: Array, rows: Array | None = None
    ) -> None:
        self._matrix, self._all, self._columns, self.var = matrix, var, columns, var.iloc[columns]
        self.rows = np.arange(matrix.shape[0]) if rows is None else rows
        self.n_rows = len(self.rows)

    def thinned(self, count: int) -> "Expression":
        """Keep up to `count` rows, evenly."""
        return self.of(evenly_spaced(self.rows, count))

    def of(self, rows: Array) -> "Expression":
        """Take the same columns of other rows, which rise."""
        return Expression(self._matrix, self._all, self._columns, rows)

    def load(self) -> Array:
        """Read all of it, in float32."""
        return np.concatenate([chunk.astype(np.float32) for chunk in self.chunks()])

    def chunks(self) -> Iterator[Array]:
        """Yield dense blocks of rows."""
        dense_width = len(self._columns) if sp.issparse(self._matrix) else self._matrix.shape[1]
        step = max(_CHUNK_VALUES // max(dense_width, 1), 1)
        for start in range(0, self.n_rows, step):
            yield self._read(self.rows[start : start + step])

    @cached_property
    def sampled_rows(self) -> Array:
        """A few rows, spread evenly."""
        return evenly_spaced(self.rows, _SAMPLE)

    @cached_property
    def sample(self) -> Array:
        """The values of `sampled_rows`."""
        return self._read(self.sampled_rows)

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
        # The columns may describe a layer, or have outlived a return to unscaled values.
        middle, spread = self.sample.mean(axis=0), self.sample.std(axis=0)
        if self.sample.min() < 0:
            as_scaled = np.abs(middle) + np.abs(spread - 1)
            as_before = np.abs(middle - mean) / std + np.abs(spread / std - 1)
            return Scaling(mean, std) if as_scaled.sum() < as_before.sum() else None
        # zero_center=False
        scaled = np.abs(spread - 1).sum() < np.abs(spread - std).sum()
        return Scaling(np.zeros_like(mean), std) if scaled else None

    def clipped(self, scaling: Scaling) -> Scaling:
        """Add the clipping. scanpy does not record `max_value`, but a round maximum gives it away."""
        largest = self.moments[2]
        if abs(largest - round(largest, 2)) > 1e-6 or largest <= 0:
            return scaling
        return scaling._replace(
            low=-largest if self.sample.min() >= -largest else -np.inf, high=largest
        )

    def _read(self, rows: Array) -> Array:
        unbroken = rows[-1] - rows[0] == len(rows) - 1
        block = in_memory(
            self._matrix[slice(int(rows[0]), int(rows[-1]) + 1) if unbroken else rows]
        )
        block = (
            block[:, self._columns].toarray()
            if sp.issparse(block)
            else np.asarray(block)[:, self._columns]
        )
        return block.astype(np.float64)


def value_kind(values: Array) -> str:
    """Guess what a sample of unscaled expression values is."""
    if values.min() < -NEARLY_ZERO:
        return "centred values"
    present = values[values > NEARLY_ZERO]
    if len(present) and np.mean(np.abs(present - np.round(present)) < 1e-3) > _MOSTLY_WHOLE:
        return "raw counts"
    return "unlogged values" if values.max() > _MOST_LOGGED else "log-scale values"


def counts_cautions(points: Any, name: str) -> list[str]:
    """Warn of values that look like counts, in which distances mostly measure sequencing depth."""
    sample = as_points(points[:: points.shape[0] // _SAMPLE + 1], name)
    if value_kind(sample) != "raw counts" or sample.max() <= _MOST_OF_A_FLAG:
        return []
    return [
        f"{name!r} looks like raw counts, whose clusters follow depth more than type. "
        "Normalise, take logs and run a PCA, and name that as use_rep."
    ]
