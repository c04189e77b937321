"""The tree and the markers that the page shows. What is missing is computed for the page alone."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ... import tl
from ..._containers.handle import Handle
from ..._containers.inputs.columns import BatchKey, batch_names
from ..._containers.inputs.graph import scalar
from ..._containers.inputs.sources import GeneArguments
from ..._containers.keys import as_names, entry
from ..._containers.results.markers import read_findings, read_split_findings
from ..._containers.results.reading import StaleError
from ..._containers.results.records import read_record
from ..._containers.results.trees import StoredTree, read_tree
from ..._core.graph.labels import NO_LABEL


def read_or_grow_tree(handle: Handle, key: str, n_jobs: int | None) -> StoredTree:
    """Read the tree, or grow one if there is none in which each cluster is one branch."""
    with suppress(KeyError, StaleError):
        stored = read_tree(handle, key)
        if (stored.nodes >= 0).all() and NO_LABEL not in stored.node_labels():
            return stored
    tl.tree(handle, key, n_jobs=n_jobs)
    return read_tree(handle, key)


def explain_as_needed(
    handle: Handle,
    key: str,
    stored: StoredTree | None,
    *,
    obs: str | Sequence[str] | None,
    batch_key: BatchKey,
    arguments: GeneArguments,
    n_jobs: int | None,
) -> None:
    """Run `explain` unless it has seen all that the page asks for. Its earlier arguments stay."""
    record = read_record(handle, entry(key, "markers"))
    earlier: dict[str, Any] = {name: scalar(v) for name, v in record.get("params", {}).items()}
    earlier_batches = [
        name for name in batch_names(earlier.get("batch_key")) if handle.has_column(name)
    ]
    given = {name: value for name, value in arguments._asdict().items() if value is not None}

    checks_batches = set(batch_names(batch_key)) <= set(earlier_batches)
    checks_columns = set(as_names(obs)) <= set(np.atleast_1d(record.get("checked", ())))
    if checks_batches and checks_columns and not given and _is_explained(handle, key, stored):
        return

    options = {**earlier, **given, "batch_key": [*earlier_batches, *batch_names(batch_key)]}
    if "layer" in given or "use_raw" in given:
        options.update(layer=arguments.layer, use_raw=arguments.use_raw)
    if obs is not None:
        options["obs"] = obs
    elif "obs" in earlier:
        options["obs"] = [name for name in as_names(earlier["obs"]) if handle.has_column(name)]
    tl.explain(handle, key, n_jobs=n_jobs, **options)


def _is_explained(handle: Handle, key: str, stored: StoredTree | None) -> bool:
    try:
        read_findings(handle, key)
    except (KeyError, StaleError):
        return False
    # Format 3 did not say what kind of thing each cluster follows.
    if "causes" not in read_record(handle, entry(key, "markers")):
        return False
    return stored is None or read_split_findings(handle, key, stored) is not None
