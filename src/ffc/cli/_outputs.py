"""Write a result whole or not at all, and never over an input that it would not contain."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd

from .._containers.handle import Data, is_mudata
from .._files import replacing
from ._csv import write_csv
from ._in_place import Original
from ._inputs import quietly

_CONTAINERS = (".h5ad", ".h5mu", ".zarr")


def check_output(path: Path, *, overwrite: bool, data: Data | None = None) -> None:
    """Refuse, before any work, a path that could not or should not be written."""
    suffix = path.suffix.lower()
    if suffix not in (*_CONTAINERS, ".csv"):
        raise ValueError(f"{path}: the output must end in .h5ad, .h5mu, .zarr or .csv.")
    check_free(path, overwrite=overwrite)
    if data is not None and suffix == (".h5ad" if is_mudata(data) else ".h5mu"):
        kind, right = ("a MuData", ".h5mu") if is_mudata(data) else ("an AnnData", ".h5ad")
        raise ValueError(f"{path}: the input is {kind}, so the output must end in {right}, .zarr or .csv.")


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that is taken, or whose folder is missing."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist.")
    if (path.exists() or path.is_symlink()) and not overwrite:
        raise FileExistsError(f"{path} exists already. Pass --overwrite to replace it.")
    is_store = path.suffix.lower() == ".zarr" and any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    if path.is_dir() and not is_store:
        raise IsADirectoryError(f"{path} is a folder and no zarr store, so it will not be replaced.")


def check_spared(output: Path, source: Path, role: str, *, in_place: bool) -> None:
    """Refuse an output that is an input, holds one or lies in one. With `in_place`, a container may be rewritten."""
    target, kept = output.resolve(), source.resolve()
    if output.exists() and source.exists() and output.samefile(source):
        if not in_place or output.suffix.lower() not in _CONTAINERS:
            raise ValueError(f"{output} is the {role}, which is never changed. Choose another output.")
    elif target in kept.parents or kept in target.parents:
        raise ValueError(f"{output} and the {role}, {source}, lie one inside the other. Choose another output.")


def write(data: Data, table: pd.DataFrame, path: Path, *, overwrite: bool, original: Original | None = None) -> None:
    """Write the container, or `table` for a CSV. `original` is the file at `path`, if `data` was read from it."""
    with replacing_if_free(path, overwrite=overwrite) as draft:
        if (suffix := path.suffix.lower()) == ".csv":
            write_csv(table, draft)
            return
        if original is not None and not original.can_be_amended():
            warnings.warn(f"{path} has the layout of anndata 0.6, so it is written anew, in today's.", stacklevel=1)
            original = None
        with quietly():
            if original is not None:
                original.amend(draft)
            else:
                _make_writable(data)
                getattr(data, f"write_{suffix[1:]}")(str(draft))


def replacing_if_free(path: Path, *, overwrite: bool) -> AbstractContextManager[Path]:
    """Write as `replacing` does, unless the path has been taken meanwhile."""
    return replacing(path, lambda: check_free(path, overwrite=overwrite))


def _make_writable(data: Data) -> None:
    """Mend what the libraries read but then refuse to write."""
    if is_mudata(data):  # From h5mu the axis is a numpy integer, which zarr cannot store. It has no setter.
        data._axis = int(data.axis)
    raw = getattr(data, "raw", None)
    if raw is not None and "_index" in raw.var:  # SeuratDisk
        raw.var.rename(columns={"_index": "features"}, inplace=True)
