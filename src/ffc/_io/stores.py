"""Read the files that hold everything: Cell Ranger's h5, loom, h5ad, h5mu and zarr."""

from __future__ import annotations

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import GeneArguments
from .._data.handle import Data
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .cells import as_text, gene_table, join_genomes, new_cells, storable_name
from .damage import check_chunks, check_sparse, require_stored
from .text import open_bytes

# What h5py raises for a damaged file.
_DAMAGE = (OSError, KeyError, ValueError, RuntimeError)
_MATRIX_PARTS = ("data", "indices", "indptr", "shape")

# The usual names of the attributes, in any letter case, the likeliest first.
_CELLS = ("cellid", "obs_names", "cell_id", "cell_names", "barcode")
_SYMBOLS = ("gene", "var_names", "gene_name", "gene_names", "genename", "gene_short_name")
_IDENTIFIERS = ("accession", "gene_ids", "ensembl_ids", "ensembl_id")
_BLOCK_VALUES = 2**24

_OTHER_FORMATS = {
    "molecules": (
        "a list of molecules, and no matrix. Pass the filtered_feature_bc_matrix.h5 beside it."
    ),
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
    **dict.fromkeys((".tar", ".tgz", ".zip"), "archive"),
    ".fcs": "fcs",
    **dict.fromkeys((".rds", ".rda", ".rdata", ".h5seurat", ".qs"), "r"),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "excel"),
}
_SIGNATURES = {b"FCS2": "fcs", b"FCS3": "fcs", b"%%Ma": "mtx", b"PK\x03\x04": "excel"}
_TABLES = (".csv", ".tsv", ".txt", ".tab")


def holds_counts(path: Path) -> bool:
    """Test for an HDF5 file with a matrix of barcodes, or a damaged one that is named like it."""
    try:
        with h5py.File(path, "r") as file:
            return "obs" not in file and bool(_matrix_groups(file))
    except _DAMAGE:
        return suffix_of(path) == ".h5"


def is_cellbender(path: Path) -> bool:
    """Test for CellBender's output, by its name or by what it adds to an h5 file."""
    if "cellbender" in f"{path.parent.name}/{path.name}".lower():
        return True
    with suppress(*_DAMAGE), h5py.File(path, "r") as file:
        return "droplet_latents" in file or "background_removed" in file
    return False


def read_store(path: Path, arguments: GeneArguments = GeneArguments()) -> Data:  # noqa: B008
    """Read any of these formats, by its contents, or say in one line why it is none."""
    refuse_other_formats(path)
    try:
        with _unpacked(path) as source:
            data = _read_zarr(path) if path.is_dir() else _read_hdf5(source, path, arguments)
        for part in getattr(data, "mod", {"": data}).values():
            for matrix in (part.X, *part.layers.values(), getattr(part.raw, "X", None)):
                check_sparse(matrix, path)
    except (PermissionError, MemoryError, Warning, _NotThereError):
        raise
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        raise ValueError(
            f"{path} is truncated or damaged: it is not a whole h5ad, h5mu, zarr, loom or h5 file "
            f"({error})."
        ) from error
    return data


