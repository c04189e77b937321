"""The lists of barcodes and of genes that lie beside a Matrix Market file."""

import csv
import io
import re
from pathlib import Path

import pandas as pd

from .._core.runtime.compiling import Array
from .cells import gene_table, storable_name
from .opening import read_text

# Words of a header, without their punctuation. R calls a bare list `x`, and pandas `0`.
_SYMBOL_WORDS = ("genename", "genesymbol", "genesymbols", "symbol", "featurename", "name")
_IDENTIFIER_WORDS = ("geneid", "geneids", "featureid", "ensembl", "ensemblid", "id")
_TYPE_WORDS = ("featuretype", "featuretypes")
_BARCODE_WORDS = ("bcwells", "barcode", "barcodes", "cellbarcode", "cell", "cells", "cellid")
_OTHER_WORDS = ("gene", "genes", "feature", "features", "index", "x", "v1", "v2")
_HEADER_WORDS = (*_SYMBOL_WORDS, *_IDENTIFIER_WORDS, *_TYPE_WORDS, *_BARCODE_WORDS, *_OTHER_WORDS)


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
