"""Read a Matrix Market file the right way round, with its lists of barcodes and of genes."""

from __future__ import annotations

import codecs
import csv
import inspect
import io
import json
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.io import mmread

from .._runtime.kernel import Array
from .cells import gene_table, new_cells, storable_name
from .layouts import MatrixFile
from .text import GZIP_ERRORS, open_bytes, read_text

# Parse, kb and alevin-fry put the cells in rows. Cell Ranger and STARsolo put them in columns.
_CELLS_IN_ROWS = re.compile(
    r"cell_metadata|cells_x_|spliced\.barcodes\.txt|mat_rows", re.IGNORECASE
)
_CELLS_IN_COLUMNS = re.compile(r"barcodes\.tsv", re.IGNORECASE)
# Even packed, an entry takes more than this many bytes.
_LEAST_ENTRY_BYTES = 0.25
_MOST_LINE_BYTES = 2**20

# Words of a header, without their punctuation. R calls a bare list `x`, and pandas `0`.
_SYMBOL_WORDS = ("genename", "genesymbol", "genesymbols", "symbol", "featurename", "name")
_IDENTIFIER_WORDS = ("geneid", "geneids", "featureid", "ensembl", "ensemblid", "id")
_TYPE_WORDS = ("featuretype", "featuretypes")
_BARCODE_WORDS = ("bcwells", "barcode", "barcodes", "cellbarcode", "cell", "cells", "cellid")
_OTHER_WORDS = ("gene", "genes", "feature", "features", "index", "x", "v1", "v2")
_HEADER_WORDS = (*_SYMBOL_WORDS, *_IDENTIFIER_WORDS, *_TYPE_WORDS, *_BARCODE_WORDS, *_OTHER_WORDS)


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


def read_barcodes(path: Path, prefixes_path: Path | None) -> pd.DataFrame:
    """Return a row for each cell, with any further columns that the file names.

    kb keeps the first part of each barcode, which names its batch, in a file of its own.
    """
    table, has_header = _read_list(path)
    naming = _find(table, _BARCODE_WORDS) or table.columns[0]
    barcodes = pd.Index(table[naming].to_numpy(object), dtype=object)
    if (barcodes == "").any():
        raise ValueError(f"{path}: cell {(barcodes == '').argmax() + 1:,} has no barcode.")
    if prefixes_path is not None:
        barcodes = pd.Index(_list_like(prefixes_path, path, len(table)) + barcodes, dtype=object)

    columns = {}
    if has_header:
        for name in table.columns.drop(naming):
            columns[storable_name(name) or "names"] = _typed(table[name])
    return pd.DataFrame(columns, index=barcodes)


def read_genes(path: Path, names_path: Path | None) -> pd.DataFrame:
    """Return a row for each gene. kallisto keeps the symbols in a file of their own."""
    table, _ = _read_list(path)
    identifiers = _find(table, _IDENTIFIER_WORDS)
    symbols = _find(table, _SYMBOL_WORDS)
    types = _find(table, _TYPE_WORDS)
    if identifiers is None and symbols is None:  # Cell Ranger's order
        identifiers, symbols, types = [*table.columns, None, None][:3]

    def column(name: str | None) -> Array | None:
        return None if name is None else table[name].to_numpy(object)

    if names_path is not None:
        return gene_table(_list_like(names_path, path, len(table)), column(identifiers), None)
    if symbols is None:
        return gene_table(table[identifiers].to_numpy(object), None, column(types))
    return gene_table(table[symbols].to_numpy(object), column(identifiers), column(types))


def _list_like(path: Path, other: Path, length: int) -> Array:
    """Read a list that must be as long as the `other`."""
    names, _ = _read_list(path)
    if len(names) != length:
        raise ValueError(f"{path} lists {len(names):,} names, but {other.name} lists {length:,}.")
    return names.iloc[:, 0].to_numpy(object)


def _read_list(path: Path) -> tuple[pd.DataFrame, bool]:
    """Read all fields as text, without row numbers. Also say whether the file has a header."""
    text = read_text(path)
    first_line = text.lstrip("\r\n").partition("\n")[0]
    separator = next((mark for mark in "\t,;" if mark in first_line), "\t")
    try:
        rows = list(csv.reader(io.StringIO(text, newline=None), delimiter=separator))
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a list of names ({error}).") from error
    rows = [[field.strip() for field in row] for row in rows if "".join(row).strip()]
    if not rows:
        raise ValueError(f"{path} is empty.")

    header = None
    if any(_word(field) in _HEADER_WORDS for field in rows[0]) or rows[0][:2] == ["", "0"]:
        header = rows.pop(0)
    width = max(map(len, rows), default=0)
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    table.columns = _column_names(header, table.shape[1])

    first = table.iloc[:, 0].to_list() if table.shape[1] > 1 else []
    if first and any(first == [str(start + row) for row in range(len(first))] for start in (0, 1)):
        table = table.iloc[:, 1:]
    if not table.shape[1]:
        raise ValueError(f"{path} has a header and no names.")
    return table, header is not None


def _column_names(header: list[str] | None, width: int) -> list[str]:
    """Name each column once. R leaves out the corner above its row names."""
    names = [*[""] * width, *(header or [])][-width:] if width else []
    return [
        name if name and names.index(name) == place else f"column {place + 1}"
        for place, name in enumerate(names)
    ]


def _word(field: str) -> str:
    return re.sub(r"[\W_]", "", field).lower()


def _find(table: pd.DataFrame, words: tuple[str, ...]) -> str | None:
    by_word = {_word(name): name for name in table.columns}
    return next((by_word[word] for word in words if word in by_word), None)


def _typed(texts: pd.Series) -> pd.Categorical | Array:
    """Make numbers of a column only if they read back as they were typed."""
    numbers = pd.to_numeric(texts, errors="coerce")
    if numbers.notna().all() and numbers.nunique() == texts.nunique():
        return numbers.to_numpy()
    return pd.Categorical(texts.to_numpy(object))
