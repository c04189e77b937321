"""Find the neighbour graph in an object, wherever scanpy, muon or a Seurat converter left it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scanpy import logging as logg

from ..._core.graph.loading import checked_csr
from ..handle import Handle
from .arrays import in_memory, pca_key


class NoGraphError(ValueError):
    """The object holds no graph that can be used without being named."""


class FoundGraph(NamedTuple):
    """An unchecked matrix, and where it came from."""

    matrix: Any
    source: dict[str, str]  # The arguments that name it.
    neighbors: Mapping[str, Any]  # What sc.pp.neighbors recorded of it, if anything.

    def param(self, name: str) -> Any:
        """Return one of the arguments that sc.pp.neighbors recorded, or `None`."""
        params = self.neighbors.get("params")
        return scalar(params.get(name)) if isinstance(params, Mapping) else None


def find_graph(
    handle: Handle, *, adjacency: Any = None, neighbors_key: str | None = None, obsp: str | None = None
) -> FoundGraph:
    """Find the graph that the arguments name, or the default one."""
    target = handle.target
    arguments = {"adjacency": adjacency, "neighbors_key": neighbors_key, "obsp": obsp}
    if len(given := [name for name, value in arguments.items() if value is not None]) > 1:
        raise ValueError(f"{' and '.join(given)} each name a graph. Pass one of them at most.")
    if target.n_obs == 0:
        raise ValueError("There are no cells to cluster: the object is empty.")
    if adjacency is not None:
        found = FoundGraph(in_memory(adjacency), {}, {})
    elif obsp is not None:
        found = _from_obsp(handle, obsp)
    else:
        found = _from_neighbors(handle, neighbors_key)
    if np.shape(found.matrix) != (target.n_obs, target.n_obs):
        raise ValueError(
            f"The graph's shape is {np.shape(found.matrix)}, but {target.n_obs:,} cells need "
            f"{(target.n_obs, target.n_obs)}. If cells were removed, run {neighbors_call(handle)}."
        )
    return found


def neighbors_record(target: Any, key: str) -> Mapping[str, Any]:
    """Return the entry that sc.pp.neighbors wrote to `uns[key]`, or an empty one."""
    record = target.uns.get(key)
    return record if isinstance(record, Mapping) else {}


def scalar(value: Any) -> Any:
    """Unwrap the arrays of length 1 in which R stores single values."""
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def neighbors_call(handle: Handle) -> str:
    """Spell the line that builds a graph for this object."""
    if handle.modalities:
        return "muon.pp.neighbors(mdata)"
    rep = pca_key(handle.target)
    if rep is None and not handle.target.n_vars:
        rep = next(iter(handle.target.obsm), None)
    return f"sc.pp.neighbors({handle.spelling}" + (f', use_rep="{rep}")' if rep else ")")


def _from_obsp(handle: Handle, key: str) -> FoundGraph:
    target = handle.target
    if key not in target.obsp:
        raise KeyError(f"There is no graph obsp[{key!r}]. {_advice(handle)}")
    matrix = in_memory(target.obsp[key])
    records = [neighbors_record(target, name) for name in target.uns]
    distances = {str(scalar(record.get("distances_key"))) for record in records}
    if (key.lower().endswith("distances") or key in distances) and not _holds_similarities(matrix):
        raise ValueError(f"obsp[{key!r}] holds distances, and the method needs affinities. {_advice(handle)}")
    own = next((record for record in records if scalar(record.get("connectivities_key")) == key), {})
    return FoundGraph(matrix, {"obsp": key}, own)


def _from_neighbors(handle: Handle, neighbors_key: str | None) -> FoundGraph:
    target = handle.target
    name = neighbors_key or "neighbors"
    prefix = "" if name == "neighbors" else f"{name}_"
    record = neighbors_record(target, name)
    for key in (scalar(record.get("connectivities_key")), f"{prefix}connectivities"):
        if isinstance(key, str) and key in target.obsp:
            return FoundGraph(in_memory(target.obsp[key]), {"obsp": key}, record)
    if "connectivities" in record:  # scanpy before 1.5
        return FoundGraph(record["connectivities"], {"neighbors_key": name}, record)

    # SeuratDisk stores the SNN graph where scanpy keeps distances.
    key = f"{prefix}distances"
    for place, matrix in (
        (f"obsp[{key!r}]", target.obsp.get(key)),
        (f"uns[{name!r}]['distances']", record.get("distances")),
    ):
        if matrix is not None and _holds_similarities(matrix := in_memory(matrix)):
            logg.warning(f"{place} holds Seurat's SNN similarities, not distances. Using it as the graph.")
            return FoundGraph(matrix, {"neighbors_key": name}, {})
    if name != "neighbors":
        raise KeyError(f"There is no graph for neighbors_key={name!r}. {_advice(handle)}")

    shared = [key for key in target.obsp if key.lower() in ("snn", "wsnn") or key.lower().endswith("_snn")]
    if "snn" in shared or len(shared) == 1:
        key = "snn" if "snn" in shared else shared[0]
        logg.info(f"    using Seurat's SNN graph, obsp[{key!r}]")
        return FoundGraph(in_memory(target.obsp[key]), {"obsp": key}, {})
    raise NoGraphError(f"Found no neighbour graph in {handle.spelling}.obsp['connectivities']. {_advice(handle)}")


def _holds_similarities(matrix: Any) -> bool:
    """Test for a unit diagonal and nothing above 1. A distance from a cell to itself is 0."""
    matrix = checked_csr(matrix)
    return bool(np.allclose(matrix.diagonal(), 1) and matrix.data.max() <= 1 + 1e-6)


def _advice(handle: Handle) -> str:
    advice = f"Run {neighbors_call(handle)} to make one."
    if present := list(handle.target.obsp):
        advice += f" Or name a graph of affinities with obsp=: the graphs present are {present}."
    if handle.modalities:
        graphs = {mod: list(part.obsp) for mod, part in handle.modalities.items()}
        advice += f" Or cluster one modality with mod=: their graphs are {graphs}."
    return advice


def find_graph_of(handle: Handle, record: Mapping[str, Any], **named: Any) -> FoundGraph:
    """Find the graph that the arguments name, or else the one that a stored result was computed on."""
    params = record.get("params", {})
    if record and all(value is None for value in named.values()):
        named = {name: scalar(params[name]) for name in ("obsp", "neighbors_key") if name in params}
        if (
            not named
            and scalar(record.get("tool")) in ("forest_fire", "refine", "tree", "cut", None)
            and "k" not in params
        ):
            raise ValueError(
                "The labels came from a graph passed as adjacency=. Pass it again, or name one with obsp=."
            )
    return find_graph(handle, **named)
