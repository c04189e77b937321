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
from ..keys import CORRECTED_KEY, check_key, entry
from ..results.reading import absent_name
from ..results.records import is_record, new_record, read_record
from ..results.writing import Changes, Result
from .reference import fingerprint

_UNSEEN = "unseen"  # The posterior's column for a type that the reference lacks, and that forms no cluster.


class Annotations:
    """Columns of the reference: labels to vote on, and numbers to average."""

    def __init__(self, reference: Handle, names: Iterable[str], key: str) -> None:
        self.columns = {name: reference.column(name) for name in names if name != key}
        self.labels = {
            name: reference.groups(name) for name, column in self.columns.items() if column.dtype.kind != "f"
        }
        for name in self.columns:
            check_key("obs", name)
            parts = {entry(owner, part) for owner in (key, *self.labels) for part in ("pep", "entropy")}
            if name in parts | {entry(key, "novel")}:
                raise ValueError(f"obs names {name!r}, which ingest writes itself. Leave it out.")


def batch_rows(query: Handle, batch_key: str | None) -> dict[str, Array]:
    """List the rows of each batch, under the name by which messages call it."""
    if batch_key is None:
        return {"The query": np.arange(query.target.n_obs)}
    batches = read_batches(query, batch_key)
    return {f"The query's batch {name!r}": np.flatnonzero(batches == name) for name in batches.categories}


def mapped_changes(
    changes: Changes,
    reference: Handle,
    key: str,
    annotations: Annotations,
    mapped: MappedQuery,
    record: Mapping[str, Any],
    coordinates: Mapping[str, Array],
) -> Changes:
    """Add all that a mapping stores."""
    known, rep = reference.labels(key).categories, record["params"]["use_rep"]
    fresh = _new_names(n_groups(mapped.new), [known, *(labels.categories for labels in annotations.labels.values())])
    record = {**record, "n_reference": reference.target.n_obs, "reference": fingerprint(reference, key, rep)}
    result = _result(key, mapped.clusters, known, fresh, record)
    changes.labels(
        result._replace(obs={"novel": mapped.new >= 0}, obsm={"mnn": coordinates[CORRECTED_KEY].copy()}), coordinates
    )
    voted = dict(zip(annotations.labels, mapped.annotations, strict=True))
    for name, column in annotations.columns.items():
        own = new_record("transfer", {"key": key})
        if name in voted:
            own["reference"] = fingerprint(reference, name, rep)
            result = _result(name, voted[name], annotations.labels[name].categories, fresh, own)
            values, result = _in_own_type(result, column)
            changes.transfer(name, values, result, own)
        else:
            changes.transfer(name, _averaged(column.to_numpy(np.float64, na_value=np.nan), mapped), None, own)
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
    return Result(key, labels, confidence, record, clusters=names[order].to_list())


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
            and own["reference"] != fingerprint(reference, column, rep)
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
