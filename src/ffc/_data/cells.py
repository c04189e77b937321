"""The droplets that a command left out. They stay in its output, and later steps skip them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._graph.graph import checked_csr
from .._graph.labels import NO_LABEL, expand, expand_graph, one_hot
from .._runtime.kernel import Array
from .graph import FoundGraph
from .handle import Handle, Snapshot, take_or_missing
from .keys import LEFT_OUT_KEY


def left_out(handle: Handle) -> Array:
    """Mark them. Version 0.4 wrote no column for that, but gave them NaN in its PCA."""
    target = handle.target
    is_left_out = np.zeros(target.n_obs, bool)
    if LEFT_OUT_KEY in target.obs:
        return handle.column(LEFT_OUT_KEY).isin([True]).to_numpy()

    points = target.obsm.get("X_pca")
    is_our_pca = "format_version" in target.uns.get("pca", ()) and isinstance(points, np.ndarray)
    if is_our_pca and points.dtype.kind == "f" and np.isnan(points[:, :1]).any():
        is_left_out |= np.isnan(points).all(axis=1)
    return is_left_out


def kept_cells(handle: Handle, graph: FoundGraph | None = None) -> Array | None:
    """List the other cells, or give `None` if those are all. A `graph` may link a droplet again."""
    is_left_out = left_out(handle)
    if is_left_out.any() and graph is not None:
        is_left_out = is_left_out & (checked_csr(graph.matrix).getnnz(axis=1) == 0)
    return np.flatnonzero(~is_left_out) if is_left_out.any() else None


class KeptCells:
    """A copy of some cells for a tool to work on, whose results then go back to all cells."""

    def __init__(self, whole: Handle, cells: Array) -> None:
        if whole.modalities:
            raise ValueError("To leave out cells of a MuData, name the modality with mod=.")
        self.handle = Handle(whole.target[cells]).copy()
        self._before = Snapshot(self.handle.data)
        self._cells = cells

    def write_to(self, whole: Handle) -> None:
        """Write all that has changed in the copy."""
        cells = self._cells
        positions = expand(np.arange(len(cells)), cells, whole.target.n_obs, NO_LABEL)
        placing = one_hot(positions, len(cells))

        converters = {
            "obs": lambda name, column: _expand_column(name, column, positions),
            "obsm": lambda _, matrix: _expand_rows(matrix, positions, placing),
            "obsp": lambda _, graph: expand_graph(graph, cells, len(positions)),
        }
        entries: dict[str, dict[str, Any]] = {}
        stale: dict[str, list[str]] = {}
        for slot, names in self._before.changes(self.handle.data).items():
            present = getattr(self.handle.data, slot)
            convert = converters.get(slot, lambda _, value: value)
            entries[slot] = {
                name: convert(name, present[name]) for name in names if name in present
            }
            stale[slot] = [name for name in names if name not in present]
        entries.setdefault("obs", {})[LEFT_OUT_KEY] = positions < 0
        whole.write(stale=stale, **entries)


def _expand_column(name: str, column: pd.Series, positions: Array) -> Any:
    """Keep the plain type of counts and flags, as `restrict_to` does."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biu":
        return take_or_missing(column, positions)
    elsewhere = -1 if name.endswith("_order") else 0
    return np.where(positions >= 0, column.to_numpy()[positions], elsewhere).astype(column.dtype)


def _expand_rows(matrix: Any, positions: Array, placing: sp.csr_matrix) -> Any:
    if sp.issparse(matrix):
        return sp.csr_matrix(placing @ matrix)

    expanded = np.asarray(matrix)[positions]
    if expanded.dtype.kind == "f":
        expanded[positions < 0] = np.nan
    else:  # A mark: the result's checksum, and the cell's group in it.
        expanded[positions < 0, 1:] = NO_LABEL
    return expanded
