"""Read an embedding under any name that scanpy or Seurat gives it, and choose one for a graph."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._genes.values import are_counts
from .._graph.embedding import MOST_AXES
from .._runtime.kernel import Array
from .._runtime.messages import argument, setting
from .handle import Handle, in_memory
from .keys import DIMENSIONS_KEY
from .upgrade import is_record

# A sparse matrix with more columns than this is never made dense.
NARROW = 2 * MOST_AXES
_POSITIONS = re.compile(r"spatial|pixel|centroid|position|(^|_)xyz?$", re.IGNORECASE)
_MAKERS = {"umap": "ffc.tl.umap", "tsne": "sc.tl.tsne", "pca": "ffc.pp.pca"}
_SAMPLED_CELLS = 300
# Whole numbers up to this are flags or genotypes, and no counts.
_MOST_OF_A_FLAG = 2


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


def read_points(handle: Handle, name: str, cells: Array | None = None) -> Array:
    """Read `X` or an embedding, anywhere in a MuData. A wide, sparse `X` gives its PCs."""
    rows = slice(None) if cells is None else cells
    if name != "X":
        return as_points(read_embedding(handle, name)[rows], f"obsm[{name!r}]")
    if not has_x(handle):
        raise ValueError(
            f"{handle.spelling} has no X. Name one of {list(handle.target.obsm)} as use_rep."
        )

    matrix = in_memory(handle.target.X)
    if cells is not None:
        matrix = matrix[cells]
    if not is_wide_sparse(matrix):
        return as_points(matrix, "X")
    if not np.isfinite(matrix.data).all():
        raise ValueError("X has NaN or infinite values.")
    return matrix @ principal_axes(matrix).T


def for_new_graph(
    handle: Handle, use_rep: str | None, n_pcs: int | None, cells: Array | None
) -> tuple[str, Array, list[str]]:
    """Choose what a graph is to be built on, and return its name, its points and any cautions.

    That is scanpy's choice, except that `n_pcs` or a PCA of ours wins even over a narrow `X`.
    """
    pca = pca_key(handle.target)
    if use_rep:
        name: str | None = use_rep
    elif pca and (n_pcs or (n_pcs is None and _has_our_pca(handle))):
        name = pca
    else:
        name = scanpys_default(handle, n_pcs)
    if name is None or (name == "X" and not has_x(handle)):
        raise _no_embedding(handle)

    name = as_stored(handle, name)
    points = read_points(handle, name, cells)
    if name == "X":
        return name, points, _cautions_on_x(handle, points, n_pcs)
    if n_pcs and n_pcs > points.shape[1]:
        raise ValueError(f"n_pcs is {n_pcs}, but {name!r} has {points.shape[1]} dimensions.")
    return name, points[:, : n_pcs or None], counts_cautions(points, name)


def _has_our_pca(handle: Handle) -> bool:
    return is_record(handle.target.uns.get("pca"))


def _no_embedding(handle: Handle) -> ValueError:
    present = list(handle.target.obsm)
    if has_x(handle):
        present.insert(0, "X")
    message = (
        f"There is no PCA to build a graph on. Run ffc.pp.pca({handle.spelling}), "
        f"or name an embedding with {argument('use_rep')}: {present}."
    )
    if handle.modalities:
        message += f" Or name a modality with {argument('mod')}: {list(handle.modalities)}."
    return ValueError(message)


def _cautions_on_x(handle: Handle, points: Array, n_pcs: int | None) -> list[str]:
    cautions = []
    if n_pcs:
        cautions.append(
            f"The graph is on all of X, so n_pcs={n_pcs} was not used. Run ffc.pp.pca first."
        )
    was_reduced = points.shape[1] < handle.target.n_vars
    if was_reduced:
        cautions.append(
            f"X is sparse and wide, so the graph is on its first {MOST_AXES} principal axes. "
            "To choose the genes and the number of axes, run ffc.pp.pca first."
        )
    return cautions + counts_cautions(handle.target.X if was_reduced else points, "X")


def counts_cautions(points: Any, name: str) -> list[str]:
    """Warn of counts, in which distances mostly measure sequencing depth."""
    sample = as_points(points[:: points.shape[0] // _SAMPLED_CELLS + 1], name)
    if are_positions(name, sample) or sample.max() <= _MOST_OF_A_FLAG or not are_counts(sample):
        return []
    return [
        f"{name!r} looks like raw counts, whose clusters follow depth more than type. "
        "Run ffc.pp.pca on the counts, and build the graph on that."
    ]


def built_on_params(handle: Handle, name: str, use_rep: str | None) -> dict[str, str]:
    """Say in a graph's parameters what it was built on."""
    # scanpy records no `use_rep` for its default PCA, and `sc.tl.ingest` projects genes only then.
    # It does not normalise them, so it must not project onto ours.
    if use_rep is None and name == "X_pca" and not _has_our_pca(handle):
        return {"built_on": name}
    return {"built_on": name, "use_rep": name}


def scanpys_default(handle: Handle, n_pcs: Any) -> str | None:
    is_narrow = has_x(handle) and handle.target.n_vars <= setting("N_PCS", 50)
    return "X" if is_narrow or n_pcs == 0 else pca_key(handle.target)


def as_stored(handle: Handle, name: str) -> str:
    """Spell an embedding as `obsm` does."""
    if name == "X":
        return name
    return embedding_key(handle.target, name) or name


def has_x(handle: Handle) -> bool:
    return not handle.modalities and handle.target.n_vars > 0
