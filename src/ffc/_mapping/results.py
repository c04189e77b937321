"""The reference's columns that `ingest` carries over, and the stored form of a mapped query."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import BatchKey, read_batches
from .._data.embedding import as_points
from .._data.handle import Handle
from .._data.keys import CORRECTED_KEY, DEFAULT_KEY, UNSEEN, entry
from .._data.names import GeneNames
from .._data.records import absent_name, new_record
from .._data.upgrade import is_record, is_same_reference_in_format_1, read_record
from .._data.writing import Changes, Result
from .._genes.contrast import top_genes
from .._graph.labels import n_groups, relabel
from .._runtime.kernel import Array
from .classify import among_annotated
from .query import Labelling, MappedQuery
from .reference import Prepared, is_unchanged

_NAMED_GENES = 10
_INGEST_AGAIN = "Run ffc.tl.ingest(query, reference) again."


def carried_names(prepared: Prepared, key: str, names: list[str] | None) -> list[str]:
    """Check that a prepared reference has `key` and the columns `names`, which default to all."""
    clusters = prepared.voted[0]
    if key not in (clusters, DEFAULT_KEY):
        raise KeyError(
            f"The reference was prepared for the clusters {clusters!r}, so key cannot be {key!r}."
        )
    columns = prepared.columns.columns.to_list()
    if names is None:
        return [name for name in columns if name != key]

    absent = [name for name in names if name not in columns]
    if absent:
        raise KeyError(
            f"The prepared reference has {columns}, and not {absent}. "
            "Run ffc.tl.reference with those."
        )
    return names


def batch_rows(query: Handle, batch_key: BatchKey) -> dict[str, Array]:
    """List the rows of each batch, under the name by which messages call it."""
    batches = read_batches(query, batch_key)
    if batches is None:
        return {"The query": np.arange(query.target.n_obs)}
    return {
        f"The query's batch {name!r}": np.flatnonzero(batches == name)
        for name in batches.categories
    }


def add_mapping(
    changes: Changes,
    prepared: Prepared,
    mapped: MappedQuery,
    *,
    key: str,
    annotations: list[str],
    record: Mapping[str, Any],
    coordinates: Mapping[str, Array],
) -> None:
    """Add all that a mapping stores: the clusters under `key`, and each of the `annotations`."""
    known_names = [
        pd.Categorical(prepared.columns[name]).categories.astype(str) for name in prepared.voted
    ]
    new_names = _name_new_clusters(n_groups(mapped.new_clusters), known_names)

    record = {
        **record,
        "n_reference": prepared.n_cells,
        "reference": prepared.fingerprints[0],
        "groups": prepared.voted[0],
        "own_genes": _own_genes(mapped, prepared.gene_names),
    }
    clusters = _named_result(key, mapped.labellings[0], known_names[0], new_names, record)
    own_clusters = pd.Categorical(mapped.own_clusters).rename_categories(str)
    clusters = clusters._replace(
        obs={"novel": mapped.is_novel, "own_cluster": own_clusters, **clusters.obs},
        obsm={"mnn": coordinates[CORRECTED_KEY].copy()},
    )
    changes.set_labels(clusters, shared=coordinates)

    for name in annotations:
        column = prepared.columns[name]
        record = new_record("transfer", {"key": key})
        if name not in prepared.voted:
            changes.set_transferred(name, _averaged(column.to_numpy(), mapped), None, record)
            continue
        number = prepared.voted.index(name)
        record["reference"] = prepared.fingerprints[number]
        result = _named_result(
            name, mapped.labellings[number], known_names[number], new_names, record
        )
        values, result = _in_original_type(result, column)
        changes.set_transferred(name, values, result, record)


def _name_new_clusters(count: int, known_names: Iterable[Iterable[str]]) -> list[str]:
    """Name new clusters, counting on from those that an extended reference has."""
    first = 0
    for names in known_names:
        for name in names:
            if match := re.fullmatch(r"new_(\d+)", name):
                first = max(first, int(match[1]) + 1)
    return [f"new_{first + number}" for number in range(count)]


def _own_genes(mapped: MappedQuery, names: GeneNames | None) -> dict[str, str]:
    """Name the genes that set each of the query's own clusters apart from its label."""
    if mapped.effects is None or names is None:
        return {}
    return {
        str(cluster): ", ".join(names.symbols[top_genes(mapped.effects[cluster], _NAMED_GENES)])
        for cluster in np.unique(mapped.own_clusters)
    }


