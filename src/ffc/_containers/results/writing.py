"""Store a result, and never at the cost of an entry that was not written for it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scanpy import logging as logg

from ..._core.confidence.statistics import Confidence
from ..._core.graph.labels import relabel
from ..._core.runtime.compiling import Array
from ..._version import __version__
from ..handle import Handle
from ..inputs.graph import scalar
from ..keys import COLUMNS, CONFIDENCE, CORRECTED_KEY, MATRICES, UMAP_KEY, entry
from .records import FORMAT_VERSION, checksum, is_record, marks, read_record

_SLOTS = ("obs", "obsm")
_BESIDE_LABELS = (
    "validate",
    "transfer",
    "tree",
    "explain",
    "reference",
)  # Tools whose record is not `uns[key]` of some labels.
_SCANPY_RECORDS = ("neighbors", "pca", "umap", "tsne", "log1p", "hvg", "draw_graph", "spatial")


class Result(NamedTuple):
    """Labels, with all that is stored about them. `obs` and `obsm` go by the parts of their names."""

    key: str
    labels: pd.Categorical
    confidence: Confidence | None
    record: Mapping[str, Any]
    obs: Mapping[str, Any] = MappingProxyType({})
    obsm: Mapping[str, Any] = MappingProxyType({})
    clusters: Sequence[str] | None = None  # The posterior's columns, if they are not the labels' categories.


def check_replaceable(handle: Handle, key: str) -> None:
    """Refuse a key for labels under which something else is stored."""
    uns, value = handle.target.uns, handle.target.uns.get(key)
    if key in uns and not (is_record(value) and scalar(value.get("tool")) not in _BESIDE_LABELS):
        # The parameters of Leiden's labels go when those labels do.
        of_labels = isinstance(value, Mapping) and set(value) <= {"params", "modularity"} and key in handle.target.obs
        if key in _SCANPY_RECORDS or not of_labels:
            raise ValueError(f"Results under {key!r} would overwrite uns[{key!r}]. Choose another key.")
    check_own_record(handle, entry(key, "validation"))
    for name in uns:
        if name != key and any(key == entry(name, part) for part in COLUMNS) and is_record(uns[name]):
            raise ValueError(f"Results under {key!r} would overwrite a part of {name!r}. Choose another key.")


def check_own_record(handle: Handle, name: str) -> None:
    """Refuse to write a validation, a tree or markers over anything else."""
    record = read_record(handle, name)
    tool = scalar(record.get("tool", "validate"))
    if name in handle.target.uns and (not record or tool not in _BESIDE_LABELS):
        raise ValueError(f"The result would overwrite uns[{name!r}], which is something else. Rename that first.")


class Changes:
    """Entries to set and to remove, gathered so that they are written all or not at all."""

    def __init__(self, handle: Handle, *, sparse: bool = True) -> None:
        self._handle, self._sparse = handle, sparse
        self._new: dict[str, dict[str, Any]] = {slot: {} for slot in (*_SLOTS, "uns")}
        self._stale: dict[str, list[str]] = {slot: [] for slot in self._new}
        self._notes: list[str] = []

    def labels(self, result: Result, shared: Mapping[str, Any] = MappingProxyType({}), *, spare: bool = False) -> Self:
        """Replace all that is stored under a key, but with `spare` keep the old labels beside the new.

        `shared` entries of `obsm` have names that any key may use.
        """
        key, record = result.key, dict(result.record)
        self._clear(key, COLUMNS, MATRICES)
        self._put("obs", key, result.labels, key in self._owned(key, "obs") and not spare)
        self._confidence(result, record)
        for slot in _SLOTS:
            self._put_parts(slot, key, getattr(result, slot))
        for name, value in shared.items():
            self._put("obsm", name, value, any(name in self._owned(other, "obsm") for other in self._handle.target.uns))
        self._stale["uns"] += [entry(key, "validation"), *_caches(key)]
        self._drop_attached(key)
        return self._record(key, key, record, shared)

    def validation(self, result: Result) -> Self:
        """Store a posterior for labels that stay as they are. `uns[key]` belongs to whatever made them."""
        record = dict(result.record)
        self._clear(result.key, CONFIDENCE, ())
        self._confidence(result, record)
        return self._record(entry(result.key, "validation"), result.key, record)

    def renaming(self, result: Result) -> Self:
        """Rename or merge labels in place. Their trace, tree and mapping still hold."""
        key = result.key
        name = (
            key
            if read_record(self._handle, key) and not read_record(self._handle, entry(key, "validation"))
            else entry(key, "validation")
        )
        old = read_record(self._handle, name) or {**result.record, "tool": "validate"}
        record = {**old, "format_version": FORMAT_VERSION, "version": __version__}
        self._new["obs"][key] = result.labels
        self._confidence(result, record)
        self._stale["uns"] += _caches(key)
        for slot in _SLOTS:
            record[f"{slot}_keys"] = _names([*self._owned(key, slot), *(set(self._new[slot]) - {key})])
        self._new["uns"][name] = record
        return self

    def transfer(self, name: str, values: Any, result: Result | None, record: Mapping[str, Any]) -> Self:
        """Store a column carried over from a reference, with its confidence if it holds labels."""
        check_own_record(self._handle, entry(name, "validation"))
        record = dict(record)
        transferred = name in read_record(self._handle, entry(name, "validation")).get("obs_keys", ())
        self._clear(name, COLUMNS, MATRICES)
        self._put("obs", name, values, transferred and not read_record(self._handle, name))
        if result is not None:
            self._confidence(result, record)
            self._put_parts("obs", name, result.obs)
        self._stale["uns"] += [*_caches(name), *([name] if read_record(self._handle, name) else [])]
        self._drop_attached(name)
        return self._record(entry(name, "validation"), name, record)

    def attach(self, key: str, part: str, marks: Array, record: Mapping[str, Any]) -> Self:
        """Store the tree or the markers of some labels, with each cell's mark."""
        name = entry(key, part)
        self._put("obsm", name, marks, bool(read_record(self._handle, name)))
        self._new["uns"][name] = record
        return self

    def colors(self, key: str, colors: list[str] | None) -> Self:
        """Keep these colours for new labels."""
        self._new["uns"] |= {} if colors is None else {entry(key, "colors"): colors}
        return self

    def write(self) -> None:
        """Make the changes."""
        self._handle.write(**self._new, stale=self._stale)
        for note in self._notes:
            logg.warning(note)

    def _owned(self, key: str, slot: str) -> set[str]:
        """List the entries that earlier calls wrote for this key."""
        target, owned = self._handle.target, set()
        usual = {entry(key, part) for part in (COLUMNS if slot == "obs" else MATRICES)}
        for name in (key, entry(key, "validation")):
            if not (record := read_record(self._handle, name)):
                continue
            if f"{slot}_keys" in record:
                owned |= set(map(str, record[f"{slot}_keys"]))
            else:  # Format 1
                owned |= usual | ({key} if name == key else set())
                owned |= {CORRECTED_KEY, UMAP_KEY} if "n_reference" in record else set()
        if not owned and entry(key, "origin") in target.obsm:  # anndata.concat drops the records.
            owned = usual | ({key} if entry(key, "order") in target.obs else set())
        return owned

    def _put(self, slot: str, name: str, value: Any, ours: bool) -> None:
        present = getattr(self._handle.target, slot)
        if name in self._new[slot]:
            raise ValueError(f"Two results would both be written to {slot}[{name!r}]. Rename or leave out one.")
        if name in present and not ours:
            spares = (entry(name, "original" if number == 1 else f"original_{number}") for number in count(1))
            spare = next(spare for spare in spares if spare not in present and spare not in self._new[slot])
            self._new[slot][spare] = self._handle.column(name) if slot == "obs" else present[name]
            self._notes.append(f"{slot}[{name!r}] was there already, and is kept as {slot}[{spare!r}].")
        self._new[slot][name] = value

    def _put_parts(self, slot: str, key: str, parts: Mapping[str, Any]) -> None:
        owned = self._owned(key, slot)
        for part, value in parts.items():
            self._put(slot, entry(key, part), value, entry(key, part) in owned)

    def _clear(self, key: str, columns: Sequence[str], matrices: Sequence[str]) -> None:
        for slot, parts in zip(_SLOTS, (columns, matrices), strict=True):
            self._stale[slot] += sorted({entry(key, part) for part in parts} & self._owned(key, slot))

    def _drop_attached(self, key: str) -> None:
        for part, tool in (("tree", "tree"), ("markers", "explain")):
            if scalar(read_record(self._handle, name := entry(key, part)).get("tool")) == tool:
                self._stale["uns"].append(name)
                self._stale["obsm"].append(name)

    def _confidence(self, result: Result, record: dict[str, Any]) -> None:
        key, labels, confidence = result[:3]
        record["clusters"] = np.asarray(labels.categories if result.clusters is None else result.clusters, dtype=object)
        if confidence is None:
            return
        posterior = confidence.posterior
        origin = relabel(labels.codes, pd.Index(record["clusters"]).get_indexer(labels.categories))
        record["stamp"] = checksum(
            origin, confidence.pep, np.frombuffer("/".join(record["clusters"]).encode(), np.uint8)
        )
        entries = {
            "obs": {part: value for part in CONFIDENCE if (value := getattr(confidence, part)) is not None},
            "obsm": {
                "posterior": posterior if self._sparse else posterior.toarray(),
                "origin": marks(record["stamp"], origin),
            },
        }
        for slot, parts in entries.items():
            self._put_parts(slot, key, parts)

    def _record(self, name: str, key: str, record: dict[str, Any], shared: Iterable[str] = ()) -> Self:
        usual = {key, *(entry(key, part) for part in (*COLUMNS, *MATRICES)), *shared}
        for slot in _SLOTS:
            record[f"{slot}_keys"] = _names(usual & set(self._new[slot]))
        self._new["uns"][name] = record
        return self


def _names(names: Iterable[str]) -> Array:
    return np.array(sorted(set(names)), dtype=object)


def _caches(key: str) -> list[str]:
    """Name what scanpy keeps about labels, and would reuse for new ones."""
    return [entry(key, "colors"), f"dendrogram_{key}"]
