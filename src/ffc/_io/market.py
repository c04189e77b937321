"""Read a Matrix Market file with its lists, the right way round."""

import codecs
import inspect
import json
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.io import mmread

from .cells import new_cells
from .finding import MatrixFile
from .lists import read_barcodes, read_genes
from .opening import GZIP_ERRORS, open_bytes

# Parse, kb and alevin-fry put the cells in rows. Cell Ranger and STARsolo put them in columns.
_CELLS_IN_ROWS = re.compile(
    r"cell_metadata|cells_x_|spliced\.barcodes\.txt|mat_rows", re.IGNORECASE
)
_CELLS_IN_COLUMNS = re.compile(r"barcodes\.tsv", re.IGNORECASE)
# Even packed, an entry takes more than this many bytes.
_LEAST_ENTRY_BYTES = 0.25
_MOST_LINE_BYTES = 2**20


def read_market(source: MatrixFile, barcodes: Path, genes: Path) -> AnnData:
    """Read the matrix of a source that has these lists."""
    obs = read_barcodes(barcodes, source.prefixes)
    var = read_genes(genes, source.gene_names)
    path = source.matrix
    counts = _read_matrix(path)
    if _is_usa_mode(path, var):
        counts, var = _summed_kinds(counts, var)

    if set(counts.shape) != {len(obs), len(var)}:
        raise ValueError(
            f"{path} is {counts.shape[0]:,} by {counts.shape[1]:,}, but "
            f"{barcodes.name} lists {len(obs):,} cells and {genes.name} lists "
            f"{len(var):,} genes. One is truncated, or belongs to another matrix."
        )
    if len(obs) != len(var):
        has_cells_in_rows = counts.shape[0] == len(obs)
    elif _CELLS_IN_ROWS.search(barcodes.name) or _CELLS_IN_COLUMNS.search(barcodes.name):
        has_cells_in_rows = bool(_CELLS_IN_ROWS.search(barcodes.name))
    else:
        raise ValueError(
            f"{path} is square, and its layout does not tell whether its rows are cells "
            "or genes. Read it in Python, and save it with write_h5ad."
        )
    return new_cells(counts if has_cells_in_rows else counts.T, obs, var, path)


def _is_usa_mode(matrix: Path, var: pd.DataFrame) -> bool:
    """Test whether alevin-fry counted spliced, unspliced and ambiguous molecules apart."""
    if len(var) % 3 == 0 and var.index[len(var) // 3] == f"{var.index[0]}-U":
        return True
    for name in ("quant.json", "meta_info.json"):
        record = matrix.absolute().parent.parent / name
        if "quants_mat" in matrix.name and record.is_file():
            try:
                return bool(json.loads(record.read_bytes()).get("usa_mode"))
            except ValueError as error:
                raise ValueError(f"{record} is damaged ({error}).") from error
    return False


def _summed_kinds(counts: Any, var: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """Add up those three runs of columns, as Cell Ranger counts introns too."""
    n_genes = counts.shape[1] // 3
    entries = sp.coo_matrix(counts)
    shape = (counts.shape[0], n_genes)
    return sp.coo_matrix((entries.data, (entries.row, entries.col % n_genes)), shape), var[:n_genes]


def _read_matrix(path: Path) -> Any:
    # Either type serves, but recent scipy warns unless it is told which.
    options = {"spmatrix": True} if "spmatrix" in inspect.signature(mmread).parameters else {}
    with open_bytes(path) as opened:
        stream = _Forward(opened)
        try:
            stream.put_back(_checked_header(opened, path.stat().st_size))
            counts = mmread(stream, **options)
            stream.read_to_end()
        except (ValueError, OverflowError, *GZIP_ERRORS) as error:
            stream.error = stream.error or error
    if stream.error is not None:
        raise ValueError(
            f"{path} is truncated or damaged, or is no Matrix Market file ({stream.error})."
        )
    return counts


def _checked_header(stream: IO[bytes], n_bytes: int) -> bytes:
    """Read up to the line of sizes, and refuse more entries than the file has room for."""
    banner = stream.readline(_MOST_LINE_BYTES).removeprefix(codecs.BOM_UTF8)
    sizes = b"%"
    while sizes.startswith(b"%") or sizes.isspace():
        sizes = stream.readline(_MOST_LINE_BYTES)

    # R writes 100000 as 1e+05, and the parser of integers would stop at the e.
    n_rows, n_columns, *listed = (int(float(size)) for size in sizes.split())
    n_entries = listed[0] if listed else n_rows * n_columns
    least_bytes = _LEAST_ENTRY_BYTES * n_entries if listed else n_entries / 1000
    if least_bytes > n_bytes:
        raise ValueError(f"it claims {n_entries:,} entries, in {n_bytes:,} bytes")
    sizes = " ".join(map(str, [n_rows, n_columns, *listed])).encode()
    return re.sub(rb"(?i)integer", b"real", banner) + sizes + b"\n"


class _Forward:
    """A stream that cannot seek, and ends at an error.

    scipy's parser seeks while it cleans up, and an error raised there aborts the process.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._ahead = b""
        self.error: Exception | None = None

    def put_back(self, start: bytes) -> None:
        """Have these bytes read first."""
        self._ahead = start

    def read(self, size: int = -1) -> bytes:
        """Read on, unless that has failed."""
        if self._ahead:
            start = self._ahead if size < 0 else self._ahead[:size]
            self._ahead = self._ahead[len(start) :]
            return start
        try:
            return b"" if self.error else self._stream.read(size)
        except (OSError, *GZIP_ERRORS) as error:
            self.error = error
            return b""

    def read_to_end(self) -> None:
        """Reach the checksum of a compressed file."""
        while self.read(2**20):
            pass