def _named_result(
    key: str,
    labelling: Labelling,
    known_names: pd.Index,
    new_names: list[str],
    record: Mapping[str, Any],
) -> Result:
    """Name the labels. Those that no cell has are no category, and their columns go last."""
    posterior = labelling.confidence.posterior
    names = pd.Index([*known_names, *new_names, absent_name(UNSEEN, known_names)])
    has_unseen_column = posterior.shape[1] == len(names)  # The paper's rule gives none.
    names = names[: posterior.shape[1]]
    labels = pd.Categorical.from_codes(labelling.labels, names).remove_unused_categories()

    order = np.argsort(~names.isin(labels.categories), kind="stable")
    if has_unseen_column and not posterior.getnnz(axis=0)[-1]:
        order = order[:-1]

    nearest = pd.Categorical.from_codes(labelling.nearest, known_names).remove_unused_categories()
    return Result(
        key,
        labels,
        confidence=labelling.confidence._replace(posterior=posterior[:, order].sorted_indices()),
        record=record,
        obs={"nearest": nearest},
        clusters=names[order].to_list(),
    )


def _in_original_type(result: Result, column: pd.Series) -> tuple[Any, Result]:
    """Give flags and integers their type back. A new cluster has no such value, so it has none."""
    original = pd.Categorical(column).remove_unused_categories()
    original_code = original.categories.astype(str).get_indexer(result.labels.categories)
    is_new = original_code < 0

    if original.categories.dtype.kind not in "biu":
        keeps_order = original.ordered and not is_new.any()
        return (result.labels.as_ordered() if keeps_order else result.labels), result

    codes = relabel(result.labels.codes, original_code)
    if result.confidence is not None:
        pep = np.where(codes >= 0, result.confidence.pep, np.nan)
        result = result._replace(
            labels=result.labels.remove_categories(result.labels.categories[is_new]),
            confidence=result.confidence._replace(pep=pep),
        )

    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Categorical.from_codes(codes, dtype=original.dtype)
        return values.remove_unused_categories(), result
    nullable = pd.array(original.categories.to_numpy()).take(codes, allow_fill=True)
    if (codes < 0).any():
        return nullable, result
    return pd.Series(nullable).astype(column.dtype).values, result


def _averaged(values: Array, mapped: MappedQuery) -> Array:
    """Give each known cell the weighted mean of its neighbours that have a value."""
    has_value = np.isfinite(values)
    gets_value = among_annotated(mapped.votes, has_value) & ~mapped.is_novel
    weight = np.where(gets_value, mapped.votes @ has_value, 0)
    total = mapped.votes @ np.where(has_value, values, 0)
    return total / np.where(weight > 0, weight, np.nan)


def clusters_column(record: Mapping[str, Any], key: str) -> str:
    """Name the reference's column behind a query's `key`: an annotation, if it had no clusters."""
    return str(record.get("groups", key))


def ingested_key(query: Handle, key: str) -> str:
    """Take the key of the query's only ingest, unless another than the default was named."""
    keys = [
        name
        for name, record in query.target.uns.items()
        if is_record(record) and "n_reference" in record
    ]
    if key != DEFAULT_KEY or key in keys or not keys:
        return key
    if len(keys) > 1:
        raise ValueError(f"The query was ingested under several keys: {keys}. Pass one as key.")
    return keys[0]


def read_mapping(query: Handle, reference: Handle, key: str) -> tuple[Mapping[str, Any], Array]:
    """Return a mapping's parameters and coordinates, if it was onto this reference as it is."""
    record = read_record(query, key)
    is_format_1 = "reference" not in record
    coordinates_key = CORRECTED_KEY if is_format_1 else entry(key, "mnn")
    has_columns = {key, entry(key, "novel")} <= set(query.target.obs)
    if not ("n_reference" in record and has_columns and coordinates_key in query.target.obsm):
        raise ValueError(
            "The query has not been ingested. Run ffc.tl.ingest(query, reference) first."
        )

    rep = str(record["params"]["use_rep"])
    if is_format_1:
        changed = [] if is_same_reference_in_format_1(query, reference, key) else [key]
    else:
        changed = _changed_columns(query, reference, key, rep)
    if changed:
        raise ValueError(
            f"The query was ingested into another reference, or this one's cells, {rep!r} or "
            f"labels in {changed} have changed since. {_INGEST_AGAIN}"
        )
    return record["params"], as_points(query.target.obsm[coordinates_key], coordinates_key)


def _changed_columns(query: Handle, reference: Handle, key: str, rep: str) -> list[str]:
    """List the columns of one mapping whose checksum the reference no longer has."""
    changed = []
    record = read_record(query, key)
    if not is_unchanged(reference, clusters_column(record, key), rep, record["reference"]):
        changed.append(key)

    for column in query.target.obs:
        record = read_record(query, entry(column, "validation"))
        was_carried = "reference" in record and record["params"]["key"] == key
        if not was_carried or column == key or column not in reference.target.obs:
            continue
        if not is_unchanged(reference, column, rep, record["reference"]):
            changed.append(column)
    return changed
