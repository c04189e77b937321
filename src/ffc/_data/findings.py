"""The stored form of what `explain` finds, and how it lines up with an object's labels now."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._genes.contrast import MEASURES, OWN_GENES
from .._genes.explain import SHOWN_MARKERS, Explanation
from .._genes.follows import Cause, Column, cause_names, is_one_batch
from .._graph.labels import NO_CELLS, NO_LABEL, cross_table, relabel
from .._runtime.kernel import Array
from .columns import BatchKey, batch_names, has_few_values, is_sample, read_columns
from .genes import FoundGenes
from .graph import scalar
from .handle import Handle
from .integration import is_integrated
from .keys import COLUMNS, entry
from .records import (
    as_texts,
    checksum_of,
    current_labels,
    is_record,
    new_marks,
    new_record,
    read_marks,
    read_record,
    tool_of,
)
from .results import StaleError, absent_name, read_labels
from .trees import StoredTree
from .writing import Attachment

_SPLIT_COLUMNS = ("left_markers", "right_markers", "follows")

# A few such clusters are usual, as of a type that one donor alone has. This share is not.
_MANY = 1 / 3
_INTEGRATE = (
    "integrate the samples and cluster again: with ffc.pp.integrate, or --integrate-with mnn on "
    "the command line. batch_key alone joins no clusters."
)
_INTEGRATED = "the integration has left it. Compare those clusters' markers before you name them."


def own_columns(handle: Handle, key: str) -> set[str]:
    """List the columns of `obs` that hold the labels `key`, or that any of our tools wrote."""
    objects = {"": handle.target}
    objects.update({f"{mod}:": modality for mod, modality in handle.modalities.items()})

    columns = {key}
    for prefix, data in objects.items():
        for name, record in data.uns.items():
            if not is_record(record) or tool_of(record) == "pca":
                continue
            labels = prefix + name.removesuffix("_validation")
            columns.update(entry(labels, part) for part in COLUMNS)
            if not name.endswith("_validation"):  # Validated labels are the user's own.
                columns.add(labels)
    return columns


def marker_entries(
    explanation: Explanation,
    labels: pd.Categorical,
    *,
    genes: FoundGenes | None,
    params: Mapping[str, Any],
    tree_checksum: int | None,
) -> Attachment:
    """Make the entries for `obsm` and `uns`."""
    gene_names = as_texts(genes.features.shown_names if genes else [])
    var_names = as_texts(genes.features.names.var_names if genes else [])
    markers = explanation.markers
    scores = np.array([cluster.score for cluster in markers])
    n_markers = [len(cluster.genes) for cluster in markers]
    marker_genes = np.concatenate([cluster.genes for cluster in markers])
    measures = np.concatenate([cluster.measures for cluster in markers]).astype(np.float32)

    checksum = checksum_of(labels.codes.astype(np.int32), scores)
    record = new_record(
        "explain",
        params,
        stamp=checksum,
        source=genes.description if genes else "",
        clusters=as_texts(labels.categories),
        nearest=explanation.nearest,
        score=scores,
        follows=as_texts(cause_names(causes) for causes in explanation.follows),
        causes=_cause_table(explanation.follows),
        between=explanation.between,
        checked=as_texts(explanation.checked),
        marker_cluster=np.repeat(np.arange(len(markers)), n_markers),
        marker_gene=gene_names[marker_genes],
        marker_var_name=var_names[marker_genes],
    )
    for column, name in enumerate(MEASURES):
        record[name] = measures[:, column].copy()

    if tree_checksum is not None:
        splits = explanation.splits
        record["tree_stamp"] = tree_checksum
        record["splits"] = {
            "left_markers": as_texts(", ".join(gene_names[s.left_markers]) for s in splits),
            "right_markers": as_texts(", ".join(gene_names[s.right_markers]) for s in splits),
            "follows": as_texts(cause_names(split.follows) for split in splits),
            "causes": _cause_table([split.follows for split in splits]),
        }
    return Attachment(new_marks(checksum, labels.codes), record)


def _cause_table(follows: Sequence[Sequence[Cause]]) -> dict[str, Array]:
    """Store each cause by itself, since the name of a column may hold a comma."""
    rows = [row for row, causes in enumerate(follows) for _ in causes]
    return {
        "row": np.array(rows, np.int64),
        "name": as_texts(cause.name for causes in follows for cause in causes),
        "kind": as_texts(cause.kind for causes in follows for cause in causes),
    }


def _causes_by_row(table: Mapping[str, Any], n_rows: int) -> list[list[Cause]]:
    causes: list[list[Cause]] = [[] for _ in range(n_rows)]
    columns = (np.atleast_1d(table.get(name, [])) for name in ("row", "name", "kind"))
    for row, name, kind in zip(*columns, strict=True):
        causes[row].append(Cause(str(name), kind))
    return causes


def read_causes(
    handle: Handle, key: str, stored: StoredTree | None
) -> tuple[dict[str, list[Cause]], list[list[Cause]]]:
    """List what each cluster follows, by its present name, and what each split of a tree does."""
    record, _, names = _read_current(handle, key)
    by_cluster = dict(zip(names, _causes_by_row(record["causes"], len(names)), strict=True))
    splits = None if stored is None else _splits_record(handle, key, stored)
    if stored is None or splits is None:
        return by_cluster, []
    return by_cluster, _causes_by_row(splits.get("causes", {}), stored.tree.n_splits)


def has_markers(handle: Handle, key: str) -> bool:
    """Say whether `explain` has run, be its result current or not."""
    return bool(read_record(handle, entry(key, "markers")))


def read_markers(handle: Handle, key: str) -> pd.DataFrame:
    """Return a row for each present cluster and each of its markers, best first."""
    record, codes, names = _read_current(handle, key)
    if not scalar(record["source"]):
        raise ValueError(
            f"explain found no genes, so {key!r} has no markers. Add them to X, and run it again."
        )
    clusters = np.atleast_1d(record["marker_cluster"])
    columns = {"cluster": names[clusters], "gene": record["marker_gene"]}
    columns.update({name: record[name] for name in MEASURES})
    # Format 3 knew no symbols.
    columns["var_name"] = record.get("marker_var_name", record["marker_gene"])

    rows = np.argsort(codes[clusters], kind="stable")
    rows = rows[codes[clusters[rows]] >= 0]
    return pd.DataFrame(columns).iloc[rows].reset_index(drop=True)


def read_findings(handle: Handle, key: str) -> pd.DataFrame:
    """Return a row for each present cluster."""
    record, _, names = _read_current(handle, key)
    genes = np.atleast_1d(record["marker_gene"])
    scores = np.atleast_1d(record["score"])
    bounds = np.searchsorted(np.atleast_1d(record["marker_cluster"]), np.arange(len(names) + 1))

    columns = {
        "markers": [", ".join(genes[a:b][:SHOWN_MARKERS]) for a, b in pairwise(bounds)],
        "nearest": relabel(np.atleast_1d(record["nearest"]), names, otherwise=""),
        "own_genes": pd.arrays.BooleanArray(scores >= OWN_GENES, mask=np.isnan(scores)),
        "follows": np.atleast_1d(record["follows"]),
        "between": [" and ".join(pair) for pair in _mixed_from(record, names)],
    }
    table = pd.DataFrame(columns, index=pd.Index(names, name=key))
    return table.loc[handle.labels(key).categories]


def _mixed_from(record: Mapping[str, Any], names: Array) -> list[list[str]]:
    """Name the two clusters that each is a mixture of, or none. Format 3 did not look."""
    pairs = np.reshape(record.get("between", np.full((len(names), 2), NO_LABEL)), (-1, 2))
    return [names[pair[pair >= 0]].tolist() for pair in pairs]


def read_split_findings(handle: Handle, key: str, stored: StoredTree) -> pd.DataFrame | None:
    """Return a row for each split of a tree, if `explain` has seen that tree."""
    splits = _splits_record(handle, key, stored)
    return None if splits is None else pd.DataFrame({name: splits[name] for name in _SPLIT_COLUMNS})


def _splits_record(handle: Handle, key: str, stored: StoredTree) -> Mapping[str, Any] | None:
    for labels in (key, stored.source):
        record = read_record(handle, entry(labels, "markers"))
        if scalar(record.get("tree_stamp")) == stored.checksum:
            return record["splits"]
    return None


def _read_current(handle: Handle, key: str) -> tuple[Mapping[str, Any], Array, Array]:
    """Return the record, with the code and the name that each of its clusters has now."""
    labels = read_labels(handle, key)
    call = handle.call_on("explain", key)
    record = read_record(handle, entry(key, "markers"))
    if not record:
        raise KeyError(f"There are no markers for {key!r}. Run {call} first.")
    groups = read_marks(handle, entry(key, "markers"), record)
    if groups is None:
        raise StaleError(
            f"The stored markers of {key!r} were not found on these cells. Run {call}."
        )

    stored_names = np.atleast_1d(record["clusters"])
    codes = current_labels(groups, labels, len(stored_names))
    if codes is None or not _is_one_to_one(codes):
        raise StaleError(
            f"obs[{key!r}] has changed since its markers were found, by more than renaming. "
            f"Run {call}."
        )

    names = [
        labels.categories[code] if code >= 0 else absent_name(stored_name, labels.categories)
        for code, stored_name in zip(codes, stored_names, strict=True)
    ]
    return record, codes, as_texts(names)


def _is_one_to_one(codes: Array) -> bool:
    """Test that each cluster that still has cells has a label of its own."""
    present = codes[codes != NO_CELLS]
    return len(present) == len(set(present[present >= 0]))


def batch_cautions(
    handle: Handle, key: str, labels: pd.Categorical, batch_key: BatchKey
) -> list[str]:
    """Check the columns of `batch_key`, or else all that are named like samples.

    The `labels` are those of `key`, or come from them.
    """
    names = batch_names(batch_key) or [name for name in handle.target.obs if is_sample(name)]
    columns = read_columns(handle, obs=[], batch_key=_of_few_values(handle, names), skipped=())
    counts = {column.name: _count_pure(labels, column) for column in columns}
    name = max(counts, key=lambda name: counts[name], default=None)

    n_clusters = len(labels.categories)
    if name is None or counts[name] < max(_MANY * n_clusters, 2):
        return []
    advice = _INTEGRATED if is_integrated(handle, key) else _INTEGRATE
    return [
        f"{counts[name]:,} of {n_clusters:,} clusters each come from one value of obs[{name!r}]. "
        f"That may be biology, as in tumours. If it is a batch effect, {advice}"
    ]


def _of_few_values(handle: Handle, names: list[str]) -> list[str]:
    """Leave out identifiers and measurements, such as `library_size`."""
    return [
        name
        for name in names
        if has_few_values(handle.column(name).astype(str).nunique(), handle.target.n_obs)
    ]


def _count_pure(labels: pd.Categorical, column: Column) -> int:
    table = cross_table(labels.codes, len(labels.categories), column.codes)
    total = table.sum(axis=0)
    return sum(is_one_batch(row, total - row) for row in table)
