"""The embedding that a new graph is built on, and the entries that scanpy expects of that graph."""

from collections.abc import Mapping
from typing import Any

import scanpy as sc
import scipy.sparse as sp

from .._core.runtime.compiling import Array
from .embeddings import as_points, embedding_key, read_embedding
from .graphs import default_rep, neighbors_record
from .handle import Handle
from .keys import entry
from .representation import NARROW


def neighbors_input(handle: Handle, use_rep: str | None, n_pcs: int | None) -> tuple[str, Array]:
    """Choose and read the representation, as `sc.pp.neighbors` does."""
    target, has_x = handle.target, not handle.modalities and handle.target.n_vars > 0
    if use_rep is None:
        use_rep = "X" if n_pcs == 0 or (has_x and target.n_vars <= sc.settings.N_PCS) else default_rep(target)
    if use_rep is None or (use_rep == "X" and not has_x):
        mods = f" Or name a modality with mod= (--mod): {list(handle.modalities)}." if handle.modalities else ""
        raise ValueError(
            f"There is no PCA to build a graph on. Run sc.pp.pca({handle.spelling}), or name an embedding with "
            f"use_rep= (--use-rep): {[*['X'] * has_x, *target.obsm]}.{mods}"
        )
    if use_rep == "X":
        if target.n_vars > NARROW and (sp.issparse(target.X) or hasattr(target.X, "to_memory")):
            raise ValueError(
                f"X is sparse and has {target.n_vars:,} columns, and a search would make it dense. "
                "Run sc.pp.pca, and use that."
            )
        return "X", as_points(target.X, "X")
    name = embedding_key(target, use_rep) or use_rep
    points = read_embedding(handle, name)
    if n_pcs and n_pcs > points.shape[1]:
        raise ValueError(f"n_pcs is {n_pcs}, but {name!r} has {points.shape[1]} dimensions.")
    return name, as_points(points[:, : n_pcs or None], f"obsm[{name!r}]")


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
