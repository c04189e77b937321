"""The embedding that a new graph is built on, and the entries that scanpy expects of that graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scanpy as sc

from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import (
    AXES_OF_SPARSE,
    as_points,
    embedding_key,
    in_memory,
    is_wide_sparse,
    principal_axes,
    read_embedding,
)
from ..inputs.expression import counts_cautions
from ..inputs.graph import default_rep, neighbors_record
from ..keys import entry


def neighbors_input(handle: Handle, use_rep: str | None, n_pcs: int | None) -> tuple[str, Array, list[str]]:
    """Choose and read the representation, as `sc.pp.neighbors` does. Also return what to warn of."""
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
        if not is_wide_sparse(matrix := in_memory(target.X)):
            return "X", (points := as_points(matrix, "X")), counts_cautions(points, "X")
        if not np.isfinite(matrix.data).all():
            raise ValueError("X has NaN or infinite values.")
        caution = (
            f"X is sparse and wide, so the graph is on its first {AXES_OF_SPARSE} principal axes. Run sc.pp.pca "
            "to choose."
        )
        return "X", matrix @ principal_axes(matrix).T, [caution, *counts_cautions(matrix, "X")]
    name = embedding_key(target, use_rep) or use_rep
    points = read_embedding(handle, name)
    if n_pcs and n_pcs > points.shape[1]:
        raise ValueError(f"n_pcs is {n_pcs}, but {name!r} has {points.shape[1]} dimensions.")
    return name, as_points(points[:, : n_pcs or None], f"obsm[{name!r}]"), counts_cautions(points, name)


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
