"""The entries that scanpy expects of a graph."""

from collections.abc import Mapping
from typing import Any

from ..handle import Handle
from ..inputs.graph import neighbors_record
from ..keys import entry


def graph_keys(key: str) -> dict[str, str]:
    """Name the two matrices in `obsp` of the graph `uns[key]`."""
    return {f"{kind}_key": kind if key == "neighbors" else entry(key, kind) for kind in ("connectivities", "distances")}


def check_graph_key(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds anything but a graph's record."""
    record = neighbors_record(handle.target, key)
    if key != "neighbors" and key in handle.target.uns and "connectivities_key" not in record:
        raise ValueError(f"The graph's record would overwrite uns[{key!r}]. Choose another key.")


def spare_graph_key(handle: Handle, key: str) -> str:
    """Choose a key for a new graph that leaves the default one alone, if there is one."""
    taken = {"connectivities", "distances"} & set(handle.target.obsp) or "neighbors" in handle.target.uns
    return entry(key, "neighbors") if taken else "neighbors"


def write_graph(handle: Handle, key: str, connectivities: Any, distances: Any, params: Mapping[str, Any]) -> None:
    """Store a graph as `sc.pp.neighbors` does."""
    keys = graph_keys(key)
    record = {**keys, "params": {name: value for name, value in params.items() if value is not None}}
    handle.write(obsp=dict(zip(keys.values(), (connectivities, distances), strict=True)), uns={key: record})
