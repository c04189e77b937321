"""Join a reference and its ingested query into one AnnData."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._core.graph.labels import one_hot
from .._core.runtime.compiling import Array
from .embeddings import as_points, embedding_key, in_memory
from .handle import Handle
from .keys import CORRECTED_KEY, UMAP_KEY, entry
from .projection import Alignment, MismatchError, expression_matrix, pca_layer
from .records import marks, new_record, read_record
from .reference import n_original, read_umap
from .results import read_posterior


def combine(reference: Handle, query: Handle, key: str) -> tuple[AnnData, list[str]]:
    """Return the joined object, and what the user should be warned of."""
    ours, theirs = reference.target, query.target
    params = read_record(query, key)["params"]
    rep = str(params["use_rep"])
    obs = _stack_frames(ours.obs.assign(**{key: reference.labels(key)}), theirs.obs.assign(**{key: query.labels(key)}))
    batch = np.asarray(ours.obs.get(f"{key}_batch", np.zeros(ours.n_obs)), np.int32)
    obs[f"{key}_batch"] = np.concatenate([batch, np.full(theirs.n_obs, batch.max() + 1, np.int32)])
    obs[f"{key}_novel"] = obs[f"{key}_novel"].astype("boolean").to_numpy(bool, na_value=False)
    cautions = []
    if not obs.index.is_unique:
        taken = obs.index.duplicated()
        obs.index = obs.index.where(~taken, obs.index + "-" + np.cumsum(taken).astype(str).astype(object))
        cautions.append(f"{taken.sum():,} cell names were taken already, and have been given a suffix.")

    corrected = as_points(theirs.obsm[CORRECTED_KEY], CORRECTED_KEY)
    clusters = obs[key].cat.categories
    obsm = {f"{key}_posterior": sp.vstack([_posterior(part, key, clusters) for part in (reference, query)], "csr")}
    if (layout := read_umap(reference)) is not None and embedding_key(theirs, UMAP_KEY):
        obsm[UMAP_KEY] = np.concatenate([layout, read_umap(query)])
    if rep == "X":
        matrix, layer = np.concatenate([as_points(ours.X[:], "X"), corrected]), None
    else:
        obsm[rep] = np.concatenate([as_points(ours.obsm[rep], rep), corrected])
        matrix, layer = None, pca_layer(ours, rep) if not reference.modalities else None
        if not reference.modalities and expression_matrix(ours, layer) is not None:
            try:
                matrix = _stack_expression(reference, query, key, (layer, params.get("layer")))
            except MismatchError as error:
                cautions.append(f"The result has no X, so map later queries with use_rep={rep!r}. {error}")

    # Records of how the reference was made still hold. Colours, statistics and graphs of its cells do not.
    kept = [name for name, record in ours.uns.items() if name in ("pca", "log1p", rep) or _is_neighbors(record)]
    uns = {name: deepcopy(ours.uns[name]) for name in kept}
    record = new_record("extend", deepcopy(read_record(reference, key).get("params", {})), stamp=0)
    uns[key] = record | {"clusters": np.asarray(clusters, dtype=object)}
    obsm[entry(key, "origin")] = marks(0, obs[key].cat.codes)
    genes = (
        {}
        if reference.modalities
        else {"var": ours.var.copy(), "varm": {name: deepcopy(value) for name, value in ours.varm.items()}}
    )
    combined = AnnData(matrix, obs=obs, obsm=obsm, uns=uns, **genes)
    if matrix is not None and getattr(ours, "raw", None) is not None:
        _carry_raw(combined, ours, theirs, params.get("layer"))
    return combined, cautions


def _is_neighbors(record: Any) -> bool:
    return isinstance(record, Mapping) and "connectivities_key" in record


def _posterior(handle: Handle, key: str, clusters: pd.Index) -> sp.csr_matrix:
    """Put a posterior under the joint clusters. Cells that had no trials get empty rows."""
    if f"{key}_posterior" not in handle.target.obsm:
        return sp.csr_matrix((handle.target.n_obs, len(clusters)), dtype=np.float32)
    matrix, own, _ = read_posterior(handle, key)
    return matrix @ one_hot(clusters.get_indexer(own), len(clusters))


def _stack_expression(reference: Handle, query: Handle, key: str, layers: tuple[str | None, str | None]) -> Any:
    ours = reference.target
    alignment = Alignment(ours, query.target, np.arange(ours.n_vars), layers, n_original(reference, key))
    matrix = in_memory(expression_matrix(ours, layers[0]))
    dtype = np.result_type(matrix.dtype, np.float32)
    if sp.issparse(matrix):
        return sp.vstack([matrix, *(sp.csr_matrix(chunk, dtype=dtype) for chunk in alignment.chunks())], "csr")
    return np.concatenate([matrix[:], *(chunk.astype(dtype) for chunk in alignment.chunks())])


def _carry_raw(combined: AnnData, ours: Any, theirs: Any, layer: str | None) -> None:
    """Extend `raw` with the query's unscaled values, and zeros for the genes that it lacks."""
    source = theirs if theirs.raw is None else theirs.raw
    matrix = expression_matrix(theirs, layer) if theirs.raw is None else theirs.raw.X
    if ours.raw.var_names.is_unique:
        columns: Array = ours.raw.var_names.get_indexer(source.var_names)
        new = sp.csr_matrix(in_memory(matrix[:])) @ one_hot(columns, ours.raw.n_vars)
        combined.raw = AnnData(
            sp.vstack([sp.csr_matrix(in_memory(ours.raw.X[:])), new], "csr"), var=ours.raw.var.copy()
        )


def _stack_frames(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Stack tables that differ in columns, into types that h5ad can store."""
    columns = {}
    for name in dict.fromkeys([*first, *second]):
        parts = [frame.get(name) for frame in (first, second)]
        present = [part for part in parts if part is not None]
        kinds = {"O" if isinstance(part.dtype, pd.CategoricalDtype) else part.dtype.kind for part in present}
        if kinds <= set("iuf") or kinds == {"b"}:
            dtype = np.result_type(*(getattr(part.dtype, "numpy_dtype", part.dtype) for part in present))
            if len(present) == 1 or any(part.isna().any() for part in present):
                dtype = dtype if dtype.kind == "f" else pd.array(np.zeros(0, dtype)).dtype
        else:
            labels = [pd.Categorical(part).rename_categories(str) for part in present]
            dtype = pd.CategoricalDtype(list(dict.fromkeys(name for part in labels for name in part.categories)))
            parts = [None if part is None else pd.Series(pd.Categorical(part).rename_categories(str)) for part in parts]
        filled = [
            pd.Series(np.nan, range(len(frame))) if part is None else part
            for part, frame in zip(parts, (first, second), strict=True)
        ]
        columns[name] = pd.concat([_as_type(part, dtype) for part in filled], ignore_index=True)
    return pd.DataFrame(columns).set_axis(first.index.append(second.index))


def _as_type(column: pd.Series, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        return column.astype("category").cat.set_categories(dtype.categories)
    return column.astype(dtype)
