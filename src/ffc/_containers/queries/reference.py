"""Read what mapping needs of a reference, and recognise it later."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._core.mapping.paper_rule import PaperRule
from ..._core.runtime.checks import is_whole
from ..._core.runtime.compiling import Array
from ..handle import Data, Handle, is_mudata
from ..inputs.arrays import embedding_key, in_memory, read_embedding
from ..inputs.graph import FoundGraph, neighbors_record, scalar
from ..keys import UMAP_KEY, entry
from ..results.records import graph_params, is_record, read_record

_UMAP_DEGREE = 1.55  # A cell's mean degree in UMAP's graph, over the log2 of the number of neighbours,
_UMAP_RANGE = (0.6, 1.6)  # within these factors.
_USUAL_NEIGHBORS = 15


def open_pair(query: Data, reference: Data, mod: str | None) -> tuple[Handle, Handle]:
    """Open both objects. `mod` applies to whichever is a MuData."""
    either = is_mudata(query) or is_mudata(reference)
    first, second = (
        Handle(data, mod if is_mudata(data) or not either else None, name=name)
        for data, name in ((query, "query"), (reference, "reference"))
    )
    if first.target is second.target:
        raise ValueError("The query and the reference are the same object, and a reference is never changed.")
    for handle, name in ((first, "query"), (second, "reference")):
        if handle.target.n_obs == 0:
            raise ValueError(f"The {name} has no cells.")
    if second.target.n_obs == 1:
        raise ValueError("The reference has one cell. It needs at least two.")
    return first, second


def original_rows(reference: Handle) -> Array:
    """List the reference's cells that did not come from `extend`, wherever they now stand."""
    for key, record in reference.target.uns.items():
        if is_record(record) and entry(key, "batch") in reference.target.obs:
            batch = reference.column(entry(key, "batch"))
            if batch.dtype.kind == "i" and (batch == 0).any():
                return np.flatnonzero(batch == 0)
    return np.arange(reference.target.n_obs)


def graph_record(reference: Handle, key: str) -> FoundGraph:
    """Find what sc.pp.neighbors recorded of the graph that was clustered, and that graph if it is still there."""
    name, target = graph_params(reference, key).get("obsp"), reference.target
    records = [neighbors_record(target, other) for other in target.uns]
    own = (record for record in records if name and scalar(record.get("connectivities_key")) == name)
    return FoundGraph(target.obsp.get(name) if name else None, {}, next(own, neighbors_record(target, "neighbors")))


def read_paper_rule(handle: Handle, key: str) -> tuple[PaperRule | None, list[str]]:
    """Gather what the paper's rule needs, if the reference has that flavor, and what to warn of."""
    params = read_record(handle, key).get("params", {})
    if params.get("flavor") != "paper" or "fire_temp" not in params:
        return None, []
    graph = graph_record(handle, key)
    n_neighbors = max(int(count), 2) if is_whole(count := graph.param("n_neighbors")) else _USUAL_NEIGHBORS
    scale, cautions = 1.0, []
    if graph.matrix is not None:
        scale = float(in_memory(graph.matrix).sum()) / handle.target.n_obs / (_UMAP_DEGREE * np.log2(n_neighbors))
    if graph.param("method") in ("umap", None) and _UMAP_RANGE[0] < scale < _UMAP_RANGE[1]:
        scale = 1.0
    else:
        cautions.append(
            "The reference's graph does not have UMAP's weights, which the paper's rule gives to new cells. They were "
            f"multiplied by {scale:.3g} to match it, so which cells are novel is approximate."
        )
    return PaperRule(float(params["fire_temp"]), n_neighbors, float(scale)), cautions


def read_umap(handle: Handle) -> Array | None:
    """Read the object's UMAP, if it has one. Cells without a place have NaN."""
    layout = read_embedding(handle, UMAP_KEY) if embedding_key(handle.target, UMAP_KEY) else None
    return layout if layout is not None and layout.shape[1] >= 2 and np.isfinite(layout).all(axis=1).any() else None


def fingerprint(reference: Handle, column: str, rep: str) -> int:
    """Reduce the reference's cells, their labels and their coordinates to a number, in whatever order they are."""
    target = reference.target
    table = pd.DataFrame({"cell": target.obs_names.to_numpy(object), "label": reference.labels(column)})
    if rep in target.obsm:
        table["place"] = read_embedding(reference, rep)[:, 0].astype(np.float32)
    return int(pd.util.hash_pandas_object(table, index=False).to_numpy().sum() >> np.uint64(33))
