"""Read what mapping needs of a reference, and recognise it later."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._core.graph.weights import N_NEIGHBORS
from ..._core.mapping.paper_rule import PaperRule
from ..._core.runtime.checks import is_whole
from ..._core.runtime.compiling import Array
from ..handle import Data, Handle, is_mudata
from ..inputs.arrays import embedding_key, in_memory, read_embedding
from ..keys import UMAP_KEY, entry
from ..results.provenance import graph_record
from ..results.records import is_record, read_record

# A cell's mean degree in UMAP's graph, over the log2 of the number of neighbours,
_UMAP_DEGREE = 1.55
# is right to within these factors.
_LEAST_UMAP_SCALE = 0.6
_MOST_UMAP_SCALE = 1.6


def open_pair(query: Data, reference: Data, mod: str | None) -> tuple[Handle, Handle]:
    """Open both objects. `mod` applies to whichever is a MuData."""
    has_mudata = is_mudata(query) or is_mudata(reference)

    def open_one(data: Data, name: str) -> Handle:
        # With no MuData at all, `mod` is passed on so that it is refused.
        return Handle(data, None if has_mudata and not is_mudata(data) else mod, name=name)

    query_handle = open_one(query, "query")
    reference_handle = open_one(reference, "reference")
    if query_handle.target is reference_handle.target:
        raise ValueError(
            "The query and the reference are the same object, and a reference is never changed."
        )
    if query_handle.target.n_obs == 0:
        raise ValueError("The query has no cells.")
    if reference_handle.target.n_obs == 0:
        raise ValueError("The reference has no cells.")
    if reference_handle.target.n_obs == 1:
        raise ValueError("The reference has one cell. It needs at least two.")
    return query_handle, reference_handle


def original_rows(reference: Handle) -> Array:
    """List the reference's cells that did not come from `extend`, wherever they now stand."""
    for key, record in reference.target.uns.items():
        if is_record(record) and entry(key, "batch") in reference.target.obs:
            batch = reference.column(entry(key, "batch"))
            if batch.dtype.kind == "i" and (batch == 0).any():
                return np.flatnonzero(batch == 0)
    return np.arange(reference.target.n_obs)


def read_paper_rule(handle: Handle, key: str) -> tuple[PaperRule | None, list[str]]:
    """Gather what the paper's rule needs, if the reference has that flavor, and what to warn of."""
    params = read_record(handle, key).get("params", {})
    if params.get("flavor") != "paper" or "fire_temp" not in params:
        return None, []
    temperature = float(params["fire_temp"])

    graph = graph_record(handle, key)
    recorded = graph.param("n_neighbors")
    # scanpy's `n_neighbors` counts the cell itself.
    n_neighbors = max(int(recorded), 2) if is_whole(recorded) else N_NEIGHBORS + 1
    scale = 1.0
    if graph.matrix is not None:
        mean_degree = float(in_memory(graph.matrix).sum()) / handle.target.n_obs
        scale = float(mean_degree / (_UMAP_DEGREE * np.log2(n_neighbors)))

    if graph.param("method") in ("umap", None) and _LEAST_UMAP_SCALE < scale < _MOST_UMAP_SCALE:
        return PaperRule(temperature, n_neighbors, scale=1.0), []
    return PaperRule(temperature, n_neighbors, scale), [
        "The reference's graph does not have UMAP's weights, which the paper's rule gives to new "
        f"cells. They were multiplied by {scale:.3g} to match it, so which cells are novel is "
        "approximate."
    ]


def read_umap(handle: Handle) -> Array | None:
    """Read the object's UMAP, if it has one. Cells without a place have NaN."""
    if not embedding_key(handle.target, UMAP_KEY):
        return None
    layout = read_embedding(handle, UMAP_KEY)
    if layout.shape[1] < 2 or not np.isfinite(layout).all(axis=1).any():
        return None
    return layout


def fingerprint(reference: Handle, column: str, rep: str, n_dims: int | None = None) -> int:
    """Reduce the reference's cells, labels and coordinates to a checksum, in whatever order."""
    target = reference.target
    table = pd.DataFrame(
        {"cell": target.obs_names.to_numpy(object), "label": reference.labels(column)}
    )
    if rep in target.obsm:
        points = read_embedding(reference, rep)[:, :n_dims].astype(np.float32)
        table = table.join(pd.DataFrame(points))
    row_hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return int(row_hashes.sum() >> np.uint64(33))  # So that it fits an int32.


def is_unchanged(reference: Handle, column: str, rep: str, recorded: int) -> bool:
    """Compare a `fingerprint`. Up to format 4, it held the first dimension alone."""
    return any(recorded == fingerprint(reference, column, rep, n_dims) for n_dims in (None, 1))
