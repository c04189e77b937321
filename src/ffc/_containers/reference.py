"""Read a reference and a query into one space."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._core.graph.labels import one_hot
from .._core.mapping.reference import Reference
from .._core.runtime.compiling import Array
from .embeddings import as_points, embedding_key
from .graphs import FoundGraph, default_rep, neighbors_record, scalar
from .handle import Data, Handle, is_mudata
from .keys import UMAP_KEY
from .projection import MismatchError, expression_matrix, loadings_key, project
from .records import read_record
from .results import read_labels, read_posterior


class SharedEmbedding(NamedTuple):
    """Both objects' cells in the same coordinates."""

    rep: str
    reference: Array
    query: Array
    n_dims: int  # Only this many leading dimensions count, as in the reference's graph.
    genes: dict[str, int]
    cautions: list[str]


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


def n_original(reference: Handle, key: str) -> int:
    """Count the reference's first cells that did not come from `extend`."""
    batch = reference.target.obs.get(f"{key}_batch")
    if batch is None or not batch.any():
        return reference.target.n_obs
    return int(np.argmax(batch.to_numpy() > 0)) or reference.target.n_obs


def graph_record(reference: Handle, key: str) -> FoundGraph:
    """Find what sc.pp.neighbors recorded of the graph that was clustered. The graph itself is not needed."""
    params = read_record(reference, key).get("params", {})
    records = [neighbors_record(reference.target, name) for name in reference.target.uns]
    own = (
        record for record in records if "obsp" in params and scalar(record.get("connectivities_key")) == params["obsp"]
    )
    return FoundGraph(None, {}, next(own, neighbors_record(reference.target, "neighbors")))


def shared_space(query: Handle, reference: Handle, key: str, use_rep: str | None, layer: str | None) -> SharedEmbedding:
    """Read the embedding `use_rep` from both, or carry the query into the space of the reference's graph."""
    graph, ours, theirs = graph_record(reference, key), reference.target, query.target
    built_on = graph.param("use_rep")
    if not isinstance(built_on, str):
        # With no use_rep, scanpy takes X if it has 50 variables or fewer, and otherwise the PCA.
        few = bool(graph.neighbors) and 0 < ours.n_vars <= 50 and not reference.modalities
        built_on = "X" if few else default_rep(ours) or "X"
    rep = built_on if use_rep is None else use_rep
    if rep == "X" and (reference.modalities or expression_matrix(ours) is None):
        raise MismatchError(
            f"The reference has no X or PCA to map onto. Pass as use_rep an embedding that both share (it has "
            f"{list(ours.obsm)}), or name a modality with mod=."
        )
    rep = rep if rep == "X" else _embedding_key(ours, rep, "reference")
    points = as_points(ours.X[:] if rep == "X" else ours.obsm[rep], f"The reference's {rep!r}")

    is_pca = rep.lower() in ("x_pca", "pca") or loadings_key(ours, rep) is not None
    genes, cautions = {}, []
    if rep == "X" or (use_rep is None and loadings_key(ours, rep) is not None):
        if query.modalities:
            raise MismatchError(f"The query is a MuData. Name the modality to map with mod=: {list(query.modalities)}.")
        new, alignment = project(ours, theirs, rep, points, layer, n_original(reference, key))
        genes = {"n_genes": len(alignment.present), "n_shared_genes": int(alignment.present.sum())}
        cautions = alignment.cautions
    elif use_rep is None and is_pca:
        raise MismatchError(
            f"The reference has no loadings for obsm[{rep!r}], so genes cannot be projected. If both objects "
            f"share that embedding (two separate PCAs do not), pass use_rep={rep!r}."
        )
    else:
        new = as_points(theirs.obsm[_embedding_key(theirs, rep, "query")], f"The query's {rep!r}")
        if new.shape[1] != points.shape[1]:
            raise MismatchError(
                f"{rep!r} has {points.shape[1]} dimensions in the reference, but {new.shape[1]} in the query."
            )
    n_pcs = graph.param("n_pcs") if rep == built_on != "X" else None
    n_dims = min(n_pcs, points.shape[1]) if isinstance(n_pcs, int) and n_pcs > 0 else points.shape[1]
    return SharedEmbedding(rep, points, new.astype(points.dtype), n_dims, genes, cautions)


def _embedding_key(target: Any, rep: str, name: str) -> str:
    if (key := embedding_key(target, rep)) is None:
        raise MismatchError(
            f"The {name} has no obsm[{rep!r}]; it has {list(target.obsm)}. Genes cannot stand in for it: "
            "embed both objects with one model, and pass that shared embedding as use_rep."
        )
    return key


def read_reference(handle: Handle, key: str, space: SharedEmbedding) -> tuple[Reference, pd.Index]:
    """Gather what the kernels need of a reference, and the names of its clusters."""
    labels = read_labels(handle, key)
    names, codes = labels.categories, labels.codes.astype(np.int64)
    if not len(names):
        raise ValueError(f"No cell of the reference has a label in obs[{key!r}].")
    membership = one_hot(codes, len(names))
    if f"{key}_posterior" in handle.target.obsm:
        matrix, clusters, _ = read_posterior(handle, key)
        # The label keeps half of the weight, so that a cell like a reference cell gets that cell's label.
        membership = sp.csr_matrix(membership + matrix @ one_hot(names.get_indexer(clusters), len(names)))
    params = read_record(handle, key).get("params", {})
    temperature = float(params["fire_temp"]) if params.get("flavor") == "paper" and "fire_temp" in params else None
    n_neighbors = graph_record(handle, key).param("n_neighbors")
    n_neighbors = max(n_neighbors, 2) if isinstance(n_neighbors, int) else 15
    points = np.ascontiguousarray(space.reference[:, : space.n_dims])
    return Reference(points, codes, membership, n_neighbors, temperature), names


def read_umap(handle: Handle) -> Array | None:
    """Read the object's UMAP, if it has one."""
    key = embedding_key(handle.target, UMAP_KEY)
    layout = None if key is None else as_points(handle.target.obsm[key], f"obsm[{key!r}]")
    return layout if layout is not None and layout.shape[1] >= 2 else None
