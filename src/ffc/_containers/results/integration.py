"""The record of an integrated embedding, by which later steps know of the samples."""

import re
from collections.abc import Mapping
from typing import Any

from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.columns import BatchKey, batch_names
from ..inputs.graph import scalar
from ..keys import INTEGRATED_KEY
from .provenance import embedding_behind, graph_record
from .records import new_record, read_record, tool_of

# The names that other tools give to their integrated embeddings.
_INTEGRATED = re.compile(r"harmony|mnn|sc(an)?vi|scanorama|integrat|liger|symphony", re.IGNORECASE)


def integration_entries(
    handle: Handle, key: str, points: Array, params: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Make the entries for `obsm` and `uns`."""
    uns = {key: new_record("integrate", params), INTEGRATED_KEY: key}
    # Whichever tool makes a new PCA replaces this record, and so removes the mark.
    if isinstance(handle.target.uns.get("pca"), Mapping):
        uns["pca"] = {**handle.target.uns["pca"], "integrated": True}
    return {"obsm": {key: points}, "uns": uns}


def latest_integration(handle: Handle) -> tuple[str | None, bool]:
    """Name the embedding that was integrated last, and say whether a PCA has been made since."""
    key = scalar(handle.target.uns.get(INTEGRATED_KEY))
    if not isinstance(key, str) or key not in handle.target.obsm:
        return None, False
    pca = handle.target.uns.get("pca")
    return key, isinstance(pca, Mapping) and "integrated" not in pca


def integrated_batches(handle: Handle, key: str) -> BatchKey:
    """Name the columns over which the embedding behind the labels `key` was integrated."""
    record = read_record(handle, _embedding_name(handle, key))
    if tool_of(record) != "integrate":
        return None
    names = batch_names(scalar(record["params"]["batch_key"]))
    if not all(handle.has_column(name) and handle.column(name).notna().all() for name in names):
        return None
    return names[0] if len(names) == 1 else names


def is_integrated(handle: Handle, key: str) -> bool:
    """Test whether the labels `key` come from integrated samples, by any tool."""
    name = _embedding_name(handle, key)
    is_ours = tool_of(read_record(handle, name)) == "integrate"
    is_bbknn = graph_record(handle, key).param("bbknn") is not None
    return is_ours or is_bbknn or bool(_INTEGRATED.search(name))


def _embedding_name(handle: Handle, key: str) -> str:
    choice = embedding_behind(handle, key)
    return "" if choice is None else choice.name
