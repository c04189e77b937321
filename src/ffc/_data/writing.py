"""Store a result, and never at the cost of an entry that was not written for it."""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from .._fire.confidence import Confidence
from .._graph.labels import relabel
from .._runtime import messages as logg
from .._version import __version__
from .handle import SLOTS, Handle
from .keys import COLUMNS, CONFIDENCE, MATRICES, entry
from .records import Marked, as_texts, check_own_record, checksum_of, owned_entries
from .upgrade import FORMAT_VERSION, read_record

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Result(NamedTuple):
    """Labels, with all that is stored about them."""

    key: str
    labels: pd.Categorical
    confidence: Confidence | None
    record: Mapping[str, Any]
    # Further entries, by the part of their name that follows the key.
    obs: Mapping[str, Any] = _NOTHING
    obsm: Mapping[str, Any] = _NOTHING
    # The posterior's columns, if they are not the labels' categories.
    clusters: Sequence[str] | None = None


class Changes:
    """Entries to set and to remove, gathered so that they are written all or not at all."""

    def __init__(self, handle: Handle, *, sparse: bool = True) -> None:
        self._handle = handle
        self._sparse = sparse
        self._new: dict[str, dict[str, Any]] = {slot: {} for slot in SLOTS}
        self._stale: dict[str, list[str]] = {"obs": [], "obsm": [], "uns": []}
        self._notes: list[str] = []

    def set_labels(
        self, result: Result, *, shared: Mapping[str, Any] = _NOTHING, keep_old: bool = False
    ) -> None:
        """Replace all that is stored under a key. `keep_old` keeps the old labels beside the new.

        `shared` entries of `obsm` have names that any key may use.
        """
        key = result.key
        record = dict(result.record)
        self._remove_parts(key, columns=COLUMNS, matrices=MATRICES)
        replaceable = key in owned_entries(self._handle, key, "obs") and not keep_old
        self.put("obs", key, result.labels, replace=replaceable)
        self._put_confidence(result, record)
        self._put_parts("obs", key, result.obs)
        self._put_parts("obsm", key, result.obsm)

        for name, value in shared.items():
            keys = self._handle.target.uns
            is_ours = any(name in owned_entries(self._handle, other, "obsm") for other in keys)
            self.put("obsm", name, value, replace=is_ours)

        self._stale["uns"] += [entry(key, "validation"), *_scanpy_caches(key)]
        self._remove_attachments(key)
        self._put_record(key, record, key=key, shared=shared)

    def set_validation(self, result: Result) -> None:
        """Store a posterior for labels that stay. `uns[key]` belongs to whatever made them."""
        record = dict(result.record)
        self._remove_parts(result.key, columns=CONFIDENCE, matrices=())
        self._put_confidence(result, record)
        self._put_record(entry(result.key, "validation"), record, key=result.key)

    def rename_labels(self, result: Result) -> None:
        """Rename or merge labels in place. Their trace, tree and mapping still hold."""
        key = result.key
        name = entry(key, "validation")
        if read_record(self._handle, key) and not read_record(self._handle, name):
            name = key
        old_record = read_record(self._handle, name) or {**result.record, "tool": "validate"}
        record = {**old_record, "format_version": FORMAT_VERSION, "version": __version__}

        self._new["obs"][key] = result.labels
        self._put_confidence(result, record)
        self._stale["uns"] += _scanpy_caches(key)

        # Renaming the user's labels does not make them ours.
        for slot in ("obs", "obsm"):
            written = set(self._new[slot]) - {key}
            record[f"{slot}_keys"] = as_texts(
                sorted(owned_entries(self._handle, key, slot) | written)
            )
        self._new["uns"][name] = record

    def set_transferred(
        self, name: str, values: Any, result: Result | None, record: Mapping[str, Any]
    ) -> None:
        """Store a column carried over from a reference, with its confidence if it holds labels."""
        record_name = entry(name, "validation")
        check_own_record(self._handle, record_name)
        record = dict(record)
        was_transferred = name in read_record(self._handle, record_name).get("obs_keys", ())
        was_clustered = bool(read_record(self._handle, name))

        self._remove_parts(name, columns=COLUMNS, matrices=MATRICES)
        self.put("obs", name, values, replace=was_transferred and not was_clustered)
        if result is not None:
            self._put_confidence(result, record)
            self._put_parts("obs", name, result.obs)

        self._stale["uns"] += _scanpy_caches(name)
        if was_clustered:
            self._stale["uns"].append(name)
        self._remove_attachments(name)
        self._put_record(record_name, record, key=name)

    def attach(self, key: str, part: str, marked: Marked) -> None:
        """Store the tree or the markers of some labels."""
        name = entry(key, part)
        self.put("obsm", name, marked.marks, replace=bool(read_record(self._handle, name)))
        self._new["uns"][name] = marked.record

    def replace(self, **entries: Mapping[str, Any]) -> None:
        """Set entries of some slots, whatever is there, as scanpy's tools do."""
        for slot, values in entries.items():
            self._new[slot].update(values)

    def write(self) -> None:
        """Make the changes."""
        self._handle.write(stale=self._stale, **self._new)
        for note in self._notes:
            logg.warning(note)

    def put(self, slot: str, name: str, value: Any, *, replace: bool) -> None:
        """Set an entry. Unless it may `replace` what is there, that is kept under another name."""
        if name in self._new[slot]:
            raise ValueError(
                f"Two results would both be written to {slot}[{name!r}]. Rename or leave out one."
            )
        present = getattr(self._handle.target, slot)
        if name in present and not replace:
            backup = self._backup_name(slot, name)
            self._new[slot][backup] = self._handle.column(name) if slot == "obs" else present[name]
            self._notes.append(
                f"{slot}[{name!r}] was there already, and is kept as {slot}[{backup!r}]."
            )
        self._new[slot][name] = value

    def _backup_name(self, slot: str, name: str) -> str:
        present = getattr(self._handle.target, slot)
        backup = entry(name, "original")
        number = 1
        while backup in present or backup in self._new[slot]:
            number += 1
            backup = entry(name, f"original_{number}")
        return backup

    def _put_parts(self, slot: str, key: str, parts: Mapping[str, Any]) -> None:
        owned = owned_entries(self._handle, key, slot)
        for part, value in parts.items():
            name = entry(key, part)
            self.put(slot, name, value, replace=name in owned)

    def _remove_parts(self, key: str, *, columns: Sequence[str], matrices: Sequence[str]) -> None:
        for slot, parts in (("obs", columns), ("obsm", matrices)):
            names = {entry(key, part) for part in parts}
            self._stale[slot] += sorted(names & owned_entries(self._handle, key, slot))

    def _remove_attachments(self, key: str) -> None:
        for part, tool in (("tree", "tree"), ("markers", "explain")):
            name = entry(key, part)
            if read_record(self._handle, name).get("tool") == tool:
                self._stale["uns"].append(name)
                self._stale["obsm"].append(name)

    def _put_confidence(self, result: Result, record: dict[str, Any]) -> None:
        """Set the posterior and its statistics, and note in `record` what ties them to cells."""
        labels = result.labels
        clusters = as_texts(labels.categories if result.clusters is None else result.clusters)
        record["clusters"] = clusters
        confidence = result.confidence
        if confidence is None:
            return

        columns = {"pep": confidence.pep, "entropy": confidence.entropy}
        if confidence.visits is not None:
            columns["visits"] = confidence.visits
        self._put_parts("obs", result.key, columns)

        origin = relabel(labels.codes, pd.Index(clusters).get_indexer(labels.categories))
        record["stamp"] = checksum_of(origin, confidence.pep, names=clusters)
        matrices = {
            "posterior": confidence.posterior if self._sparse else confidence.posterior.toarray(),
            "origin": Marked(record, origin).marks,
        }
        self._put_parts("obsm", result.key, matrices)

    def _put_record(
        self, name: str, record: dict[str, Any], *, key: str, shared: Iterable[str] = ()
    ) -> None:
        """Set `uns[name]`, with a list of the entries that were written for `key`."""
        possible = {key, *(entry(key, part) for part in (*COLUMNS, *MATRICES)), *shared}
        for slot in ("obs", "obsm"):
            record[f"{slot}_keys"] = as_texts(sorted(possible & set(self._new[slot])))
        self._new["uns"][name] = record


def _scanpy_caches(key: str) -> list[str]:
    """Name what scanpy keeps about labels, and would reuse for new ones."""
    return [entry(key, "colors"), f"dendrogram_{key}"]
