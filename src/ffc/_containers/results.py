"""The stored form of a result. docs/results.md describes it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._core.confidence.statistics import Confidence
from .._core.graph.labels import one_hot
from .._core.runtime.compiling import Array
from .handle import Handle

FORMAT_VERSION = 1
DEFAULT_KEY = "forest_fire"
SWEEP_KEY = "forest_fire_sweep"
_STATISTICS = ("pep", "entropy", "visits")
_COLUMNS = ("novel", *_STATISTICS, "order", "heat")


class Posterior(NamedTuple):
    """A stored posterior, with its columns named as the clusters are named now."""

    matrix: sp.csr_matrix
    clusters: pd.Index
    own: Array  # Each cell's column, or -1.


def check_key(name: str, key: Any) -> None:
    """Require a key that h5ad and zarr can store."""
    if not isinstance(key, str):
        raise TypeError(f"{name} must be a string, not {key!r}.")
    if not key or "/" in key or key == "_index":
        raise ValueError(f"{name}={key!r} could not be saved: it must not be empty, '_index', or hold a '/'.")


def check_replaceable(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds a graph's or an embedding's record."""
    if key in ("neighbors", "pca", "umap", "log1p", "hvg") and key in handle.target.uns:
        raise ValueError(f"Results under {key!r} would overwrite scanpy's uns[{key!r}]. Choose another key.")


def new_record(params: Mapping[str, Any], clusters: Any) -> dict[str, Any]:
    """Make the entry for `uns`. Parameters that are `None` are left out, as older anndata cannot store them."""
    params = {name: value for name, value in params.items() if value is not None}
    return {
        "params": params,
        "format_version": FORMAT_VERSION,
        "clusters": np.asarray(clusters, dtype=object),
    }


def write_labels(
    handle: Handle,
    key: str,
    labels: pd.Categorical,
    confidence: Confidence | None,
    record: Mapping[str, Any],
    *,
    obs: Mapping[str, Any],
    obsm: Mapping[str, Any] | None = None,
) -> None:
    """Replace all that is stored under `key`. `obs` and `obsm` hold further entries, under their full names."""
    statistics, posterior = _confidence_entries(key, confidence)
    replaced = [key, *(name for name, values in obs.items() if isinstance(values, pd.Categorical))]
    handle.write(
        obs={key: labels, **statistics, **obs},
        obsm={**posterior, **(obsm or {})},
        uns={key: record},
        stale={
            "obs": [f"{key}_{name}" for name in _COLUMNS],
            "obsm": [f"{key}_posterior"],
            "uns": [
                f"{key}_validation",
                *(cache for name in replaced for cache in (f"{name}_colors", f"dendrogram_{name}")),
            ],
        },
    )


def write_validation(handle: Handle, key: str, confidence: Confidence, record: Mapping[str, Any]) -> None:
    """Store a posterior for labels that are not ours. `uns[key]` belongs to whatever made them."""
    statistics, posterior = _confidence_entries(key, confidence)
    handle.write(obs=statistics, obsm=posterior, uns={f"{key}_validation": record})


def _confidence_entries(key: str, confidence: Confidence | None) -> tuple[dict[str, Any], dict[str, Any]]:
    if confidence is None:
        return {}, {}
    statistics = {
        f"{key}_{name}": getattr(confidence, name) for name in _STATISTICS if getattr(confidence, name) is not None
    }
    return statistics, {f"{key}_posterior": confidence.posterior}


def read_record(handle: Handle, name: str) -> Mapping[str, Any]:
    """Return our entry `uns[name]`, or an empty one. Refuse one from a later release."""
    record = handle.target.uns.get(name)
    if not isinstance(record, Mapping) or "format_version" not in record:
        return {}
    if (version := int(np.asarray(record["format_version"]).item())) > FORMAT_VERSION:
        raise ValueError(f"uns[{name!r}] has format version {version}, from a later release. Upgrade scanpy-ffc.")
    return record


