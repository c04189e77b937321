"""A prepared reference, and its stored form: a plain AnnData of numbers and text."""

import zlib
from collections.abc import Iterator, Mapping
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.graph.search import unit_rows
from ..._core.mapping.reference import Reference
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.graph import scalar
from ..keys import REFERENCE_KEY, UMAP_KEY
from ..results.records import new_record, read_record
from .projection import Projection
from .shared_axes import Bearings

_POINTS = "X_reference"


class Space(NamedTuple):
    """The reference's embedding, and the part of it in which neighbours are sought."""

    rep: str
    width: int
    n_dims: int
    metric: str
    exact: bool  # Whether genes give its coordinates exactly, as they do for a PCA with loadings.
    axes: Array | None = None  # The principal axes of a wide, sparse X.
    names: Array | None = None  # Of its columns, if they have any.

    def reduce(self, points: Array) -> Array:
        """Give coordinates whose Euclidean neighbours are those of the reference's graph."""
        points = self._leading(points)
        return unit_rows(points - self._middle(points)) if self.is_angular else points

    def restore(self, moved: Array, points: Array) -> Array:
        """Carry a move of the reduced `points` back to the whole embedding."""
        leading = self._leading(points)
        if self.is_angular:
            middle = self._middle(leading)
            moved = moved * np.linalg.norm(leading - middle, axis=1, keepdims=True) + middle
        if self.axes is not None:
            return points + ((moved - leading) @ self.axes).astype(points.dtype)
        return np.hstack([moved, points[:, self.n_dims :]])

    @property
    def is_angular(self) -> bool:
        """Whether neighbours are found by angle."""
        return self.metric in ("cosine", "correlation")

    def _leading(self, points: Any) -> Array:
        return points[:, : self.n_dims] if self.axes is None else points @ self.axes.T

    def _middle(self, points: Array) -> Array:
        return points.mean(axis=1, keepdims=True) * (self.metric == "correlation")


class Fitted(NamedTuple):
    """All that was fitted to a reference."""

    reference: Reference
    space: Space
    voted: list[str]  # The column of each voter. The first holds the clusters.
    fingerprints: list[int]  # For each of those, of the whole reference.
    n_cells: int
    projection: Projection | None
    no_projection: str  # Why there is none.
    bearings: Bearings | None
    cautions: list[str]


class Prepared(NamedTuple):
    """A reference that `ingest` only reads."""

    fitted: Fitted
    columns: pd.DataFrame  # The labels and numbers of the cells that were kept.
    layout: Array | None


def is_prepared(handle: Handle) -> bool:
    """Test for the result of `ffc.tl.reference`."""
    return scalar(read_record(handle, REFERENCE_KEY).get("tool")) == "reference"


def to_anndata(prepared: Prepared, params: Mapping[str, Any]) -> AnnData:
    """Store it."""
    fitted, columns, layout = prepared
    model = _encoded(fitted)
    obsm = {_POINTS: model["reference"].pop("points")} | ({} if layout is None else {UMAP_KEY: layout})
    record = new_record("reference", params, None, model=model, stamp=_stamp(model, obsm, columns))
    return AnnData(obs=columns, obsm=obsm, uns={REFERENCE_KEY: record})


def from_anndata(handle: Handle) -> Prepared:
    """Read it, after checking that it is as it was written. Kernels trust its arrays."""
    record, target = read_record(handle, REFERENCE_KEY), handle.target
    try:
        model, columns = record["model"], in_memory(target.obs)[list(record["params"]["columns"])]
        obsm = {name: np.asarray(target.obsm[name]) for name in (_POINTS, UMAP_KEY) if name in target.obsm}
        if _stamp(model, obsm, columns) != scalar(record["stamp"]):
            raise ValueError("its checksum differs")
        fitted = _decoded({**model, "reference": {**model["reference"], "points": obsm[_POINTS]}}, Fitted)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This prepared reference has been sliced, edited or damaged ({error}). Edit the whole reference, and "
            "run ffc.tl.reference on that again."
        ) from None
    return Prepared(fitted, columns, obsm.get(UMAP_KEY))


def _encoded(value: Any) -> Any:
    if isinstance(value, tuple | list):
        names = getattr(value, "_fields", map(str, range(len(value))))
        return {name: _encoded(part) for name, part in zip(names, value, strict=True) if part is not None}
    return value


def _decoded(value: Any, kind: Any) -> Any:
    """Rebuild named tuples and lists, as their annotations say."""
    if isinstance(kind, UnionType) or NoneType in get_args(kind):
        return None if value is None else _decoded(value, get_args(kind)[0])
    if get_origin(kind) is list:
        return [_decoded(value[str(place)], get_args(kind)[0]) for place in range(len(value))]
    if hasattr(kind, "_fields"):
        return kind(*(_decoded(value.get(name), own) for name, own in get_type_hints(kind).items()))
    return kind(scalar(value)) if kind in (int, float, bool, str) else np.asarray(value)


def _stamp(model: Mapping[str, Any], obsm: Mapping[str, Array], columns: pd.DataFrame) -> int:
    def parts(value: Any) -> Iterator[Any]:
        if isinstance(value, Mapping):
            for name in sorted(value):
                yield name.encode()
                yield from parts(value[name])
        elif (array := np.asarray(value)).dtype.kind in "biuf":
            yield repr(array.shape).encode()
            yield np.ascontiguousarray(array)
        else:
            yield "\0".join(map(str, array.ravel().tolist())).encode()

    def plain(column: pd.Series) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return {
                "codes": column.array.codes.astype(np.int32),
                "names": column.array.categories.astype(str).to_numpy(),
            }
        return column.to_numpy(np.float64, na_value=np.nan)

    total = 0
    for part in parts({"model": model, "obsm": obsm, "obs": {name: plain(own) for name, own in columns.items()}}):
        total = zlib.crc32(part, total)
    return total >> 1
