"""The neighbour graph: find it wherever scanpy, muon or Seurat left it, check it, and store one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._graph.graph import checked_csr
from .._runtime import messages as logg
from .._runtime.messages import argument
from .embedding import are_positions, pca_key
from .handle import Handle, in_memory
from .keys import RNA_MODALITIES, entry
from .records import without_none
from .upgrade import scanpy_record

# Graphs and embeddings of several modalities, as their tools name them.
_JOINT = re.compile(r"ws?nn|joint|totalvi|multivi|mofa", re.IGNORECASE)

# If this share of cells has too few neighbours, a subset is suspected.
_MANY_SHORT = 0.05
# With a smaller share of distances above 0, many cells are identical.
_MOSTLY_APART = 0.9
_SAMPLED_DISTANCES = 50_000


class NoGraphError(ValueError):
    """The object holds no graph that can be used without being named."""


class FoundGraph(NamedTuple):
    """An unchecked matrix, and where it came from."""

    matrix: Any
    source: dict[str, str]  # The arguments that name it.
    neighbors: Mapping[str, Any]  # What sc.pp.neighbors recorded of it, if anything.

    @property
    def fingerprint(self) -> dict[str, Any]:
        """What tells a checked graph from one that takes its place, in any order of the cells."""
        weights = self.matrix.tocsr().data if sp.issparse(self.matrix) else np.asarray(self.matrix)
        return {
            "n_cells": np.shape(self.matrix)[0],
            "weight": float(weights.sum(dtype=np.float64)),
            "built_on": str(self.param("built_on") or self.param("use_rep") or ""),
        }

    def param(self, name: str) -> Any:
        """Return one of the arguments that sc.pp.neighbors recorded, or `None`."""
        params = self.neighbors.get("params")
        return params.get(name) if isinstance(params, Mapping) else None


class GraphArguments(NamedTuple):
    """The three arguments by which a user can name a graph."""

    adjacency: Any = None
    neighbors_key: str | None = None
    obsp: str | None = None

    @property
    def given(self) -> list[str]:
        """The names of those that were passed."""
        return [name for name, value in self._asdict().items() if value is not None]


def find_graph(handle: Handle, arguments: GraphArguments) -> FoundGraph:
    """Find the graph that the arguments name, or the default one."""
    n_cells = handle.target.n_obs
    if len(arguments.given) > 1:
        raise ValueError(
            f"{' and '.join(arguments.given)} each name a graph. Pass one of them at most."
        )
    if n_cells == 0:
        raise ValueError("There are no cells to cluster: the object is empty.")

    if arguments.adjacency is not None:
        graph = FoundGraph(in_memory(arguments.adjacency), source={}, neighbors={})
    elif arguments.obsp is not None:
        graph = _from_obsp(handle, arguments.obsp)
    else:
        graph = _from_neighbors(handle, arguments.neighbors_key or "neighbors")

    if np.shape(graph.matrix) != (n_cells, n_cells):
        raise ValueError(
            f"The graph's shape is {np.shape(graph.matrix)}, but {n_cells:,} cells need "
            f"{(n_cells, n_cells)}. If cells were removed, run {neighbors_call(handle)}."
        )
    return graph


def is_joint_graph(handle: Handle, graph: FoundGraph) -> bool:
    """Test for a graph that was built on several modalities."""
    built_on = str(graph.param("use_rep") or "")
    if len(handle.modalities) > 1:
        return built_on.partition(":")[0].lower() not in RNA_MODALITIES
    return any(_JOINT.search(name) for name in (built_on, *graph.source.values()))


def record_of_matrix(target: Any, key: str) -> Mapping[str, Any]:
    """Return the record of the graph `obsp[key]`, or an empty one."""
    records = (scanpy_record(target, name) for name in graph_keys(target))
    return next((record for record in records if record["connectivities_key"] == key), {})


def graph_keys(target: Any) -> list[str]:
    """List the entries of `uns` that are records of graphs."""
    return [
        name
        for name, record in target.uns.items()
        if isinstance(record, Mapping) and "connectivities_key" in record
    ]


def neighbors_call(handle: Handle) -> str:
    """Spell the line that builds a graph for this object."""
    if handle.modalities:
        return "muon.pp.neighbors(mdata)"
    rep = pca_key(handle.target)
    if rep is None and not handle.target.n_vars:
        obsm = handle.target.obsm
        rep = next((name for name in obsm if not are_positions(name, obsm[name])), None)
    if rep:
        return f'sc.pp.neighbors({handle.spelling}, use_rep="{rep}")'
    return f"sc.pp.neighbors({handle.spelling})"


def _from_obsp(handle: Handle, key: str) -> FoundGraph:
    target = handle.target
    if key not in target.obsp:
        raise KeyError(f"There is no graph obsp[{key!r}]. {_advice(handle)}")
    matrix = in_memory(target.obsp[key])

    distances_keys = [
        scanpy_record(target, name).get("distances_key") for name in graph_keys(target)
    ]
    is_named_distances = key.lower().endswith("distances") or key in distances_keys
    if is_named_distances and not _holds_similarities(matrix):
        raise ValueError(
            f"obsp[{key!r}] holds distances, and the method needs affinities. {_advice(handle)}"
        )
    return FoundGraph(matrix, {"obsp": key}, record_of_matrix(target, key))


def _from_neighbors(handle: Handle, name: str) -> FoundGraph:
    """Find the graph of the record `uns[name]`."""
    target = handle.target
    prefix = "" if name == "neighbors" else f"{name}_"
    record = scanpy_record(target, name)
    for key in (record.get("connectivities_key"), f"{prefix}connectivities"):
        if isinstance(key, str) and key in target.obsp:
            return FoundGraph(in_memory(target.obsp[key]), {"obsp": key}, record)
    if "connectivities" in record:  # scanpy before 1.5
        return FoundGraph(record["connectivities"], {"neighbors_key": name}, record)

    # SeuratDisk stores the SNN graph where scanpy keeps distances.
    distances_key = f"{prefix}distances"
    places = {
        f"obsp[{distances_key!r}]": target.obsp.get(distances_key),
        f"uns[{name!r}]['distances']": record.get("distances"),
    }
    for place, stored in places.items():
        matrix = in_memory(stored)
        if matrix is not None and _holds_similarities(matrix):
            logg.warning(
                f"{place} holds Seurat's SNN similarities, not distances. Using it as the graph."
            )
            return FoundGraph(matrix, {"neighbors_key": name}, {})

    if name != "neighbors":
        raise KeyError(f"There is no graph for neighbors_key={name!r}. {_advice(handle)}")
    return _from_seurat_name(handle)


def _from_seurat_name(handle: Handle) -> FoundGraph:
    """Find the SNN graph that other converters leave under Seurat's name, if there is just one."""
    obsp = handle.target.obsp
    keys = [key for key in obsp if key.lower() in ("snn", "wsnn") or key.lower().endswith("_snn")]
    if "snn" in keys:
        keys = ["snn"]
    if len(keys) != 1:
        raise NoGraphError(
            f"Found no neighbour graph in {handle.spelling}.obsp['connectivities']. "
            f"{_advice(handle)}"
        )
    [key] = keys
    logg.info(f"    using Seurat's SNN graph, obsp[{key!r}]")
    return FoundGraph(in_memory(obsp[key]), {"obsp": key}, {})


