"""The stored form of a prepared reference: a plain AnnData of numbers and text, with a checksum."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ... import _scanpy as logg
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.graph import scalar
from ..keys import REFERENCE_KEY, UMAP_KEY
from ..results.records import new_record, read_record
from .model import Prepared
from .stored_model import read_model, write_model

_POINTS_KEY = "X_reference"
_FIRST_WITH_MARKERS = 5


def is_prepared(handle: Handle) -> bool:
    """Test for the result of `ffc.tl.reference`."""
    return scalar(read_record(handle, REFERENCE_KEY).get("tool")) == "reference"


def to_anndata(prepared: Prepared, params: Mapping[str, Any]) -> AnnData:
    """Store a prepared reference."""
    model = write_model(prepared)
    obsm = {_POINTS_KEY: prepared.reference.points}
    if prepared.layout is not None:
        obsm[UMAP_KEY] = prepared.layout

    checksum = _checksum(model, obsm, prepared.columns)
    record = new_record("reference", params, model=model, stamp=checksum)
    return AnnData(obs=prepared.columns, obsm=obsm, uns={REFERENCE_KEY: record})


def from_anndata(handle: Handle, work: Work) -> Prepared:
    """Read a prepared reference. Kernels trust its arrays, so it must be as it was written."""
    record = read_record(handle, REFERENCE_KEY)
    adata = handle.target
    try:
        columns = in_memory(adata.obs)[list(record["params"]["columns"])]
        obsm = {
            key: np.asarray(adata.obsm[key]) for key in (_POINTS_KEY, UMAP_KEY) if key in adata.obsm
        }
        if _checksum(record["model"], obsm, columns) != scalar(record["stamp"]):
            raise ValueError("its checksum differs")
        prepared = read_model(record["model"], obsm[_POINTS_KEY], columns, obsm.get(UMAP_KEY), work)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This prepared reference has been sliced, edited or damaged ({error}). "
            "Edit the whole reference, and run ffc.tl.reference on that again."
        ) from None
    version = int(scalar(record["format_version"]))
    if version < _FIRST_WITH_MARKERS and prepared.projection is not None:
        logg.warning(
            "This reference was prepared by an earlier release, and holds no markers. Preparing it "
            "again with ffc.tl.reference gives better labels, above all for another lab's cells."
        )
    return prepared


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
