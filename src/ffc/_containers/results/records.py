"""Our entries in `uns`, and the mark on each cell that ties it to one of them."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from ..._version import __version__
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.graph import scalar
from ..keys import entry

FORMAT_VERSION = 2


def new_record(tool: str, params: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Make an entry for `uns`. Parameters that are `None` are left out, as older anndata cannot store them."""
    params = {name: value for name, value in params.items() if value is not None}
    return {"params": params, "format_version": FORMAT_VERSION, "version": __version__, "tool": tool, **more}


def is_record(value: Any) -> bool:
    """Test for an entry of ours."""
    return isinstance(value, Mapping) and "format_version" in value and "params" in value


def read_record(handle: Handle, name: str) -> Mapping[str, Any]:
    """Return our entry `uns[name]`, or an empty one. Refuse one from a later release."""
    record = handle.target.uns.get(name)
    if not is_record(record):
        return {}
    if (version := int(scalar(record["format_version"]))) > FORMAT_VERSION:
        raise ValueError(f"uns[{name!r}] has format version {version}, from a later release. Upgrade scanpy-ffc.")
    return record


def posterior_record(handle: Handle, key: str) -> Mapping[str, Any]:
    """Return the record that the posterior of `key` belongs to."""
    return read_record(handle, entry(key, "validation")) or read_record(handle, key)


def checksum(*arrays: Any) -> int:
    """Reduce arrays to a number that fits an int32, and that a result of other content is unlikely to share."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total >> 1


def marks(stamp: int, groups: Array) -> Array:
    """Make the entry for `obsm` that says, for each cell, which result it was part of and in which group."""
    return np.column_stack([np.full(len(groups), stamp), groups]).astype(np.int32)


def read_marks(handle: Handle, name: str, record: Mapping[str, Any]) -> Array | None:
    """Return each cell's group from `obsm[name]`, or `None` unless every cell was part of this result."""
    if name not in handle.target.obsm or "stamp" not in record:
        return None
    found = np.asarray(in_memory(handle.target.obsm[name]))
    if found.shape[1:] != (2,) or not (found[:, 0] == scalar(record["stamp"])).all():
        return None
    return found[:, 1].astype(np.int64)


def follow(groups: Array, labels: pd.Categorical, count: int) -> Array | None:
    """Find the label that each of `count` recorded groups has now: -1 for none, and -2 if it has no cells.

    Return `None` if the edits were more than renames and merges: if the cells of one group differ now,
    or cells that were in none (-1) have a label.
    """
    now = np.full(count + 1, -2, np.int64)
    now[groups] = labels.codes
    return now[:count] if now[-1] < 0 and (now[groups] == labels.codes).all() else None


def graph_params(handle: Handle, key: str) -> dict[str, Any]:
    """Return the parameters that name the graph and the embedding behind the labels `key`."""
    record = posterior_record(handle, key)
    params = {**read_record(handle, key).get("params", {}), **record.get("params", {})}
    names = ("obsp", "neighbors_key", "use_rep") if "n_reference" not in record else ()
    return {name: scalar(params[name]) for name in names if name in params}
