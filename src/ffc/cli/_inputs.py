"""Read containers, counts or a table, or say what else a file is."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import anndata

from .._containers.handle import Data, is_mudata
from .._containers.inputs.sources import GeneArguments
from .._containers.keys import SHARED_GENES_KEY
from ._counts import CountFile, find_count_files, join_samples, read_counts, sample_names
from ._tables import Form, read_table

_OTHER_FORMATS = {
    "molecules": (
        "a list of molecules, and no matrix. Pass the filtered_feature_bc_matrix.h5 beside it."
    ),
    "loom": "a loom file. Read it with anndata.io.read_loom, and save it with write_h5ad.",
    "archive": "an archive. Unpack it, and pass its folder.",
    "mtx": "a Matrix Market file. Give it a name that ends in .mtx, beside its barcodes and genes.",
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
    **dict.fromkeys((".tar", ".tgz", ".zip"), "archive"),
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

    if _suffix(path) in _SUFFIXES or not path.is_file():
        return _SUFFIXES.get(_suffix(path))

    with suppress(OSError), h5py.File(path, "r") as file:
        if "umi" in file and "obs" not in file:
            return "molecules"
        return "loom" if "row_attrs" in file else None
    with path.open("rb") as stream:
        return _SIGNATURES.get(stream.read(4))


def read_samples(paths: Sequence[Path], form: Form, arguments: GeneArguments) -> tuple[Data, int]:
    """Read all that the paths hold as one object. Also return the number of samples."""
    sources = [source for path in paths for source in _sources_in(path)]
    files = [source.matrix if isinstance(source, CountFile) else source for source in sources]
    resolved = [file.resolve() for file in files]
    for file, same in zip(files, resolved, strict=True):
        if resolved.count(same) > 1:
            raise ValueError(f"{file} is given twice.")

    samples = [_read_source(source, form) for source in sources]
    if len(samples) == 1:
        return samples[0], 1
    if any(is_mudata(sample) for sample in samples):
        raise ValueError("An h5mu cannot be joined with other inputs.")

    named = dict(zip(sample_names(files), samples, strict=True))
    joined = join_samples(named, arguments)
    say(f"Joined {len(named)} samples, in obs['sample']: {', '.join(named)}")
    if SHARED_GENES_KEY in joined.var:
        n_partial = (~joined.var[SHARED_GENES_KEY]).sum()
        say(f"{n_partial:,} genes are missing from some samples. They are kept, but not used")
    if any(sample.obsm or sample.raw is not None for sample in samples):
        say("Only the counts, obs and var of the samples are joined")
    return joined, len(named)


def say(line: str) -> None:
    """Print a line. A pipe on Windows has no Greek letters for a marker's name."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding))


def is_zarr_store(path: Path) -> bool:
    """Test for a folder that holds a zarr group."""
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def _sources_in(path: Path) -> Sequence[Path | CountFile]:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    if is_zarr_store(path) or path.suffix.lower() == ".zarr":
        return [path]

    files = find_count_files(path)
    if path.is_dir() and not files:
        raise ValueError(f"{path} holds no .mtx or .h5 file of counts, and is no zarr store.")
    return files or [path]


def _read_source(source: Path | CountFile, form: Form) -> Data:
    if isinstance(source, Path):
        return read(source, form)
    cells = read_counts(source)
    say(f"{source.matrix}: {cells.n_obs:,} cells, {cells.n_vars:,} features")
    return cells


def read(path: Path, form: Form | None = None) -> Data:
    """Read a container or a table, or say in one line why it is none."""
    other_format = _other_format(path)
    if other_format is not None:
        raise ValueError(f"{path} is {_OTHER_FORMATS[other_format]}")

    if is_table(path):
        cells, assumptions = read_table(path, form or Form())
        say(assumptions)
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
