"""Read a stored result, as its labels stand now. docs/results.md gives the rules."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._fire.confidence import summarize
from .._graph.labels import NO_CELLS, one_hot, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .embedding import in_memory
from .handle import Handle
from .keys import COLUMNS, DEFAULT_KEY, entry
from .provenance import graph_params
from .records import current_labels, posterior_record, read_marks, read_record, tool_of
from .upgrade import recover_origin

SWEEP_COLUMNS = ("fire_temp", "resolution", "n_clusters", "stability", "confident", "silhouette")


class StaleError(ValueError):
    """A result no longer describes the labels."""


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

    if needs_trials and key in handle.target.obs:
        validate = handle.call("validate", f'"{key}"')
        is_ours = bool(read_record(handle, key))
        call = f"{call} with n_trials above 0, or {validate}" if is_ours else validate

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
    return str(record["params"]["key"]) if tool_of(record) == "transfer" else key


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
    if name in ("pep", "entropy") and can_be_checked and _read_columns(handle, key).were_merged:
        posterior = read_posterior(handle, key)
        return getattr(summarize(posterior.matrix, posterior.own_column), name)
    return _read_numbers(handle, entry(key, name))


def carried_columns(handle: Handle, key: str) -> dict[str, Any]:
    """Read the columns of a result that stay true when its clusters are named and merged."""
    return {
        part: handle.column(entry(key, part)).values.copy()
        for part in ("visits", "novel")
        if entry(key, part) in handle.target.obs
    }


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
    columns = _read_columns(handle, key)
    labels = handle.labels(key)

    # Each column takes the name of its cells. One without labelled cells keeps its old name.
    names = []
    taken = set(labels.categories)
    for stored_name, code in zip(columns.stored_names, columns.codes, strict=False):
        name = labels.categories[code] if code >= 0 else absent_name(stored_name, taken)
        names.append(name)
        taken.add(name)

    # The present clusters come first, in their order. Columns that share a name are summed.
    present = labels.categories[labels.categories.isin(names)]
    clusters = pd.Index(list(dict.fromkeys([*present, *names])))
    matrix = _read_matrix(handle, key) @ one_hot(clusters.get_indexer(names), len(clusters))
    matrix.sort_indices()

    if columns.were_merged and not quiet:
        refresh = handle.call("annotate", "{}", f'key="{key}"', f'key_added="{key}"')
        logg.warning(
            f"Clusters of {key!r} were merged or unlabelled. The posterior is updated to match, "
            f"but obs['{key}_pep'] is out of date until you run {refresh}."
        )
    own_column = relabel(labels.codes, clusters.get_indexer(labels.categories))
    return Posterior(matrix, clusters, own_column)


def validate_call(handle: Handle, key: str) -> str:
    """Spell the call that gives labels a fresh posterior, on the graph that they came from."""
    graph = graph_params(handle, key).get("obsp", "connectivities")
    if graph == "connectivities":
        return handle.call("validate", repr(key))
    return handle.call("validate", repr(key), f"obsp={graph!r}")


def absent_name(name: str, taken: Container[str]) -> str:
    """Name the column of a cluster that has no cells."""
    while name in taken:
        name = f"{name} (absent)"
    return name


class _Columns(NamedTuple):
    """The columns of a stored posterior."""

    stored_names: list[str]
    codes: Array  # The label that each column's cells have now.

    @property
    def were_merged(self) -> bool:
        """Whether some now share a label, or have lost theirs."""
        present = self.codes[self.codes != NO_CELLS]
        return bool((present < 0).any() or len(np.unique(present)) < len(present))


def _read_columns(handle: Handle, key: str) -> _Columns:
    """Line the columns up with the labels, or refuse labels that have changed too much."""
    record = posterior_record(handle, key)
    labels = read_labels(handle, key)
    stored_names = [str(name) for name in record.get("clusters", ())]
    refresh = f"Run {validate_call(handle, key)} to get a posterior for the labels as they are."

    n_columns = len(stored_names)
    if has_posterior(handle, key):
        n_columns = handle.target.obsm[entry(key, "posterior")].shape[1]
    if not record or len(stored_names) != n_columns:
        raise StaleError(
            f"The record of the posterior of {key!r} is gone from uns, as happens in "
            f"anndata.concat. {refresh}"
        )

    origin = _read_origin(handle, key, record, stored_names)
    if origin is None:
        raise StaleError(
            f"Not all of these cells are marked as part of the stored result {key!r}. {refresh}"
        )

    codes = current_labels(origin, labels, max(n_columns, origin.max(initial=0) + 1))
    if codes is None:
        raise StaleError(
            f"obs[{key!r}] has changed since its posterior was computed, by more than renaming "
            f"and merging: cells of one cluster now have different labels. {refresh}"
        )
    return _Columns(stored_names, codes)


def _read_origin(
    handle: Handle, key: str, record: Mapping[str, Any], stored_names: list[str]
) -> Array | None:
    """Find the column that was each cell's own when the result was written."""
    if "stamp" in record:
        return read_marks(handle, entry(key, "origin"), record)

    # Format 1
    if entry(key, "pep") not in handle.target.obs:
        return None
    pep = _read_numbers(handle, entry(key, "pep"))
    return recover_origin(_read_matrix(handle, key), pep, handle.labels(key), stored_names)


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
