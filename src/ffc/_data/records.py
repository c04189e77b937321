"""Our entries in `uns`, and the mark on each cell that ties it to one of them.

A result has a checksum, which its record stores as `stamp`. Each cell's mark in `obsm` repeats it,
so that cells from another result are noticed after `anndata.concat`.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._graph.labels import NO_CELLS
from .._runtime.kernel import Array
from .._version import __version__
from .embedding import in_memory
from .graph import scalar
from .handle import Handle
from .inputs import Choice
from .keys import COLUMNS, CORRECTED_KEY, MATRICES, UMAP_KEY, entry

FORMAT_VERSION = 5

# The tools whose record is not `uns[key]` of some labels.
_BESIDE_LABELS = ("validate", "transfer", "tree", "explain", "reference", "pca", "integrate")
_SCANPY_RECORDS = ("neighbors", "pca", "umap", "tsne", "log1p", "hvg", "draw_graph", "spatial")


def new_record(
    tool: str, params: Mapping[str, Any], used: Choice | bool | None = None, **more: Any
) -> dict[str, Any]:
    """Make an entry for `uns`. `used` is the embedding, or `False` for the graph alone."""
    params = dict(params)
    if isinstance(used, Choice):
        params["use_rep"] = used.name
        details = {"n_dims": used.n_dims, "metric": used.metric, "forced": used.forced}
        more["embedding"] = _without_none(details)
    elif used is not None:
        params["use_rep"] = used
    return {
        "params": _without_none(params),
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "tool": tool,
        **more,
    }


def _without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out each `None`, which older anndata cannot store."""
    return {name: value for name, value in values.items() if value is not None}


def as_texts(values: Iterable[str]) -> Array:
    """Make an array of text that h5ad and zarr can store."""
    return np.array(list(values), dtype=object)


def is_record(value: Any) -> bool:
    """Test for an entry of ours."""
    return isinstance(value, Mapping) and "format_version" in value and "params" in value


def read_record(handle: Handle, name: str) -> Mapping[str, Any]:
    """Return our entry `uns[name]`, or an empty one. Refuse one from a later release."""
    record = handle.target.uns.get(name)
    if not is_record(record):
        return {}
    version = int(scalar(record["format_version"]))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"uns[{name!r}] has format version {version}, from a later release. Upgrade scanpy-ffc."
        )
    return in_memory(record)


def tool_of(record: Mapping[str, Any]) -> str | None:
    """Name the tool that wrote a record. Format 1 did not say."""
    return scalar(record.get("tool"))


def posterior_record(handle: Handle, key: str) -> Mapping[str, Any]:
    """Return the record that the posterior of `key` belongs to."""
    return read_record(handle, entry(key, "validation")) or read_record(handle, key)


def checksum_of(*arrays: Any, names: Iterable[str] = ()) -> int:
    """Reduce a result to a number that fits an int32, and that another is unlikely to share."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return zlib.crc32("/".join(names).encode(), total) >> 1


def new_marks(checksum: int, groups: Array) -> Array:
    """Make the entry for `obsm` that says which result and which group each cell was in."""
    return np.column_stack([np.full(len(groups), checksum), groups]).astype(np.int32)


def read_marks(handle: Handle, name: str, record: Mapping[str, Any]) -> Array | None:
    """Return each cell's group from `obsm[name]`, if every cell was part of this result."""
    if name not in handle.target.obsm or "stamp" not in record:
        return None
    marks = np.asarray(in_memory(handle.target.obsm[name]))
    if marks.shape[1:] != (2,) or not (marks[:, 0] == scalar(record["stamp"])).all():
        return None
    return marks[:, 1].astype(np.int64)


def current_labels(groups: Array, labels: pd.Categorical, n_groups: int) -> Array | None:
    """Find the label that each recorded group has now: maybe `NO_LABEL`, or `NO_CELLS` if empty.

    Return `None` if the edits were more than renames and merges: if the cells of one group differ
    now, or cells that were in none have a label.
    """
    # The cells that were in no group have -1, and so land in a last, spare entry.
    current = np.full(n_groups + 1, NO_CELLS, np.int64)
    current[groups] = labels.codes
    if current[-1] >= 0 or (current[groups] != labels.codes).any():
        return None
    return current[:n_groups]


def check_replaceable(handle: Handle, key: str) -> None:
    """Refuse a key for labels under which something else is stored."""
    uns = handle.target.uns
    if key in uns and not _describes_labels(handle, key):
        raise ValueError(f"Results under {key!r} would overwrite uns[{key!r}]. Choose another key.")
    check_own_record(handle, entry(key, "validation"))

    for name in uns:
        is_part = any(key == entry(name, part) for part in COLUMNS)
        if is_part and is_record(uns[name]):
            raise ValueError(
                f"Results under {key!r} would overwrite a part of {name!r}. Choose another key."
            )


def _describes_labels(handle: Handle, key: str) -> bool:
    """Test whether `uns[key]` only says how labels were made, and so goes when they do."""
    record = handle.target.uns[key]
    if is_record(record) and tool_of(record) not in _BESIDE_LABELS:
        return True
    if key in _SCANPY_RECORDS or key not in handle.target.obs:
        return False
    return isinstance(record, Mapping) and set(record) <= {"params", "modularity"}  # Leiden's


def check_own_record(handle: Handle, name: str) -> None:
    """Refuse to write a validation, a tree or markers over anything else."""
    if name not in handle.target.uns:
        return
    record = read_record(handle, name)
    if not record or tool_of(record) not in (None, *_BESIDE_LABELS):
        raise ValueError(
            f"The result would overwrite uns[{name!r}], which is something else. Rename that first."
        )


def owned_entries(handle: Handle, key: str, slot: str) -> set[str]:
    """List the entries of `obs` or `obsm` that earlier calls wrote for this key."""
    usual = {entry(key, part) for part in (COLUMNS if slot == "obs" else MATRICES)}
    owned: set[str] = set()
    for name in (key, entry(key, "validation")):
        record = read_record(handle, name)
        if f"{slot}_keys" in record:
            owned.update(map(str, record[f"{slot}_keys"]))
        elif record:  # Format 1 did not list them.
            owned.update(usual)
            if name == key:
                owned.add(key)
            if "n_reference" in record:
                owned.update([CORRECTED_KEY, UMAP_KEY])

    # anndata.concat drops the records, but keeps the marks. Only our own labels have a trace.
    if not owned and entry(key, "origin") in handle.target.obsm:
        owned.update(usual)
        if entry(key, "order") in handle.target.obs:
            owned.add(key)
    return owned