def missing(handle: Handle, key: str, what: str, *, needs_trials: bool = True) -> KeyError:
    """Make the error for an absent result, naming the call that makes it."""
    data = handle.spelling.partition("[")[0] + (f', mod="{handle.mod}"' if handle.mod else "")
    call = f"ffc.tl.forest_fire({data}" + (")" if key == DEFAULT_KEY else f', key_added="{key}")')
    if needs_trials and key in handle.target.obs:
        validate = f'ffc.tl.validate({data}, "{key}")'
        call = f"{call} with n_trials above 0, or {validate}" if read_record(handle, key) else validate
    holders = [mod for mod, part in handle.modalities.items() if key in part.obs]
    other = f' Or pass mod="{holders[0]}", which has {key!r}.' if holders else ""
    return KeyError(f"There is no {what} for {key!r}. Run {call} first.{other}")


def read_labels(handle: Handle, key: str) -> pd.Categorical:
    """Read the labels of a result."""
    if key not in handle.target.obs:
        raise missing(handle, key, "clustering")
    return handle.labels(key)


def read_statistic(handle: Handle, key: str, name: str) -> Array:
    """Read one of the per-cell numbers of a result, with NaN where it has none."""
    if f"{key}_{name}" not in handle.target.obs:
        traced = name in ("order", "heat")
        raise missing(handle, key, "heat trace" if traced else name.replace("pep", "PEP"), needs_trials=not traced)
    return handle.target.obs[f"{key}_{name}"].to_numpy(dtype=np.float64, na_value=np.nan)


def read_novel(handle: Handle, key: str) -> Array:
    """Mark the ingested cells that formed new clusters."""
    if f"{key}_novel" not in handle.target.obs:
        return np.zeros(handle.target.n_obs, bool)
    return handle.target.obs[f"{key}_novel"].to_numpy(dtype=bool, na_value=False)


def result_table(handle: Handle, key: str, annotations: Iterable[str]) -> pd.DataFrame:
    """Gather the per-cell columns of a result."""
    names = [key, *(f"{key}_{name}" for name in _COLUMNS), *annotations]
    return handle.target.obs[[name for name in dict.fromkeys(names) if name in handle.target.obs]]


def read_posterior(handle: Handle, key: str) -> Posterior:
    """Read a posterior, following clusters that have been renamed, reordered, merged or sliced away."""
    record = read_record(handle, f"{key}_validation") or read_record(handle, key)
    if f"{key}_posterior" not in handle.target.obsm:
        raise missing(handle, key, "posterior")
    matrix = sp.csr_matrix(handle.target.obsm[f"{key}_posterior"])
    stored = [str(name) for name in record.get("clusters", ())]
    if len(stored) != matrix.shape[1]:
        raise ValueError(
            f"The names of the columns of obsm['{key}_posterior'] are missing from uns, as happens in "
            f"anndata.concat. Run ffc.tl.validate({handle.spelling}, {key!r}) to get a new posterior."
        )
    labels = handle.labels(key)
    names = _current_names(stored, matrix, labels, read_statistic(handle, key, "pep"))
    # The present clusters come first, in their order. Columns that share a name are summed.
    known = set(names)
    clusters = pd.Index(list(dict.fromkeys([*(name for name in labels.categories if name in known), *names])))
    matrix = matrix @ one_hot(clusters.get_indexer(names), len(clusters))
    matrix.sort_indices()
    return Posterior(matrix, clusters, np.append(clusters.get_indexer(labels.categories), -1)[labels.codes])


def _current_names(stored: list[str], matrix: sp.csr_matrix, labels: pd.Categorical, pep: Array) -> list[str]:
    """Name each column after the label that most of its cells now carry.

    A cell's original column is the one that holds 1 - PEP. That survives any slicing or renaming.
    """
    cells = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    own = (np.abs(matrix.data - (1 - pep[cells])) < 1e-6) & (labels.codes[cells] >= 0)
    cells, columns = cells[own], matrix.indices[own]
    codes = labels.codes[cells]
    # Where several columns tie for a cell, it counts only for the one that has its label's name.
    tied = np.bincount(cells)[cells] > 1
    keep = ~tied | (labels.categories.get_indexer(stored)[columns] == codes)
    votes = sp.csr_matrix(
        (np.where(tied, 1e-9, 1)[keep], (columns[keep], codes[keep])),
        shape=(len(stored), max(len(labels.categories), 1)),
    )
    winners, voted = np.asarray(votes.argmax(axis=1)).ravel(), np.diff(votes.indptr) > 0
    current = labels.categories.to_list()
    taken = {current[code] for code in winners[voted]}
    return [
        current[code] if has_cells else f"{name} (absent)" if name in taken else name
        for name, code, has_cells in zip(stored, winners, voted, strict=True)
    ]
