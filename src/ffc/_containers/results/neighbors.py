"""The entries that scanpy expects of a graph."""

from collections.abc import Mapping
from typing import Any

from ..handle import Handle
from ..inputs.graph import neighbors_record
from ..keys import entry


def check_graph_key(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds anything but a graph's record."""
    if key == "neighbors" or key not in handle.target.uns:
        return
    if "connectivities_key" not in neighbors_record(handle.target, key):
        raise ValueError(f"The graph's record would overwrite uns[{key!r}]. Choose another key.")


def spare_graph_key(handle: Handle, key: str) -> str:
    """Choose a key for a new graph that leaves the default one alone, if there is one."""
    target = handle.target
    if "connectivities" in target.obsp or "distances" in target.obsp or "neighbors" in target.uns:
        return entry(key, "neighbors")
    return "neighbors"


def write_graph(
    handle: Handle, key: str, *, connectivities: Any, distances: Any, params: Mapping[str, Any]
) -> None:
    """Store a graph as `sc.pp.neighbors` does."""
    prefix = "" if key == "neighbors" else f"{key}_"
    record = {
        "connectivities_key": f"{prefix}connectivities",
        "distances_key": f"{prefix}distances",
        "params": {name: value for name, value in params.items() if value is not None},
    }
    matrices = {f"{prefix}connectivities": connectivities, f"{prefix}distances": distances}
    handle.write(obsp=matrices, uns={key: record})
