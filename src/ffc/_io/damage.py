"""Notice the damage that a library would read as zeros, or as a vast array."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array
from .._runtime.messages import warn

# gzip packs up to about a thousand bytes into one. A small dataset is not worth checking.
_MOST_PACKED = 2000
_SMALL_BYTES = 2**20
# A sparse matrix may repeat an entry, but hardly so often,
_RUN = 64
# and it may store zeros, but hardly so many in a row.
_STORED_ZEROS = 512
_METADATA = ("zarr.json", ".zarray", ".zattrs")


def require_stored(dataset: object) -> None:
    """Refuse a dataset that claims more than its bytes could hold, before memory is taken."""
    if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual:
        return
    if dataset.nbytes > _MOST_PACKED * dataset.id.get_storage_size() + _SMALL_BYTES:
        raise OSError(f"{dataset.name} claims {dataset.size:,} values, which it does not hold")


def check_sparse(matrix: Any, path: Path) -> None:
    """Refuse a sparse matrix whose indices are impossible, and warn of a stretch of zeros."""
    if not sp.issparse(matrix) or matrix.format not in ("csr", "csc"):
        return
    matrix.check_format(full_check=True)
    for start in _blank_runs(matrix.indices, _RUN):
        first_row, last_row = np.searchsorted(matrix.indptr, [start, start + _RUN - 1], "right")
        if last_row - first_row < _RUN // 2:  # Rows of one entry may all have the first column.
            raise ValueError("a stretch of its indices is zeros")
    if len(_blank_runs(matrix.data, _STORED_ZEROS)):
        warn(f"{path} may be damaged: its sparse matrix stores a long stretch of zeros.")


def _blank_runs(values: Array, length: int) -> Array:
    runs = values[: len(values) // length * length].reshape(-1, length)
    return length * np.flatnonzero(~runs.any(axis=1))


def check_chunks(store: Path) -> None:
    """Look for the chunks that a zarr store lacks. zarr leaves out those that are all zeros."""
    for path in [*store.rglob(".zarray"), *store.rglob("zarr.json")]:
        array = json.loads(path.read_bytes())
        if not array.get("shape"):
            continue
        chunk = array.get("chunks") or array["chunk_grid"]["configuration"]["chunk_shape"]
        lengths = zip(array["shape"], chunk, strict=True)
        n_wanted = math.prod(-(-length // max(step, 1)) for length, step in lengths)
        files = (file for file in path.parent.rglob("*") if file.name not in _METADATA)
        if sum(file.is_file() for file in files) >= n_wanted:
            continue

        name = path.parent.relative_to(store).as_posix()
        is_sparse_part = path.parent.name in ("data", "indices", "indptr", "_index")
        if is_sparse_part and array["shape"][0] > _RUN:
            raise ValueError(f"a chunk of {name} is missing")
        if path.parent.name == "X" or path.parent.parent.name == "layers":
            warn(f"{store} may be damaged: a chunk of {name} is missing, and is read as zeros.")
