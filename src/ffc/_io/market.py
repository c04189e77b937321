"""Read a Matrix Market file the right way round, with its lists of barcodes and of genes."""

from __future__ import annotations

import codecs
import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
from anndata import AnnData
from scipy.io import mmread

from .._runtime.kernel import Array
from .cells import gene_table, new_cells, storable_name
from .fields import numbers_rows, read_fields, rows_of
from .text import GZIP_ERRORS, open_bytes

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
# The word in a matrix's name that gives its role. The rest of the name ties it to its lists.
_MATRIX = re.compile(r"(count_matrix|matrix|counts?|dge)?\.mtx(\.gz)?$", re.IGNORECASE)
_LIST_ENDING = r"\.(tsv|txt|csv)(\.gz)?$"
# Entries consist of these. scipy's parser passes over other bytes, and crashes at a NUL.
_ENTRY_BYTES = b"0123456789+-.eE \t\r\n"


class Counts(NamedTuple):
    """A matrix as it is stored, with its cells and its genes."""

    values: Any
    obs: pd.DataFrame
    var: pd.DataFrame


def is_market(path: Path) -> bool:
    """Test a name for that of a Matrix Market file."""
    return bool(_MATRIX.search(path.name))


def list_beside(matrix: Path, role: str) -> Path | None:
    """Find the list whose name is otherwise the matrix's, or else the only one in the folder."""
    by_stem: dict[str, Path] = {}
    for path in sorted(matrix.parent.iterdir()):
        name, n_endings = re.subn(_LIST_ENDING, "", path.name, flags=re.IGNORECASE)
        words = list(re.finditer(role, name, re.IGNORECASE))
        if n_endings and words and not name.startswith("."):
            last = words[-1]
            by_stem.setdefault(_stem(name[: last.start()] + name[last.end() :]), path)

    name = re.sub(r"\.mtx(\.gz)?$", "", matrix.name, flags=re.IGNORECASE)
    for stem in (_MATRIX.sub("", matrix.name), re.sub("(?i)matrix", "", name), name):
        if _stem(stem) in by_stem:
            return by_stem[_stem(stem)]
    return next(iter(by_stem.values())) if len(by_stem) == 1 else None


def _stem(name: str) -> str:
    return re.sub(r"[_.-]+", "_", name).strip("_").lower()


def turned(counts: Counts, paths: Sequence[Path], *, cells_in_rows: bool | None) -> AnnData:
    """Put the cells in rows. `paths` are those of the matrix, the barcodes and the genes."""
    values, obs, var = counts
    path, barcodes, genes = paths
    if set(values.shape) != {len(obs), len(var)}:
        raise ValueError(
            f"{path} is {values.shape[0]:,} by {values.shape[1]:,}, but "
            f"{barcodes.name} lists {len(obs):,} cells and {genes.name} lists "
            f"{len(var):,} genes. One is truncated, or belongs to another matrix."
        )
    if len(obs) != len(var):
        cells_in_rows = values.shape[0] == len(obs)
    if cells_in_rows is None:
        raise ValueError(
            f"{path} is square, and its layout does not tell whether its rows are cells "
            "or genes. Read it in Python, and save it with write_h5ad."
        )
    return new_cells(values if cells_in_rows else values.T, obs, var, path)


def read_matrix(path: Path) -> Any:
    """Read it as it is stored, or say that it is damaged."""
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
    return re.sub(rb"(?i)(unsigned-)?integer", b"real", banner) + sizes + b"\n"


class _Forward:
    """A stream that cannot seek, and ends at an error.

    scipy's parser seeks while it cleans up, and an error raised there aborts the process.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._ahead = b""
        self._ends_line = True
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
            block = b"" if self.error else self._stream.read(size)
        except (OSError, *GZIP_ERRORS) as error:
            self.error, block = error, b""
        if stray := block.translate(None, _ENTRY_BYTES):
            self.error, block = ValueError(f"{stray[:1]!r} stands among its numbers"), b""

        # The parser may read past the end of a last line that has no line break.
        if not block and not self._ends_line:
            block = b"\n"
        self._ends_line = block.endswith(b"\n") or not block
        return block

    def read_to_end(self) -> None:
        """Reach the checksum of a compressed file."""
        while self.read(2**20):
            pass


def read_barcodes(path: Path) -> pd.DataFrame:
    """Return a row for each cell, with any further columns that the file names."""
    table, has_header = read_list(path)
    naming = _find(table, _BARCODE_WORDS) or table.columns[0]
    barcodes = pd.Index(table[naming].to_numpy(object), dtype=object)
    if (barcodes == "").any():
        raise ValueError(f"{path}: cell {(barcodes == '').argmax() + 1:,} has no barcode.")

    columns = {}
    if has_header:
        for name in table.columns.drop(naming):
            columns[storable_name(name) or "names"] = _typed(table[name])
    return pd.DataFrame(columns, index=barcodes)


def read_genes(path: Path) -> pd.DataFrame:
    """Return a row for each gene."""
    table, _ = read_list(path)
    identifiers = _find(table, _IDENTIFIER_WORDS)
    symbols = _find(table, _SYMBOL_WORDS)
    types = _find(table, _TYPE_WORDS)
    if identifiers is None and symbols is None:  # Cell Ranger's order
        identifiers, symbols, types = [*table.columns, None, None][:3]

    def column(name: str | None) -> Array | None:
        return None if name is None else table[name].to_numpy(object)

    if symbols is None:
        return gene_table(table[identifiers].to_numpy(object), None, column(types))
    return gene_table(table[symbols].to_numpy(object), column(identifiers), column(types))


def read_list(path: Path) -> tuple[pd.DataFrame, bool]:
    """Read all fields as text, without row numbers. Also say whether the file has a header."""
    table = read_fields(path, "\t,;")
    [first] = rows_of(table[:1])
    header = None
    if any(_word(field) in _HEADER_WORDS for field in first) or first[:2] == ["", "0"]:
        header, table = first, table[1:]
    if not len(table):
        raise ValueError(f"{path} has a header and no names.")
    table = table.set_axis(_column_names(header, table.shape[1]), axis=1)

    if table.shape[1] > 1 and numbers_rows(table.iloc[:, 0]):
        table = table.iloc[:, 1:]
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
    is_padded = texts.str.match(r"0\d").any()
    numbers = pd.to_numeric(texts, errors="coerce")
    if numbers.notna().all() and numbers.nunique() == texts.nunique() and not is_padded:
        return numbers.to_numpy()
    return pd.Categorical(texts.to_numpy(object))