def _holds_similarities(matrix: Any) -> bool:
    """Test for a unit diagonal and nothing above 1. A distance from a cell to itself is 0."""
    matrix = checked_csr(matrix)
    return bool(np.allclose(matrix.diagonal(), 1) and matrix.data.max() <= 1 + 1e-6)


def _advice(handle: Handle) -> str:
    advice = f"Run {neighbors_call(handle)} to make one."
    present = list(handle.target.obsp)
    if present:
        advice += f" Or name a graph of affinities with obsp=: the graphs present are {present}."
    if handle.modalities:
        graphs = {mod: list(modality.obsp) for mod, modality in handle.modalities.items()}
        advice += f" Or cluster one modality with {argument('mod')}: their graphs are {graphs}."
    return advice


def graph_cautions(handle: Handle, graph: FoundGraph) -> list[str]:
    """Compare a checked graph with its record, to notice removed or identical cells."""
    n_neighbors = graph.param("n_neighbors")
    if not isinstance(n_neighbors, int) or not _is_csr(graph.matrix):
        return []

    # Cells with no edge at all were left out, as empty droplets are, or get a warning of their own.
    n_edges = np.diff(graph.matrix.indptr)
    is_linked = n_edges > 0
    n_cells = int(is_linked.sum())
    expected = min(n_neighbors, n_cells) - 1
    distances_key = str(graph.neighbors.get("distances_key", "distances"))
    distances = handle.target.obsp.get(distances_key)

    is_short = is_linked & (n_edges < expected)
    if _is_csr(distances):
        is_short &= np.diff(distances.indptr) < expected
    share_short = is_short.sum() / max(n_cells, 1)
    if share_short > _MANY_SHORT:
        return [
            f"{share_short:.0%} of cells have fewer neighbours than the graph was built with, "
            f"so cells were probably subset after it was. Run {neighbors_call(handle)} again."
        ]

    is_whole = _is_csr(distances) and distances.nnz and not is_short.any()
    if is_whole and _count_positive(distances) < _MOSTLY_APART * expected * n_cells:
        return [
            "Many cells are identical to their neighbours, and the graph links such cells "
            "arbitrarily, so their clusters and PEP may mean little. "
            "Remove the duplicates and build the neighbour graph again."
        ]
    return []


def _count_positive(distances: Any) -> float:
    """Estimate how many distances are above 0, but for rounding."""
    # An odd step does not keep landing on the same rank of neighbour.
    step = max(distances.nnz // _SAMPLED_DISTANCES, 1) | 1
    sample = distances.data[::step]
    return distances.nnz * np.mean(sample > 1e-6 * np.median(sample))


def _is_csr(matrix: Any) -> bool:
    return sp.issparse(matrix) and matrix.format == "csr"


def check_graph_key(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds anything but a graph's record."""
    if key == "neighbors" or key not in handle.target.uns:
        return
    if key not in graph_keys(handle.target):
        raise ValueError(f"The graph's record would overwrite uns[{key!r}]. Choose another key.")


def spare_graph_key(handle: Handle, key: str) -> str:
    """Choose a key for a new graph that leaves the default one alone, if there is one."""
    target = handle.target
    if "connectivities" in target.obsp or "distances" in target.obsp or "neighbors" in target.uns:
        return entry(key, "neighbors")
    return "neighbors"


def graph_entries(
    key: str, *, connectivities: Any, distances: Any, params: Mapping[str, Any]
) -> dict[str, Any]:
    """Make the entries for `obsp` and `uns`, as `sc.pp.neighbors` does."""
    prefix = "" if key == "neighbors" else f"{key}_"
    record = {
        "connectivities_key": f"{prefix}connectivities",
        "distances_key": f"{prefix}distances",
        "params": without_none(params),
    }
    matrices = {f"{prefix}connectivities": connectivities, f"{prefix}distances": distances}
    return {"obsp": matrices, "uns": {key: record}}
