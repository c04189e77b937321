"""Read a container or a table, or say what else a file is."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import anndata

from .._containers.handle import Data
from ._tables import Form, read_table

_STEPS = "normalise it, take logs and run sc.pp.pca, and save it with write_h5ad"
_OTHER_FORMATS = {
    "10x folder": f"a 10x folder of raw counts. Read it with sc.read_10x_mtx, {_STEPS}.",
    "10x h5": f"a 10x h5 file of raw counts. Read it with sc.read_10x_h5, {_STEPS}.",
    "loom": f"a loom file. Read it with anndata.io.read_loom, {_STEPS}.",
    "mtx": (
        "a Matrix Market file, usually of raw counts. "
        f"Read its folder with sc.read_10x_mtx, {_STEPS}."
    ),
    "fcs": (
        "an FCS file. Read it with readfcs or flowCore, compensate and transform it, "
        "and save the markers as a CSV."
    ),
    "r": (
        "a file of R's or Seurat's. In R, save its embedding with "
        'write.csv(Embeddings(obj, "pca"), "pca.csv"), and pass that.'
    ),
    "excel": "a workbook. Save the sheet as CSV UTF-8, and pass that.",
}
_SUFFIXES = {
    ".loom": "loom",
    ".mtx": "mtx",
    ".fcs": "fcs",
    **dict.fromkeys((".rds", ".rda", ".rdata", ".h5seurat", ".qs"), "r"),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "excel"),
}
_SIGNATURES = {b"FCS2": "fcs", b"FCS3": "fcs", b"%%Ma": "mtx", b"PK\x03\x04": "excel"}
_TABLES = (".csv", ".tsv", ".txt", ".tab")


def is_table(path: Path) -> bool:
    """Say whether a name is that of a table of text."""
    return _suffix(path) in _TABLES


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _other_format(path: Path) -> str | None:
    """Recognise a format that is not read, by the name or else by the contents."""
    import h5py

    if path.is_dir():
        is_10x = any(path.glob("*matrix.mtx*")) or any(path.glob("*feature_bc_matrix*"))
        return "10x folder" if is_10x else None
    if _suffix(path) in _SUFFIXES or not path.is_file():
        return _SUFFIXES.get(_suffix(path))

    with suppress(OSError), h5py.File(path, "r") as file:
        groups = (part for part in file.values() if isinstance(part, h5py.Group))
        if "obs" not in file and any("barcodes" in group for group in groups):
            return "10x h5"
        return "loom" if "row_attrs" in file else None
    with path.open("rb") as stream:
        return _SIGNATURES.get(stream.read(4))


def read(path: Path, form: Form | None = None) -> Data:
    """Read a container or a table, or say in one line why it is none."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    other_format = _other_format(path)
    if other_format is not None:
        raise ValueError(f"{path} is {_OTHER_FORMATS[other_format]}")

    if is_table(path):
        cells, assumptions = read_table(path, form or Form())
        # A pipe on Windows has no Greek letters for a marker's name.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        print(assumptions.encode(encoding, "backslashreplace").decode(encoding))
        return cells

    try:
        with quietly():
            return _read_zarr(path) if path.is_dir() else _read_hdf5(path)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        raise ValueError(f"{path} is not a whole h5ad, h5mu or zarr file ({error}).") from error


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


@contextmanager
def quietly() -> Iterator[None]:
    """Silence notices about old and future formats, on which a user of a command cannot act."""
    with warnings.catch_warnings(), anndata.settings.override(allow_write_nullable_strings=True):
        warnings.simplefilter("ignore")
        yield
