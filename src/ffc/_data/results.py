"""Read a stored result, as its labels stand now. docs/results.md gives the rules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._fire.confidence import summarize
from .._graph.labels import one_hot, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .handle import Handle, in_memory
from .inputs import Origin
from .keys import COLUMNS, DEFAULT_KEY, entry
from .records import (
    Marked,
    StaleError,
    are_merged,
    labels_now,
    names_now,
    posterior_record,
    refreshed_by,
)
from .upgrade import origin_of_format_1, read_record

SWEEP_COLUMNS = ("fire_temp", "resolution", "n_clusters", "stability", "confident", "silhouette")


class Posterior(NamedTuple):
    """A stored posterior, with its columns named as the clusters are named now."""

    matrix: sp.csr_matrix
    clusters: pd.Index
    own_column: Array  # The column of each cell's label, or -1.


def missing(handle: Handle, key: str, what: str, *, needs_trials: bool = True) -> KeyError:
    """Make the error for an absent result, naming the call that makes it."""
    if key == DEFAULT_KEY:
        call = handle.call("forest_fire")
    else:
        call = handle.call("forest_fire", f'key_added="{key}"')

    # Clustering again would overwrite labels that came from anywhere else.
    is_from_fire = read_record(handle, key).get("tool") == "forest_fire"
    if needs_trials and key in handle.target.obs:
        validate = handle.call("validate", f'"{key}"')
        call = f"{call} with n_trials above 0, or {validate}" if is_from_fire else validate
    elif key in handle.target.obs and not is_from_fire:
        return KeyError(
            f"There is no {what} for {key!r}: only the clusters of ffc.tl.forest_fire have one. "
            f"Pass their key, such as key={DEFAULT_KEY!r}."
        )

    message = f"There is no {what} for {key!r}. Run {call} first."
    holders = [mod for mod, modality in handle.modalities.items() if key in modality.obs]
    if holders:
        message += f' Or pass mod="{holders[0]}", which has {key!r}.'
    return KeyError(message)


def read_labels(handle: Handle, key: str) -> pd.Categorical:
    """Read the labels of a result."""
    if not handle.has_column(key):
        raise missing(handle, key, "clustering")
    return handle.labels(key)


def read_clusters(handle: Handle, key: str) -> pd.Categorical:
    """Read labels that a tool is to work on, and refuse a column that holds none."""
    if not handle.has_column(key):
        raise missing(handle, key, "clustering")
    return handle.groups(key)


def chosen_clusters(split: Any, labels: pd.Categorical, key: str) -> list[str] | None:
    """Check the argument `split`, which names one cluster or several."""
    if split is None:
        return None
    chosen = list(dict.fromkeys(str(name) for name in np.atleast_1d(split)))
    if not set(chosen) <= set(labels.categories):
        raise KeyError(f"split names {chosen}, but {key!r} has {labels.categories.to_list()}.")
    return chosen


def mapping_key(handle: Handle, key: str) -> str:
    """Name the result of `ingest` with which a column was carried over, or else the column."""
    record = read_record(handle, entry(key, "validation"))
    return str(record["params"]["key"]) if record.get("tool") == "transfer" else key


def read_novel(handle: Handle, key: str) -> Array:
    """Mark the ingested cells that formed new clusters."""
    key = mapping_key(handle, key)
    if entry(key, "novel") not in handle.target.obs:
        return np.zeros(handle.target.n_obs, bool)
    return handle.column(entry(key, "novel")).to_numpy(dtype=bool, na_value=False)


def has_posterior(handle: Handle, key: str) -> bool:
    """Say whether a posterior is stored, be it current or not."""
    return entry(key, "posterior") in handle.target.obsm


def read_statistic(handle: Handle, key: str, name: str) -> Array:
    """Read one of the per-cell numbers of a result, with NaN where it has none."""
    if entry(key, name) not in handle.target.obs:
        if name in ("order", "heat"):
            raise missing(handle, key, "heat trace", needs_trials=False)
        raise missing(handle, key, "PEP" if name == "pep" else name)

    # After a merge by hand, the stored PEP and entropy are out of date.
    can_be_checked = has_posterior(handle, key) or entry(key, "origin") in handle.target.obsm
    if name in ("pep", "entropy") and can_be_checked and are_merged(_columns_now(handle, key)):
        posterior = read_posterior(handle, key)
        return getattr(summarize(posterior.matrix, posterior.own_column), name)
    return _read_numbers(handle, entry(key, name))


def result_table(handle: Handle, key: str, annotations: Sequence[str]) -> pd.DataFrame:
    """Gather the per-cell columns of a result."""
    names = [key, *(entry(key, part) for part in COLUMNS if part not in ("nearest", "own_cluster"))]
    for annotation in annotations:
        names += [annotation, entry(annotation, "pep")]
    # These go last, for scripts that count columns.
    names += [entry(labels, "nearest") for labels in (key, *annotations)]

    obs = handle.target.obs
    return obs[[name for name in dict.fromkeys(names) if name in obs]]


def read_posterior(handle: Handle, key: str, *, quiet: bool = False) -> Posterior:
    """Read a posterior, following clusters that were renamed, reordered, merged or sliced away."""
    if not has_posterior(handle, key):
        raise missing(handle, key, "posterior")
    codes = _columns_now(handle, key)
    labels = handle.labels(key)
    names = names_now(posterior_record(handle, key)["clusters"], codes, labels)

    # The present clusters come first, in their order. Columns that share a name are summed.
    present = labels.categories[labels.categories.isin(names)]
    clusters = pd.Index(list(dict.fromkeys([*present, *names])))
    matrix = _read_matrix(handle, key) @ one_hot(clusters.get_indexer(names), len(clusters))
    matrix.sort_indices()

    if are_merged(codes) and not quiet:
        refresh = handle.call("annotate", "{}", f'key="{key}"', f'key_added="{key}"')
        logg.warning(
            f"Clusters of {key!r} were merged or unlabelled. The posterior is updated to match, "
            f"but obs['{key}_pep'] is out of date until you run {refresh}."
        )
    own_column = relabel(labels.codes, clusters.get_indexer(labels.categories))
    return Posterior(matrix, clusters, own_column)


def validate_call(handle: Handle, key: str) -> str:
    """Spell the call that gives labels a fresh posterior, on the graph that they came from."""
    graph = Origin.of_labels(handle, key).source.get("obsp", "connectivities")
    if graph == "connectivities":
        return handle.call("validate", repr(key))
    return handle.call("validate", repr(key), f"obsp={graph!r}")


def _columns_now(handle: Handle, key: str) -> Array:
    """Find the label that each column's cells have now, or refuse labels that have changed more."""
    record = posterior_record(handle, key)
    labels = read_labels(handle, key)
    stored_names = [str(name) for name in record.get("clusters", ())]
    n_columns = len(stored_names)
    if has_posterior(handle, key):
        n_columns = handle.target.obsm[entry(key, "posterior")].shape[1]

    with refreshed_by(validate_call(handle, key), "posterior", key):
        if not record or len(stored_names) != n_columns:
            raise StaleError("Its record is gone from uns, as happens in anndata.concat.")
        if "stamp" in record or entry(key, "pep") not in handle.target.obs:
            origin = Marked.read(handle, entry(key, "origin"), record).groups
        else:
            pep = _read_numbers(handle, entry(key, "pep"))
            origin = origin_of_format_1(_read_matrix(handle, key), pep, labels, stored_names)
        return labels_now(origin, labels, max(n_columns, origin.max(initial=0) + 1))


def _read_matrix(handle: Handle, key: str) -> sp.csr_matrix:
    return sp.csr_matrix(in_memory(handle.target.obsm[entry(key, "posterior")]))


def _read_numbers(handle: Handle, name: str) -> Array:
    return handle.column(name).to_numpy(dtype=np.float64, na_value=np.nan)


def is_sweep(value: Any) -> bool:
    """Test for the table of a sweep."""
    return isinstance(value, pd.DataFrame) and set(SWEEP_COLUMNS) <= set(value)


def check_sweep_key(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds anything else."""
    if key in handle.target.uns and not is_sweep(in_memory(handle.target.uns[key])):
        raise ValueError(f"The table would overwrite uns[{key!r}]. Choose another key.")
