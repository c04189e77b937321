"""The stored form of what `explain` finds, and how it lines up with the labels that an object has now."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._core.genes.explaining import MEASURES, SHOWN_MARKERS, Explanation
from ..._core.genes.markers import OWN_GENES
from ..._core.graph.labels import NO_CELLS, relabel
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.genes import FoundGenes
from ..inputs.graph import scalar
from ..keys import COLUMNS, DEFAULT_KEY, entry
from .reading import StaleError, absent_name, read_labels
from .records import checksum, follow, is_record, marks, new_record, read_marks, read_record
from .trees import StoredTree


def own_columns(handle: Handle, key: str) -> set[str]:
    """List the columns of `obs` that hold the labels `key`, or that any of our tools wrote."""
    names = {key}
    for prefix, part in {"": handle.target, **{f"{mod}:": part for mod, part in handle.modalities.items()}}.items():
        for name in (name for name, record in part.uns.items() if is_record(record)):
            owner = prefix + name.removesuffix("_validation")
            names |= {entry(owner, column) for column in COLUMNS} | ({owner} if owner == prefix + name else set())
    return names


def marker_entries(
    explanation: Explanation,
    labels: pd.Categorical,
    found: FoundGenes | None,
    params: Mapping[str, Any],
    tree_stamp: int | None,
) -> tuple[Array, dict[str, Any]]:
    """Make the entries for `obsm` and `uns`."""
    names = np.asarray(found.names if found else [], dtype=object)
    stamp = checksum(labels.codes.astype(np.int32), explanation.scores)
    record = new_record("explain", params, None, stamp=stamp, source=found.description if found else "")
    record |= {
        "clusters": _texts(labels.categories),
        "nearest": explanation.nearest,
        "score": explanation.scores,
        "follows": _texts(", ".join(column.name for column in own) for own in explanation.follows),
        "checked": _texts(explanation.checked),
        "marker_cluster": np.repeat(np.arange(len(labels.categories)), list(map(len, explanation.markers))),
        "marker_gene": names[np.concatenate(explanation.markers)],
        **dict(zip(MEASURES, np.concatenate(explanation.measures).astype(np.float32).T.copy(), strict=True)),
    }
    if tree_stamp is not None:
        splits = explanation.splits
        record["tree_stamp"] = tree_stamp
        record["splits"] = {
            "left_markers": _texts(", ".join(names[split.markers[0]]) for split in splits),
            "right_markers": _texts(", ".join(names[split.markers[1]]) for split in splits),
            "follows": _texts(", ".join(column.name for column in split.follows) for split in splits),
        }
    return marks(stamp, labels.codes), record


def has_markers(handle: Handle, key: str) -> bool:
    """Say whether `explain` has run, be its result current or not."""
    return bool(read_record(handle, entry(key, "markers")))


def read_markers(handle: Handle, key: str) -> pd.DataFrame:
    """Return a row for each present cluster and each of its markers, best first."""
    record, now, names = _current(handle, key)
    if not scalar(record["source"]):
        raise ValueError(f"explain found no genes, so {key!r} has no markers. Add them to X, and run it again.")
    clusters = np.atleast_1d(record["marker_cluster"])
    columns = {"cluster": names[clusters], "gene": record["marker_gene"], **{name: record[name] for name in MEASURES}}
    rows = np.argsort(now[clusters], kind="stable")
    return pd.DataFrame(columns).iloc[rows[now[clusters[rows]] >= 0]].reset_index(drop=True)


def read_findings(handle: Handle, key: str) -> pd.DataFrame:
    """Return a row for each present cluster."""
    record, now, names = _current(handle, key)
    clusters, genes, scores = (np.atleast_1d(record[name]) for name in ("marker_cluster", "marker_gene", "score"))
    starts = np.searchsorted(clusters, np.arange(len(now) + 1))
    table = pd.DataFrame(
        {
            "markers": [", ".join(genes[start:stop][:SHOWN_MARKERS]) for start, stop in pairwise(starts)],
            "nearest": relabel(np.atleast_1d(record["nearest"]), names, ""),
            "own_genes": pd.arrays.BooleanArray(scores >= OWN_GENES, np.isnan(scores)),
            "follows": np.atleast_1d(record["follows"]),
        },
        pd.Index(names, name=key),
    )
    return table.loc[handle.labels(key).categories]


def read_split_findings(handle: Handle, key: str, stored: StoredTree) -> pd.DataFrame | None:
    """Return a row for each split of a tree, if `explain` has seen that tree."""
    for owner in (key, stored.source):
        record = read_record(handle, entry(owner, "markers"))
        if scalar(record.get("tree_stamp")) == scalar(stored.record["stamp"]):
            return pd.DataFrame({name: record["splits"][name] for name in ("left_markers", "right_markers", "follows")})
    return None


def explain_call(handle: Handle, key: str) -> str:
    """Spell the call that explains some labels."""
    return handle.call("explain", *([] if key == DEFAULT_KEY else [repr(key)]))


def _current(handle: Handle, key: str) -> tuple[Mapping[str, Any], Array, Array]:
    """Return the record, and the code and the name that each of its clusters has now."""
    labels, call = read_labels(handle, key), explain_call(handle, key)
    if not (record := read_record(handle, name := entry(key, "markers"))):
        raise KeyError(f"There are no markers for {key!r}. Run {call} first.")
    stored, groups = np.atleast_1d(record["clusters"]), read_marks(handle, name, record)
    if groups is None:
        raise StaleError(f"The stored markers of {key!r} were not found on these cells. Run {call}.")
    now = follow(groups, labels, len(stored))
    if now is None or len(present := now[now != NO_CELLS]) > len(set(present[present >= 0])):
        raise StaleError(f"obs[{key!r}] has changed since its markers were found, by more than renaming. Run {call}.")
    names = labels.categories
    return (
        record,
        now,
        _texts(names[code] if code >= 0 else absent_name(old, names) for code, old in zip(now, stored, strict=True)),
    )


def _texts(values: Iterable[str]) -> Array:
    return np.array(list(values), dtype=object)
