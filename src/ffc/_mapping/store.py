"""The stored form of a prepared reference: a plain AnnData of numbers and text, with a checksum.

The fields of `Prepared`, and of all that it holds, are the format. So none may be renamed without a
migration in `older.py`.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.handle import Handle, in_memory
from .._data.keys import REFERENCE_KEY, UMAP_KEY
from .._data.names import GeneNames
from .._data.records import new_record
from .._data.upgrade import read_record
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .older import refitted, upgraded
from .reference import Prepared

_POINTS_KEY = "X_reference"


def is_prepared(handle: Handle) -> bool:
    """Test for the result of `ffc.tl.reference`."""
    return read_record(handle, REFERENCE_KEY).get("tool") == "reference"


def to_anndata(prepared: Prepared, params: Mapping[str, Any]) -> AnnData:
    """Store a prepared reference."""
    model = _to_stored(prepared)
    columns = model.pop("columns")
    obsm = {_POINTS_KEY: model["reference"].pop("points")}
    if "layout" in model:
        obsm[UMAP_KEY] = model.pop("layout")

    checksum = _checksum(model, obsm, columns)
    record = new_record("reference", params, model=model, stamp=checksum)
    return AnnData(obs=columns, obsm=obsm, uns={REFERENCE_KEY: record})


def from_anndata(handle: Handle, work: Work) -> Prepared:
    """Read a prepared reference. Kernels trust its arrays, so it must be as it was written."""
    record = read_record(handle, REFERENCE_KEY)
    adata = handle.target
    try:
        columns = in_memory(adata.obs)[list(record["params"]["columns"])]
        obsm = {
            key: np.asarray(adata.obsm[key]) for key in (_POINTS_KEY, UMAP_KEY) if key in adata.obsm
        }
        if _checksum(record["model"], obsm, columns) != record["stamp"]:
            raise ValueError("its checksum differs")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This prepared reference has been sliced, edited or damaged ({error}). "
            "Edit the whole reference, and run ffc.tl.reference on that again."
        ) from None

    model = upgraded(record["model"], int(record["format_version"]))
    reference = {**model["reference"], "points": obsm[_POINTS_KEY]}
    model = {**model, "reference": reference, "columns": columns, "layout": obsm.get(UMAP_KEY)}
    prepared = _from_stored(Prepared, model)
    return prepared if prepared.reference.classifiers else refitted(prepared, reference, work)


def _checksum(model: Mapping[str, Any], obsm: Mapping[str, Array], columns: pd.DataFrame) -> int:
    """Reduce all that is stored to a number that survives h5ad and zarr."""
    obs = {name: _plain_column(column) for name, column in columns.items()}
    total = 0
    for buffer in _buffers({"model": model, "obsm": obsm, "obs": obs}):
        total = zlib.crc32(buffer, total)
    return total >> 1  # R has no unsigned integers.


def _plain_column(column: pd.Series) -> Any:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(np.float64, na_value=np.nan)
    return {
        "codes": column.array.codes.astype(np.int32),
        "names": column.array.categories.astype(str).to_numpy(),
    }


def _buffers(value: Any) -> Iterator[Any]:
    """Yield the bytes of nested dicts of numbers and text, in an order that no store changes."""
    if isinstance(value, Mapping):
        for name in sorted(value):
            yield name.encode()
            yield from _buffers(value[name])
        return

    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        yield repr(array.shape).encode()
        yield np.ascontiguousarray(array)
    else:
        yield "\0".join(map(str, array.ravel().tolist())).encode()


def _to_stored(value: Any) -> Any:
    """Turn named tuples and lists into dicts. A field that is `None` is left out."""
    if isinstance(value, GeneNames):  # Symbols and identifiers often repeat the `var_names`.
        own = {k: v for k, v in value._asdict().items() if not np.array_equal(v, value.var_names)}
        return {"var_names": value.var_names, **own}
    if isinstance(value, tuple):
        fields = value._asdict().items()  # type: ignore[attr-defined]
        return {name: _to_stored(field) for name, field in fields if field is not None}
    if isinstance(value, list):  # h5ad cannot store a list of dicts.
        return {str(number): _to_stored(item) for number, item in enumerate(value)}
    if sp.issparse(value):  # The markers, which are few, and rounded already.
        return {
            "data": value.data.astype(np.float16),
            "indices": value.indices.astype(np.uint16),
            "indptr": value.indptr,
            "shape": np.array(value.shape),
        }
    return value


def _from_stored(kind: Any, stored: Any) -> Any:
    """Read a value of the type `kind`."""
    if stored is None:
        return None
    if get_origin(kind) in (Union, UnionType):
        kind = get_args(kind)[0]  # The other is `None`.

    if kind is GeneNames:
        var_names = stored["var_names"]
        return GeneNames(
            *(np.asarray(stored.get(name, var_names), object) for name in kind._fields)
        )
    if hasattr(kind, "_fields"):
        fields = get_type_hints(kind).items()
        return kind(**{name: _from_stored(field, stored.get(name)) for name, field in fields})
    if get_origin(kind) is list:
        return [_from_stored(get_args(kind)[0], stored[str(n)]) for n in range(len(stored))]
    if kind is sp.csr_matrix:
        buffers = (np.asarray(stored["data"], np.float32), stored["indices"], stored["indptr"])
        return sp.csr_matrix(buffers, shape=tuple(stored["shape"]))
    if kind in (bool, int, float, str):
        return kind(stored)
    return stored if kind is pd.DataFrame else np.asarray(stored)
