"""Read a matrix of coordinates, under the names that scanpy and Seurat's converters give it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.graph.embedding import MOST_AXES
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..keys import DIMENSIONS_KEY

NARROW = 2 * MOST_AXES  # Columns. A sparse matrix with more is never made dense.


def embedding_key(target: Any, basis: str) -> str | None:
    """Return the key in `obsm` that `basis` means: itself, or the same in any case, with or without `X_`."""
    if basis in target.obsm:
        return basis
    matches = [key for key in target.obsm if stem(key) == stem(basis)]
    return min(matches, key=lambda key: not key.startswith("X_"), default=None)


def pca_key(target: Any) -> str | None:
    """Name the PCA, if there is one."""
    return embedding_key(target, "X_pca")


def stem(key: str) -> str:
    """Reduce the spellings of one embedding to one."""
    return key.lower().removeprefix("x_")


def as_points(value: Any, name: str, *, finite: bool = True) -> Array:
    """Read an array, DataFrame, sparse matrix or Dask array as a dense matrix of floats."""
    value = in_memory(value)
    try:
        points = np.asarray(value.toarray() if sp.issparse(value) else value)
        points = points if points.dtype in (np.float32, np.float64) else points.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers.") from None
    if points.ndim != 2 or points.shape[1] == 0:
        raise ValueError(f"{name} must be a matrix of cells by dimensions, but its shape is {points.shape}.")
    if finite and not np.isfinite(points).all():
        raise ValueError(f"{name} has NaN or infinite values in {(~np.isfinite(points)).any(axis=1).sum():,} cells.")
    return points


def in_memory(value: Any) -> Any:
    """Load a Dask array, a backed sparse matrix, or what `read_lazy` has left on disk of a table or a record."""
    if isinstance(value, dict) and not sp.issparse(value):
        return {name: in_memory(part) for name, part in value.items()}
    for method in ("to_memory", "compute"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value


def read_embedding(handle: Handle, basis: str) -> Array:
    """Read coordinates for the handle's cells, with NaN for a cell that has none.

    On a MuData, `"mod:basis"` reads a modality's, and a modality falls back on the container's.
    """
    if (key := embedding_key(handle.target, basis)) is not None:
        return as_points(handle.target.obsm[key], f"obsm[{key!r}]", finite=False)
    prefix, _, rest = basis.partition(":")
    if prefix in handle.modalities:
        inner = Handle(handle.data, prefix)
        positions = inner.positions()
        return np.where(positions[:, None] >= 0, read_embedding(inner, rest)[positions], np.nan)
    if handle.mod is not None and embedding_key(handle.data, basis) is not None:
        positions, outer = handle.positions(), read_embedding(Handle(handle.data), basis)
        points = np.full((handle.target.n_obs, outer.shape[1]), np.nan)
        points[positions[positions >= 0]] = outer[positions >= 0]
        return points
    others = [
        *handle.target.obsm,
        *(f"{mod}:{key}" for mod, part in handle.modalities.items() for key in part.obsm),
    ]
    maker = {"umap": "sc.tl.umap", "tsne": "sc.tl.tsne", "pca": "sc.pp.pca"}.get(stem(basis))
    advice = f"Run {maker}({handle.spelling}), or name" if maker else "Name"
    raise KeyError(f"There is no embedding {basis!r}. {advice} one of {others}.")


def dimension_names(handle: Handle, basis: str) -> Array | None:
    """Name an embedding's columns, if it is a DataFrame or was read from a table."""
    if (key := embedding_key(handle.target, basis)) is None:
        return None
    value = handle.target.obsm[key]
    names = getattr(value, "columns", in_memory(handle.target.uns.get(DIMENSIONS_KEY, {}).get(key, ())))
    return np.array(list(map(str, names)), object) if len(names) == value.shape[1] else None


def is_wide_sparse(matrix: Any) -> bool:
    """Test for a matrix that must not be made dense."""
    return sp.issparse(matrix) and min(matrix.shape) > NARROW


def principal_axes(matrix: Any) -> Array:
    """Find the axes on which a wide, sparse matrix is searched."""
    from sklearn.decomposition import PCA

    matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
    return PCA(MOST_AXES, svd_solver="arpack", random_state=0).fit(matrix).components_