class _NotThereError(ValueError):
    """A file is whole, but lacks what is wanted of it."""


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """Unpack a gzipped file for a while, since HDF5 needs to seek."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, path.stem)
        with open_bytes(path) as packed, unpacked.open("wb") as file:
            shutil.copyfileobj(packed, file)
        yield unpacked


def _read_hdf5(source: Path, path: Path, arguments: GeneArguments) -> Data:
    with h5py.File(source, "r") as file:
        parts = set(file)
        if "obs" not in parts and "row_attrs" in parts:
            return _read_loom(file, path, arguments)
        if "obs" not in parts and (groups := _matrix_groups(file)):
            # Before Cell Ranger 3, each genome had a group of its own.
            return join_genomes([_read_group(group, path) for group in groups], path)
        file.visititems(_check_buffer)
    _require_cells(parts)
    with quietly():
        return _mudata().read_h5mu(str(source)) if "mod" in parts else anndata.read_h5ad(source)


def _read_zarr(path: Path) -> Data:
    parts = {part.name for part in path.iterdir()}
    _require_cells(parts)
    check_chunks(path)
    with quietly():
        return _mudata().read_zarr(str(path)) if "mod" in parts else anndata.read_zarr(path)


def _matrix_groups(file: h5py.File) -> list[h5py.Group]:
    groups = (part for part in file.values() if isinstance(part, h5py.Group))
    return [group for group in groups if "barcodes" in group]


def _read_group(group: h5py.Group, path: Path) -> AnnData:
    group.visititems(lambda _, item: require_stored(item))
    symbols = _texts(group, "features/name", "gene_names", "features/id", "genes")
    absent = [name for name in _MATRIX_PARTS if name not in group]
    if absent or symbols is None:
        raise ValueError(f"{group.name} lacks {absent or 'its genes'}")
    barcodes = as_text(group["barcodes"])

    # The matrix is genes x cells, stored column by column.
    data, indices, indptr, shape = (group[name][()] for name in _MATRIX_PARTS)
    if tuple(shape) != (len(symbols), len(barcodes)):
        raise ValueError(
            f"it names {len(symbols):,} genes and {len(barcodes):,} cells, "
            f"but its matrix is {shape[0]:,} by {shape[1]:,}"
        )
    counts = sp.csr_matrix((data, indices, indptr), shape=(len(barcodes), len(symbols)))
    check_sparse(counts, path)

    var = gene_table(
        symbols,
        identifiers=_texts(group, "features/id", "genes"),
        types=_texts(group, "features/feature_type"),
    )
    return new_cells(counts, pd.DataFrame(index=pd.Index(barcodes, dtype=object)), var, path)


def _texts(group: h5py.Group, *names: str) -> Array | None:
    """Read the first of some lists of names that is there."""
    for name in names:
        if name in group and len(group[name]):
            return as_text(group[name])
    return None


def _read_loom(file: h5py.File, path: Path, arguments: GeneArguments) -> AnnData:
    """Read the main matrix with the cells' attributes, and the layer that is named."""
    n_genes, n_cells = file["matrix"].shape
    var = _attributes(file["row_attrs"], n_genes)
    obs = _attributes(file["col_attrs"], n_cells)
    layers = list(file.get("layers", ()))
    if arguments.layer not in (None, "X", *layers):
        raise _NotThereError(f"{path} has no layer {arguments.layer!r}. It has {layers}.")

    symbols = arguments.gene_symbols if arguments.gene_symbols in var else _find(var, _SYMBOLS)
    identifiers = _find(var, _IDENTIFIERS)
    if not (symbols or identifiers):
        raise _NotThereError(
            f"{path} has no attribute Gene that names its genes. "
            f"Name one of {list(var)} with {argument('gene_symbols')}."
        )
    genes = gene_table(
        var[symbols or identifiers].to_numpy(object),
        var[identifiers].to_numpy(object) if symbols and identifiers else None,
        types=None,
    )
    if arguments.gene_symbols in var:  # The tools are given the same argument.
        genes[symbols] = var[symbols].to_numpy(object)
    naming = _find(obs, _CELLS)
    names = obs.pop(naming) if naming else obs.index + 1
    obs.index = pd.Index(names.astype(str).to_numpy(object), dtype=object)

    cells = new_cells(_transposed(file["matrix"]), obs, genes, path)
    if arguments.layer in layers:
        cells.layers[arguments.layer] = _transposed(file["layers"][arguments.layer])
    return cells


def _transposed(matrix: h5py.Dataset) -> sp.csr_matrix:
    """Read genes x cells, block by block."""
    n_genes, n_cells = matrix.shape
    step = max(_BLOCK_VALUES // max(n_genes, 1), 1)
    starts = range(0, n_cells, step)
    return sp.vstack([sp.csr_matrix(matrix[:, start : start + step].T) for start in starts], "csr")


def _unescaped(text: str) -> str:
    """Before version 3, loom spells all but ASCII as XML does."""
    return re.sub(r"&#(\d+);", lambda entity: chr(int(entity[1])), text)


def _attributes(group: h5py.Group, length: int) -> pd.DataFrame:
    """Read those with one value for each row. Others are embeddings."""
    columns = {}
    for name, dataset in group.items():
        if isinstance(dataset, h5py.Dataset) and dataset.ndim == 1:
            require_stored(dataset)
            if len(dataset) != length:
                raise ValueError(f"{dataset.name} has {len(dataset):,} values, and not {length:,}")
            is_text = dataset.dtype.kind in "OSU"
            texts = np.array(list(map(_unescaped, as_text(dataset))), object) if is_text else None
            columns[storable_name(name)] = texts if is_text else dataset[()]
    return pd.DataFrame(columns, index=pd.RangeIndex(length))


def _find(table: pd.DataFrame, names: tuple[str, ...]) -> str | None:
    by_lower_case = {name.lower(): name for name in table}
    return next((by_lower_case[name] for name in names if name in by_lower_case), None)


def is_table(path: Path) -> bool:
    """Say whether a name is that of a table of text."""
    return suffix_of(path) in _TABLES


def suffix_of(path: Path) -> str:
    """Give the suffix in lower case, past any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _other_format(path: Path) -> str | None:
    """Recognise a format that is not read, by the name or else by the contents."""
    if suffix_of(path) in _SUFFIXES or not path.is_file():
        return _SUFFIXES.get(suffix_of(path))

    with suppress(*_DAMAGE), h5py.File(path, "r") as file:
        return "molecules" if "umi" in file and "obs" not in file else None
    with path.open("rb") as stream:
        return _SIGNATURES.get(stream.read(4))


def is_zarr_store(path: Path) -> bool:
    """Test for a folder that holds a zarr group."""
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def refuse_other_formats(path: Path) -> None:
    """Say what a file is and how to prepare it, if it is of a format that is not read."""
    other_format = _other_format(path)
    if other_format is not None:
        raise ValueError(f"{path} is {_OTHER_FORMATS[other_format]}")


def _check_buffer(name: str, item: object) -> None:
    # Only a dense matrix may rightly leave its zeros unwritten.
    if name.rpartition("/")[2] in ("data", "indices", "indptr", "_index"):
        require_stored(item)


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
