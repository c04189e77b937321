"""Our entries in `uns`, and the mark on each cell that ties it to one of them."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.graph.labels import NO_CELLS
from ..._core.runtime.compiling import Array
from ..._version import __version__
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.embedding import Choice
from ..inputs.graph import scalar
from ..keys import entry

FORMAT_VERSION = 3


def new_record(tool: str, params: Mapping[str, Any], used: Choice | bool | None = None, **more: Any) -> dict[str, Any]:
    """Make an entry for `uns`, given the embedding that was `used`, or `False` for the graph alone."""
    if isinstance(used, Choice):
        more["embedding"] = _given({"n_dims": used.n_dims, "metric": used.metric, "forced": used.forced})
    params = {**params, **_given({"use_rep": used.name if isinstance(used, Choice) else used})}
    return {"params": _given(params), "format_version": FORMAT_VERSION, "version": __version__, "tool": tool, **more}


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out each `None`, which older anndata cannot store."""
    return {name: value for name, value in values.items() if value is not None}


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
    return in_memory(record)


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
    """Find the label that each of `count` recorded groups has now: `NO_LABEL`, or `NO_CELLS` if it is empty.

    Return `None` if the edits were more than renames and merges: if the cells of one group differ now,
    or cells that were in none have a label.
    """
    now = np.full(count + 1, NO_CELLS, np.int64)
    now[groups] = labels.codes
    return now[:count] if now[-1] < 0 and (now[groups] == labels.codes).all() else None


def graph_params(handle: Handle, key: str) -> dict[str, Any]:
    """Return the parameters that name the graph behind the labels `key`."""
    params = _latest(handle, key, "params")
    return {name: scalar(params[name]) for name in ("obsp", "neighbors_key") if name in params}


def used_embedding(handle: Handle, key: str) -> Choice | bool | None:
    """Return the embedding behind the labels `key`: `False` for the graph alone, and `None` if none is recorded."""
    return choice_in({part: _latest(handle, key, part) for part in ("params", "embedding")})


def choice_in(record: Mapping[str, Any]) -> Choice | bool | None:
    """Read the embedding that one record names."""
    name, how = scalar(record.get("params", {}).get("use_rep")), record.get("embedding", {})
    if not isinstance(name, str):
        return None if name is None else False
    return Choice(name, scalar(how.get("n_dims")), scalar(how.get("metric")), bool(scalar(how.get("forced"))))


def _latest(handle: Handle, key: str, part: str) -> dict[str, Any]:
    """Merge one part of the labels' record with that of a later validation. Ingested cells have no graph."""
    record = posterior_record(handle, key)
    return {} if "n_reference" in record else {**read_record(handle, key).get(part, {}), **record.get(part, {})}
