"""Read a matrix of coordinates, under the names that scanpy and Seurat's converters give it."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._graph.embedding import MOST_AXES
from .._runtime.kernel import Array
from .handle import Handle
from .keys import DIMENSIONS_KEY

# A sparse matrix with more columns than this is never made dense.
NARROW = 2 * MOST_AXES
_POSITIONS = re.compile(r"spatial|pixel|centroid|position|(^|_)xyz?$", re.IGNORECASE)
_MAKERS = {"umap": "sc.tl.umap", "tsne": "sc.tl.tsne", "pca": "ffc.pp.pca"}


def embedding_key(target: Any, basis: str) -> str | None:
    """Find `basis` in `obsm`: as it is, or else in any letter case, with or without `X_`."""
    if basis in target.obsm:
        return basis
    matches = [key for key in target.obsm if stem(key) == stem(basis)]
    matches.sort(key=lambda key: not key.startswith("X_"))
    return matches[0] if matches else None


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
        if points.dtype not in (np.float32, np.float64):
            points = points.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers.") from None

    if points.ndim != 2 or points.shape[1] == 0:
        raise ValueError(
            f"{name} must be a matrix of cells by dimensions, but its shape is {points.shape}."
        )
    if finite and not np.isfinite(points).all():
        n_bad = (~np.isfinite(points)).any(axis=1).sum()
        raise ValueError(f"{name} has NaN or infinite values in {n_bad:,} cells.")
    return points


def in_memory(value: Any) -> Any:
    """Load a Dask array, a backed sparse matrix, or a table or record from `read_lazy`."""
    if isinstance(value, dict) and not sp.issparse(value):  # A DOK matrix is a dict too.
        return {name: in_memory(part) for name, part in value.items()}
    for method in ("to_memory", "compute"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value


def read_embedding(handle: Handle, basis: str) -> Array:
    """Read coordinates for the handle's cells, with NaN for a cell that has none.

    On a MuData, `"mod:basis"` reads a modality's, and a modality falls back on the container's.
    """
    key = embedding_key(handle.target, basis)
    if key is not None:
        return as_points(handle.target.obsm[key], f"obsm[{key!r}]", finite=False)

    mod, _, inner_basis = basis.partition(":")
    if mod in handle.modalities:
        modality = Handle(handle.data, mod)
        positions = modality.positions()
        points = read_embedding(modality, inner_basis)[positions]
        return np.where(positions[:, None] >= 0, points, np.nan)

    if handle.mod is not None and embedding_key(handle.data, basis) is not None:
        positions = handle.positions()
        shared = positions >= 0
        container_points = read_embedding(Handle(handle.data), basis)
        points = np.full((handle.target.n_obs, container_points.shape[1]), np.nan)
        points[positions[shared]] = container_points[shared]
        return points
    raise _no_such_embedding(handle, basis)


def _no_such_embedding(handle: Handle, basis: str) -> KeyError:
    present = list(handle.target.obsm)
    for mod, modality in handle.modalities.items():
        present += [f"{mod}:{key}" for key in modality.obsm]
    maker = _MAKERS.get(stem(basis))
    advice = f"Run {maker}({handle.spelling}), or name" if maker else "Name"
    return KeyError(f"There is no embedding {basis!r}. {advice} one of {present}.")


def dimension_names(handle: Handle, basis: str) -> Array | None:
    """Name an embedding's columns, if it is a DataFrame or was read from a table."""
    key = embedding_key(handle.target, basis)
    if key is None:
        return None
    embedding = handle.target.obsm[key]
    if hasattr(embedding, "columns"):
        names = embedding.columns
    else:
        names = in_memory(handle.target.uns.get(DIMENSIONS_KEY, {}).get(key, ()))
    if len(names) != embedding.shape[1]:
        return None
    return np.array([str(name) for name in names], object)


def are_positions(name: str, points: Any) -> bool:
    """Test for the cells' places on a slide: by their name, or by being whole pixels."""
    if len(points.shape) != 2 or points.shape[1] > 3 or name == "X":
        return False
    if _POSITIONS.search(name):
        return True
    try:
        sample = as_points(points, name, finite=False)[:: points.shape[0] // 300 + 1]
    except ValueError:
        return False
    return not (sample % 1).any()


def is_wide_sparse(matrix: Any) -> bool:
    """Test for a matrix that must not be made dense."""
    return sp.issparse(matrix) and min(matrix.shape) > NARROW


def principal_axes(matrix: Any) -> Array:
    """Find the axes on which a wide, sparse matrix is searched."""
    from sklearn.decomposition import PCA

    matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
    return PCA(MOST_AXES, svd_solver="arpack", random_state=0).fit(matrix).components_
