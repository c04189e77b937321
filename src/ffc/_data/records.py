"""The one kind of stored record: an entry of `uns`, and a mark on each cell that ties it to that.

A record stores a checksum of its result as `stamp`. Each cell's mark in `obsm` repeats it, beside
the group that the cell was in. So cells from another result are noticed after `anndata.concat`, and
groups are found again after the user has renamed, merged or sliced them.
"""

from __future__ import annotations

import zlib
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._graph.labels import NO_CELLS
from .._runtime.kernel import Array
from .._version import __version__
from .handle import Handle, in_memory
from .keys import COLUMNS, MATRICES, entry
from .upgrade import FORMAT_VERSION, is_record, read_record

# The tools whose record is not `uns[key]` of some labels.
_BESIDE_LABELS = ("validate", "transfer", "tree", "explain", "reference", "pca", "integrate")
_SCANPY_RECORDS = ("neighbors", "pca", "umap", "tsne", "log1p", "hvg", "draw_graph", "spatial")


class StaleError(ValueError):
    """A result no longer describes the labels."""


class Marked(NamedTuple):
    """A posterior's, a tree's, the markers' or the names' record, with each cell's group in it."""

    record: dict[str, Any]
    groups: Array  # -1 for a cell that was in none.

    @classmethod
    def read(cls, handle: Handle, name: str, record: dict[str, Any]) -> Marked:
        """Join a record to the marks in `obsm[name]`, if every cell was part of that result."""
        marks = np.asarray(in_memory(handle.target.obsm.get(name)))
        if marks.shape[1:] != (2,) or not (marks[:, 0] == record.get("stamp")).all():
            raise StaleError("Not all of these cells are marked as part of that result.")
        return cls(record, marks[:, 1].astype(np.int64))

    @property
    def marks(self) -> Array:
        """The entry for `obsm`."""
        stamps = np.full(len(self.groups), self.record["stamp"])
        return np.column_stack([stamps, self.groups]).astype(np.int32)


def labels_now(groups: Array, labels: pd.Categorical, n_groups: int) -> Array:
    """Find the label that each recorded group has now: maybe `NO_LABEL`, or `NO_CELLS` if empty.

    Refuse edits that were more than renames and merges.
    """
    # The cells that were in no group have -1, and so land in a last, spare entry.
    codes = np.full(n_groups + 1, NO_CELLS, np.int64)
    codes[groups] = labels.codes
    if codes[-1] >= 0 or (codes[groups] != labels.codes).any():
        raise StaleError(
            "The column of labels has changed since, by more than renaming and merging."
        )
    return codes[:n_groups]


def are_merged(codes: Array) -> bool:
    """Test whether some groups now share a label, or have lost theirs."""
    present = codes[codes != NO_CELLS]
    return bool((present < 0).any() or len(np.unique(present)) < len(present))


def names_now(stored_names: Iterable[str], codes: Array, labels: pd.Categorical) -> list[str]:
    """Give each group the name of its cells. One without labelled cells keeps its old name."""
    names = []
    taken = set(labels.categories)
    for stored_name, code in zip(stored_names, codes, strict=False):
        name = labels.categories[code] if code >= 0 else absent_name(str(stored_name), taken)
        names.append(name)
        taken.add(name)
    return names


def absent_name(name: str, taken: Container[str]) -> str:
    """Name the column of a cluster that has no cells."""
    while name in taken:
        name = f"{name} (absent)"
    return name


@contextmanager
def refreshed_by(call: str, what: str, key: str) -> Iterator[None]:
    """Complete a `StaleError`: say `what` is out of date, and which `call` makes it again."""
    try:
        yield
    except StaleError as error:
        raise StaleError(
            f"The stored {what} of {key!r} cannot serve. {error} Run {call}."
        ) from None


def new_record(tool: str, params: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Make an entry for `uns`."""
    return {
        "params": without_none(params),
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "tool": tool,
        **more,
    }


def without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out each `None`, which older anndata cannot store."""
    return {name: value for name, value in values.items() if value is not None}


def as_texts(values: Iterable[str]) -> Array:
    """Make an array of text that h5ad and zarr can store."""
    return np.array(list(values), dtype=object)


def checksum_of(*arrays: Any, names: Iterable[str] = ()) -> int:
    """Reduce a result to a number that fits an int32, and that another is unlikely to share."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return zlib.crc32("/".join(names).encode(), total) >> 1


def posterior_record(handle: Handle, key: str) -> dict[str, Any]:
    """Return the record that the posterior of `key` belongs to."""
    return read_record(handle, entry(key, "validation")) or read_record(handle, key)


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
    if is_record(handle.target.uns[key]):
        return read_record(handle, key)["tool"] not in _BESIDE_LABELS
    if key in _SCANPY_RECORDS or key not in handle.target.obs:
        return False
    record = handle.target.uns[key]
    return isinstance(record, Mapping) and set(record) <= {"params", "modularity"}  # Leiden's


def check_own_record(handle: Handle, name: str) -> None:
    """Refuse to write a validation, a tree or markers over anything else."""
    if name not in handle.target.uns:
        return
    if read_record(handle, name).get("tool") not in _BESIDE_LABELS:
        raise ValueError(
            f"The result would overwrite uns[{name!r}], which is something else. Rename that first."
        )


def owned_entries(handle: Handle, key: str, slot: str) -> set[str]:
    """List the entries of `obs` or `obsm` that earlier calls wrote for this key."""
    owned: set[str] = set()
    for name in (key, entry(key, "validation")):
        owned.update(map(str, read_record(handle, name).get(f"{slot}_keys", ())))

    # anndata.concat drops the records, but keeps the marks. Only our own labels have a trace.
    if not owned and entry(key, "origin") in handle.target.obsm:
        owned.update(entry(key, part) for part in (COLUMNS if slot == "obs" else MATRICES))
        if entry(key, "order") in handle.target.obs:
            owned.add(key)
    return owned
