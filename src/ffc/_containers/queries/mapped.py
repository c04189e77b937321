"""The reference's columns that `ingest` carries over, and the stored form of a mapped query."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.graph.labels import n_groups, relabel
from ..._core.mapping.query import Labelling, MappedQuery
from ..._core.mapping.votes import among_annotated
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import as_points
from ..inputs.columns import read_batches
from ..keys import CORRECTED_KEY, DEFAULT_KEY, entry
from ..results.reading import absent_name
from ..results.records import is_record, new_record, read_record
from ..results.writing import Changes, Result
from .model import Prepared
from .reference import fingerprint

_UNSEEN = "unseen"  # The posterior's column for a type that the reference lacks, and that forms no cluster.


def carried_names(prepared: Prepared, key: str, names: list[str] | None) -> list[str]:
    """Check that a prepared reference has the clusters `key` and the columns `names`, which default to all."""
    columns, clusters = prepared.columns.columns.to_list(), prepared.fitted.voted[0]
    if key not in (clusters, DEFAULT_KEY):
        raise KeyError(f"The reference was prepared for the clusters {clusters!r}, so key cannot be {key!r}.")
    if absent := [name for name in names or () if name not in columns]:
        raise KeyError(f"The prepared reference has {columns}, and not {absent}. Run ffc.tl.reference with those.")
    return [name for name in columns if name != key] if names is None else names


def batch_rows(query: Handle, batch_key: str | None) -> dict[str, Array]:
    """List the rows of each batch, under the name by which messages call it."""
    if batch_key is None:
        return {"The query": np.arange(query.target.n_obs)}
    batches = read_batches(query, batch_key)
    return {f"The query's batch {name!r}": np.flatnonzero(batches == name) for name in batches.categories}


def mapped_changes(
    changes: Changes,
    prepared: Prepared,
    key: str,
    names: list[str],
    mapped: MappedQuery,
    record: Mapping[str, Any],
    coordinates: Mapping[str, Array],
) -> Changes:
    """Add all that a mapping stores."""
    fitted, columns = prepared.fitted, prepared.columns
    known = [pd.Categorical(columns[name]).categories.astype(str) for name in fitted.voted]
    fresh = _new_names(n_groups(mapped.new), known)
    record = {**record, "n_reference": fitted.n_cells, "reference": fitted.fingerprints[0], "groups": fitted.voted[0]}
    result = _result(key, mapped.labellings[0], known[0], fresh, record)
    obs, obsm = {"novel": mapped.new >= 0, **result.obs}, {"mnn": coordinates[CORRECTED_KEY].copy()}
    changes.labels(result._replace(obs=obs, obsm=obsm), coordinates)
    for name in names:
        own = new_record("transfer", {"key": key})
        if name in fitted.voted:
            own["reference"] = fitted.fingerprints[voter := fitted.voted.index(name)]
            result = _result(name, mapped.labellings[voter], known[voter], fresh, own)
            changes.transfer(name, *_in_own_type(result, columns[name]), own)
        else:
            changes.transfer(name, _averaged(columns[name].to_numpy(), mapped), None, own)
    return changes


def _new_names(count: int, taken: Iterable[Iterable[str]]) -> list[str]:
    """Name new clusters, counting on from those that an extended reference has."""
    numbers = [int(match[1]) for names in taken for name in names if (match := re.fullmatch(r"new_(\d+)", name))]
    first = max(numbers, default=-1) + 1
    return [f"new_{first + number}" for number in range(count)]


def _result(key: str, labelling: Labelling, known: pd.Index, fresh: list[str], record: Mapping[str, Any]) -> Result:
    """Name the labels. Those that no cell has are no category, and their columns go last."""
    posterior = labelling.confidence.posterior
    names = pd.Index([*known, *fresh, absent_name(_UNSEEN, known)])[: posterior.shape[1]]
    labels = pd.Categorical.from_codes(labelling.labels, names).remove_unused_categories()
    order = np.argsort(~names.isin(labels.categories), kind="stable")
    if len(names) > len(known) + len(fresh) and not posterior.getnnz(axis=0)[-1]:
        order = order[:-1]
    confidence = labelling.confidence._replace(posterior=posterior[:, order].sorted_indices())
    nearest = pd.Categorical.from_codes(labelling.nearest, known).remove_unused_categories()
    return Result(key, labels, confidence, record, {"nearest": nearest}, clusters=names[order].to_list())


def _in_own_type(result: Result, column: pd.Series) -> tuple[Any, Result]:
    """Give flags and integers their type back. A new cluster has no such value, so its cells have none."""
    original = pd.Categorical(column).remove_unused_categories()
    places = original.categories.astype(str).get_indexer(result.labels.categories)
    codes, is_categorical = relabel(result.labels.codes, places), isinstance(column.dtype, pd.CategoricalDtype)
    if original.categories.dtype.kind not in "biu":
        return result.labels.as_ordered() if original.ordered and (places >= 0).all() else result.labels, result
    values = pd.Categorical.from_codes(codes, dtype=original.dtype).remove_unused_categories()
    if result.confidence is not None:
        confidence = result.confidence._replace(pep=np.where(codes >= 0, result.confidence.pep, np.nan))
        result = result._replace(
            labels=result.labels.remove_categories(result.labels.categories[places < 0]), confidence=confidence
        )
    if is_categorical:
        return values, result
    nullable = pd.array(original.categories.to_numpy()).take(codes, allow_fill=True)
    return nullable if (codes < 0).any() else pd.Series(nullable).astype(column.dtype).values, result


def _averaged(values: Array, mapped: MappedQuery) -> Array:
    present = np.isfinite(values)
    weight = np.where(among_annotated(mapped.votes, present) & (mapped.new < 0), mapped.votes @ present, 0)
    return mapped.votes @ np.where(present, values, 0) / np.where(weight > 0, weight, np.nan)


def groups_of(record: Mapping[str, Any], key: str) -> str:
    """Name the reference's column that a query's `key` came from: an annotation, if it had no clusters."""
    return str(record.get("groups", key))


def read_mapping(query: Handle, reference: Handle, key: str) -> tuple[Mapping[str, Any], Array]:
    """Return the parameters and coordinates of a query's mapping, unless it was not onto this reference as it is."""
    record, target = read_record(query, key), query.target
    name = entry(key, "mnn") if "reference" in record else CORRECTED_KEY
    if "n_reference" not in record or not {key, entry(key, "novel")} <= set(target.obs) or name not in target.obsm:
        raise ValueError("The query has not been ingested. Run ffc.tl.ingest(query, reference) first.")
    rep, again = str(record["params"]["use_rep"]), "Run ffc.tl.ingest(query, reference) again."
    if "reference" in record:
        carried = {column: read_record(query, entry(column, "validation")) for column in target.obs}
        tied = {column: own for column, own in carried.items() if "reference" in own and own["params"]["key"] == key}
        changed = [
            column
            for column, own in {key: record, **tied}.items()
            if (column == key or column in reference.target.obs)
            and own["reference"] != fingerprint(reference, groups_of(record, key) if column == key else column, rep)
        ]
    else:  # Format 1 recorded the reference's size and labels, and shared one X_mnn among all keys.
        if sum(is_record(other) and "n_reference" in other for other in target.uns.values()) > 1:
            raise ValueError(f"The query was ingested under several keys, which share one {name!r}. {again}")
        same = (
            record["n_reference"] == reference.target.n_obs
            and reference.labels(key).categories.isin(record["clusters"]).all()
        )
        changed = [] if same else [key]
    if changed:
        raise ValueError(
            f"The query was ingested into another reference, or this one's cells, {rep!r} or labels in {changed} "
            f"have changed since. {again}"
        )
    return record["params"], as_points(target.obsm[name], name)
