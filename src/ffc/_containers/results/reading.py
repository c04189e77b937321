"""Read a stored result, as its labels stand now. docs/results.md gives the rules."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scanpy import logging as logg

from ..._core.confidence.statistics import summarize
from ..._core.graph.labels import NO_CELLS, one_hot, relabel
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.graph import scalar
from ..keys import COLUMNS, DEFAULT_KEY, entry
from .format_1 import recover_origin
from .records import follow, graph_params, posterior_record, read_marks, read_record


class StaleError(ValueError):
    """A result no longer describes the labels."""


class Posterior(NamedTuple):
    """A stored posterior, with its columns named as the clusters are named now."""

    matrix: sp.csr_matrix
    clusters: pd.Index
    own: Array  # Each cell's column, or -1.


def missing(handle: Handle, key: str, what: str, *, needs_trials: bool = True) -> KeyError:
    """Make the error for an absent result, naming the call that makes it."""
    call = handle.call("forest_fire", *([] if key == DEFAULT_KEY else [f'key_added="{key}"']))
    if needs_trials and key in handle.target.obs:
        validate = handle.call("validate", f'"{key}"')
        call = f"{call} with n_trials above 0, or {validate}" if read_record(handle, key) else validate
    holders = [mod for mod, part in handle.modalities.items() if key in part.obs]
    other = f' Or pass mod="{holders[0]}", which has {key!r}.' if holders else ""
    return KeyError(f"There is no {what} for {key!r}. Run {call} first.{other}")


def read_labels(handle: Handle, key: str) -> pd.Categorical:
    """Read the labels of a result."""
    if key not in handle.target.obs:
        raise missing(handle, key, "clustering")
    return handle.labels(key)


def chosen_clusters(split: Any, labels: pd.Categorical, key: str) -> list[str] | None:
    """Check the argument `split`, which names one cluster or several."""
    chosen = None if split is None else list(dict.fromkeys(map(str, np.atleast_1d(split))))
    if chosen and not set(chosen) <= set(labels.categories):
        raise KeyError(f"split names {chosen}, but {key!r} has {labels.categories.to_list()}.")
    return chosen


def read_novel(handle: Handle, key: str) -> Array:
    """Mark the ingested cells that formed new clusters. A transferred column has the flag of its mapping."""
    if scalar((record := read_record(handle, entry(key, "validation"))).get("tool")) == "transfer":
        key = str(record["params"]["key"])
    if entry(key, "novel") not in handle.target.obs:
        return np.zeros(handle.target.n_obs, bool)
    return handle.column(entry(key, "novel")).to_numpy(dtype=bool, na_value=False)


def has_posterior(handle: Handle, key: str) -> bool:
    """Say whether a posterior is stored, be it current or not."""
    return entry(key, "posterior") in handle.target.obsm


def read_statistic(handle: Handle, key: str, name: str) -> Array:
    """Read one of the per-cell numbers of a result, with NaN where it has none."""
    if entry(key, name) not in handle.target.obs:
        traced = name in ("order", "heat")
        raise missing(handle, key, "heat trace" if traced else name.replace("pep", "PEP"), needs_trials=not traced)
    tied = has_posterior(handle, key) or entry(key, "origin") in handle.target.obsm
    if name in ("pep", "entropy") and tied and _is_pooled(_follow(handle, key)[1]):
        posterior = read_posterior(handle, key)
        return getattr(summarize(posterior.matrix, posterior.own), name)
    return _numbers(handle, entry(key, name))


def carried_columns(handle: Handle, key: str) -> dict[str, Any]:
    """Read the columns of a result that stay true when its clusters are named and merged."""
    parts = (part for part in ("visits", "novel") if entry(key, part) in handle.target.obs)
    return {part: handle.column(entry(key, part)).values.copy() for part in parts}


def result_table(handle: Handle, key: str, annotations: Iterable[str]) -> pd.DataFrame:
    """Gather the per-cell columns of a result."""
    carried = [column for name in annotations for column in (name, entry(name, "pep"))]
    names = [key, *(entry(key, part) for part in COLUMNS if part != "nearest"), *carried]
    names += [entry(name, "nearest") for name in (key, *carried[::2])]  # Last, for scripts that count columns.
    return handle.target.obs[[name for name in dict.fromkeys(names) if name in handle.target.obs]]


def read_posterior(handle: Handle, key: str, *, quiet: bool = False) -> Posterior:
    """Read a posterior, following clusters that have been renamed, reordered, merged or sliced away."""
    if not has_posterior(handle, key):
        raise missing(handle, key, "posterior")
    stored, now = _follow(handle, key)
    labels, matrix = handle.labels(key), _matrix(handle, key)
    current = labels.categories.to_list()
    names, taken = [current[code] if code >= 0 else "" for code in now[: len(stored)]], set(current)
    for column in np.flatnonzero(now[: len(stored)] < 0):
        names[column] = absent_name(stored[column], taken)
        taken.add(names[column])
    # The present clusters come first, in their order. Columns that share a name are summed.
    known = set(names)
    clusters = pd.Index(list(dict.fromkeys([*(name for name in current if name in known), *names])))
    matrix = matrix @ one_hot(clusters.get_indexer(names), len(clusters))
    matrix.sort_indices()
    if _is_pooled(now) and not quiet:
        refresh = handle.call("annotate", "{}", f'key="{key}"', f'key_added="{key}"')
        logg.warning(
            f"Clusters of {key!r} were merged or unlabelled. This follows that, "
            f"but obs['{key}_pep'] will not until you run {refresh}."
        )
    return Posterior(matrix, clusters, relabel(labels.codes, clusters.get_indexer(labels.categories)))


def validate_call(handle: Handle, key: str) -> str:
    """Spell the call that gives labels a fresh posterior, on the graph that they came from."""
    graph = graph_params(handle, key).get("obsp", "connectivities")
    return handle.call("validate", repr(key), *([] if graph == "connectivities" else [f"obsp={graph!r}"]))


def absent_name(name: str, taken: Container[str]) -> str:
    """Name the column of a cluster that has no cells."""
    return absent_name(f"{name} (absent)", taken) if name in taken else name


def _follow(handle: Handle, key: str) -> tuple[list[str], Array]:
    """Return the names of the posterior's columns, and each column's label now."""
    record, labels = posterior_record(handle, key), read_labels(handle, key)
    stored = [str(name) for name in record.get("clusters", ())]
    refresh = f"Run {validate_call(handle, key)} to get a posterior for the labels as they are."
    width = handle.target.obsm[entry(key, "posterior")].shape[1] if has_posterior(handle, key) else len(stored)
    if not record or len(stored) != width:
        raise StaleError(
            f"The record of the posterior of {key!r} is gone from uns, as happens in anndata.concat. {refresh}"
        )
    origin: Array | None
    if "stamp" not in record:  # Format 1
        pep = _numbers(handle, entry(key, "pep")) if entry(key, "pep") in handle.target.obs else None
        origin = None if pep is None else recover_origin(_matrix(handle, key), pep, labels, stored)
    else:
        origin = read_marks(handle, entry(key, "origin"), record)
    if origin is None:
        raise StaleError(f"Not all of these cells are marked as part of the stored result {key!r}. {refresh}")
    now = follow(origin, labels, max(len(stored), origin.max(initial=0) + 1))
    if now is None:
        raise StaleError(
            f"obs[{key!r}] has changed since its posterior was computed, by more than renaming and merging: "
            f"cells of one cluster now have different labels. {refresh}"
        )
    return stored, now


def _is_pooled(now: Array) -> bool:
    present = now[now != NO_CELLS]
    return bool((present < 0).any() or len(np.unique(present)) < len(present))


def _matrix(handle: Handle, key: str) -> sp.csr_matrix:
    return sp.csr_matrix(in_memory(handle.target.obsm[entry(key, "posterior")]))


def _numbers(handle: Handle, name: str) -> Array:
    return handle.column(name).to_numpy(dtype=np.float64, na_value=np.nan)
