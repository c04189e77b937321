"""Read the files that hold everything: Cell Ranger's h5, loom, h5ad, h5mu and zarr."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import anndata
import h5py
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.handle import Data
from .._runtime.kernel import Array
from .cells import as_text, gene_table, join_genomes, new_cells, storable_name

_MATRIX_PARTS = ("data", "indices", "indptr", "shape")
# gzip packs up to about a thousand bytes into one. A small dataset is not worth checking.
_MOST_PACKED = 2000
_SMALL_BYTES = 2**20

# The usual names of the attributes, in any letter case, the likeliest first.
_CELLS = ("cellid", "obs_names", "cell_id", "cell_names", "barcode")
_SYMBOLS = ("gene", "var_names", "gene_name", "gene_names")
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
    except OSError:
        return path.suffix.lower() == ".h5"


def read_h5(path: Path) -> AnnData:
    """Read all genomes of a file. Before version 3, each had a group of its own."""
    try:
        with h5py.File(path, "r") as file:
            genomes = [_read_group(group, path) for group in _matrix_groups(file)]
    except PermissionError:
        raise
    except OSError as error:
        raise ValueError(f"{path} is truncated or damaged, or is no h5 file ({error}).") from error
    return join_genomes(genomes, path)


def require_stored(dataset: object) -> None:
    """Refuse a dataset that claims more than its bytes could hold, before memory is taken."""
    if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual:
        return
    if dataset.nbytes > _MOST_PACKED * dataset.id.get_storage_size() + _SMALL_BYTES:
        raise OSError(f"{dataset.name} claims {dataset.size:,} values, which it does not hold")


def _matrix_groups(file: h5py.File) -> list[h5py.Group]:
    groups = (part for part in file.values() if isinstance(part, h5py.Group))
    return [group for group in groups if "barcodes" in group]


def _read_group(group: h5py.Group, path: Path) -> AnnData:
    group.visititems(lambda _, item: require_stored(item))
    symbols = _texts(group, "features/name", "gene_names", "features/id", "genes")
    absent = [name for name in _MATRIX_PARTS if name not in group]
    if absent or symbols is None:
        raise ValueError(f"{path} is not whole: {group.name} lacks {absent or 'its genes'}.")
    barcodes = as_text(group["barcodes"])

    # The matrix is genes x cells, stored column by column.
    data, indices, indptr, shape = (group[name][()] for name in _MATRIX_PARTS)
    if tuple(shape) != (len(symbols), len(barcodes)):
        raise ValueError(
            f"{path} names {len(symbols):,} genes and {len(barcodes):,} cells, "
            f"but its matrix is {shape[0]:,} by {shape[1]:,}."
        )
    try:
        counts = sp.csr_matrix((data, indices, indptr), shape=(len(barcodes), len(symbols)))
        counts.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{path} holds a damaged matrix ({error}).") from error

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


def is_loom(path: Path) -> bool:
    """Test by the name, or else by the contents."""
    if path.suffix.lower() == ".loom":
        return True
    try:
        with h5py.File(path, "r") as file:
            return "row_attrs" in file and "obs" not in file
    except OSError:
        return False


def read_loom(path: Path) -> AnnData:
    """Read the main matrix, block by block, with the cells' attributes. Layers are not read."""
    try:
        with h5py.File(path, "r") as file:
            matrix = file["matrix"]
            n_genes, n_cells = matrix.shape
            var = _attributes(file["row_attrs"], n_genes)
            obs = _attributes(file["col_attrs"], n_cells)
            step = max(_BLOCK_VALUES // max(n_genes, 1), 1)
            blocks = [
                sp.csr_matrix(matrix[:, start : start + step].T)
                for start in range(0, n_cells, step)
            ]
    except PermissionError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is truncated or damaged, or is no loom ({error}).") from error

    symbols, identifiers = _find(var, _SYMBOLS), _find(var, _IDENTIFIERS)
    if not (symbols or identifiers) or not blocks:
        raise ValueError(f"{path} has no cells, or no attribute Gene that names its genes.")
    genes = gene_table(
        var[symbols or identifiers].to_numpy(object),
        var[identifiers].to_numpy(object) if symbols and identifiers else None,
        types=None,
    )
    naming = _find(obs, _CELLS)
    names = obs.pop(naming) if naming else obs.index + 1
    obs.index = pd.Index(names.astype(str).to_numpy(object), dtype=object)
    return new_cells(sp.vstack(blocks, "csr"), obs, genes, path)


def _attributes(group: h5py.Group, length: int) -> pd.DataFrame:
    """Read those with one value for each row. Others are embeddings."""
    columns = {}
    for name, dataset in group.items():
        if isinstance(dataset, h5py.Dataset) and dataset.ndim == 1:
            require_stored(dataset)
            if len(dataset) != length:
                raise ValueError(f"{dataset.name} has {len(dataset):,} values, and not {length:,}")
            is_text = dataset.dtype.kind in "OSU"
            columns[storable_name(name)] = as_text(dataset) if is_text else dataset[()]
    return pd.DataFrame(columns, index=pd.RangeIndex(length))


def _find(table: pd.DataFrame, names: tuple[str, ...]) -> str | None:
    by_lower_case = {name.lower(): name for name in table}
    return next((by_lower_case[name] for name in names if name in by_lower_case), None)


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


def read_container(path: Path) -> Data:
    """Read it, or say in one line why it is none."""
    refuse_other_formats(path)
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
        file.visititems(_check_buffer)
    _require_cells(parts)
    return _mudata().read_h5mu(str(path)) if "mod" in parts else anndata.read_h5ad(path)


def _check_buffer(name: str, item: object) -> None:
    # Only a dense matrix may rightly leave its zeros unwritten.
    if name.rpartition("/")[2] in ("data", "indices", "indptr", "_index"):
        require_stored(item)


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
