"""Files for the command line: read h5ad, h5mu or zarr, and write them whole or not at all."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import anndata
import pandas as pd

from .handle import Data, is_mudata

_CONTAINERS = (".h5ad", ".h5mu", ".zarr")


def read(path: Path) -> Data:
    """Read a container, or say in one line why it is none."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    try:
        with _quiet():
            return _read_zarr(path) if path.is_dir() else _read_hdf5(path)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        hint = " Convert a Seurat object to h5ad first." if path.suffix.lower() in (".rds", ".h5seurat") else ""
        raise ValueError(f"{path} is not a whole h5ad, h5mu or zarr file ({error}).{hint}") from error


def _read_hdf5(path: Path) -> Data:
    import h5py

    with h5py.File(path, "r") as file:
        parts = set(file)
    _require_cells(parts)
    return _mudata().read_h5mu(str(path)) if "mod" in parts else anndata.read_h5ad(path)


def _read_zarr(path: Path) -> Data:
    parts = {part.name for part in path.iterdir()}
    _require_cells(parts)
    return _mudata().read_zarr(str(path)) if "mod" in parts else anndata.read_zarr(path)


def _mudata() -> ModuleType:
    import mudata  # Slow to import, and most files do without it.

    return mudata


def _require_cells(parts: set[str]) -> None:
    if "obs" not in parts:
        raise ValueError("it holds no obs table")


def check_output(path: Path, *, overwrite: bool, data: Data | None = None) -> None:
    """Refuse, before any work, a path that could not or should not be written."""
    suffix = path.suffix.lower()
    if suffix not in (*_CONTAINERS, ".csv"):
        raise ValueError(f"{path}: the output must end in .h5ad, .h5mu, .zarr or .csv.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist.")
    if (path.exists() or path.is_symlink()) and not overwrite:
        raise FileExistsError(f"{path} exists already. Pass --overwrite to replace it.")
    if path.is_dir() and not (suffix == ".zarr" and any((path / name).exists() for name in ("zarr.json", ".zgroup"))):
        raise IsADirectoryError(f"{path} is a folder and no zarr store, so it will not be replaced.")
    if data is not None and suffix == (".h5ad" if is_mudata(data) else ".h5mu"):
        kind, right = ("a MuData", ".h5mu") if is_mudata(data) else ("an AnnData", ".h5ad")
        raise ValueError(f"{path}: the input is {kind}, so the output must end in {right}, .zarr or .csv.")


def write(data: Data, table: pd.DataFrame, path: Path, *, overwrite: bool) -> None:
    """Write the container, or `table` for a CSV, beside `path`, and then move it there."""
    final = path.resolve()  # Through a link, so that the link stays one.
    with tempfile.TemporaryDirectory(dir=final.parent, prefix=".ffc-") as folder, _quiet():
        draft, suffix = Path(folder, "new"), path.suffix.lower()
        if suffix == ".csv":
            _write_csv(table, draft)
        else:
            _make_writable(data)
            getattr(data, f"write_{suffix[1:]}")(str(draft))
        check_output(path, overwrite=overwrite)
        if not (final.exists() and draft.is_dir()):
            draft.replace(final)
            return
        previous = Path(folder, "old")
        try:  # A folder cannot replace another in one step.
            final.rename(previous)
            draft.rename(final)
        except BaseException:
            if previous.exists() and not final.exists():
                previous.rename(final)
            raise


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Quote all text and no number, so that a reader can tell them apart. R reads a bare NA as missing."""
    with path.open("w", encoding="utf-8", newline="") as file:
        frame = table.rename_axis("cell").reset_index()
        file.write(",".join(map(_quoted, frame.columns)) + "\n")
        columns = [_cells(frame.iloc[:, place]) for place in range(frame.shape[1])]
        file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _quoted(text: object) -> str:
    return '"' + str(text).replace('"', '""') + '"'


def _cells(column: pd.Series) -> Iterator[str]:
    spell = {"b": lambda value: "TRUE" if value else "FALSE", **dict.fromkeys("iuf", str)}.get(
        column.dtype.kind, _quoted
    )
    return ("NA" if absent else spell(value) for value, absent in zip(column, column.isna(), strict=True))


def _make_writable(data: Data) -> None:
    """Mend what the libraries read but then refuse to write."""
    if is_mudata(data):  # From h5mu the axis is a numpy integer, which zarr cannot store. It has no setter.
        data._axis = int(data.axis)
    raw = getattr(data, "raw", None)
    if raw is not None and "_index" in raw.var:  # SeuratDisk
        raw.var.rename(columns={"_index": "features"}, inplace=True)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence notices about old and future formats, which a user of the command line cannot act on."""
    with warnings.catch_warnings(), anndata.settings.override(allow_write_nullable_strings=True):
        warnings.simplefilter("ignore")
        yield
