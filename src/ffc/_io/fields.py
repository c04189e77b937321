"""The one reader of CSV: text in, a frame of fields out. All of them stay text."""

from __future__ import annotations

import io
from pathlib import Path
from statistics import multimode

import numpy as np
import pandas as pd

from .text import read_text, split_line, trimmed

# A space parts the fields only if nothing else does, since a name may hold some.
SEPARATORS = "\t;,| "
# The separator of a short table is judged from so many lines at its end, past any titles.
_JUDGED_LINES = 60


def split_rows(lines: list[str], separator: str) -> pd.DataFrame:
    """Cut lines into fields, without quotes and the blanks around them. Short rows are padded.

    Rows are indexed by the place of their first line. An open quote raises `ParserError`.
    """
    if separator == " ":
        lines = [line.strip() for line in lines]
    text = "\n".join([*lines, ""])
    table = pd.read_csv(
        io.StringIO(text),
        sep=separator,
        names=range(max(line.count(separator) for line in lines) + 2),
        index_col=False,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    if len(table) < len(lines):  # A field in quotes holds a line break.
        n_lines = table.sum(axis=1).str.count("\n").to_numpy() + 1
        table.index = np.cumsum(n_lines) - n_lines
    if any(blank in text for blank in " \t\xa0" if blank != separator):
        table = table.map(str.strip).astype(object)
    return table


def read_fields(path: Path, separators: str = SEPARATORS) -> pd.DataFrame:
    """Read a list or a short table. Its rows, less the empty ones, are indexed by their lines."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file.")
    lines = read_text(path).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines = ["" if line.startswith("# ") else line for line in lines]
    late = [line for line in lines[-20 * _JUDGED_LINES :] if line.strip()][-_JUDGED_LINES:]
    separator = max(separators, key=lambda mark: _score(late, mark))
    try:
        table = split_rows(lines, separator)
    except pd.errors.ParserError:
        line = next((n for n, line in enumerate(lines, 1) if line.count('"') % 2), 1)
        raise ValueError(
            f"{path}, line {line}: a quote is not closed, and takes in the lines after it."
        ) from None

    table.index += 1
    is_filled = table.to_numpy() != ""
    if not is_filled.any():
        raise ValueError(f"{path} is empty.")
    width = np.flatnonzero(is_filled.any(axis=0))[-1] + 1
    return table.iloc[is_filled.any(axis=1), :width]


def _score(lines: list[str], separator: str) -> tuple[bool, bool, int]:
    """Prefer a mark that cuts most lines, and then one that cuts most of them alike."""
    widths = [len(split_line(line, separator)) for line in lines]
    cut = [width for width in widths if width > 1]
    if 2 * len(cut) < max(len(widths), 1):
        return False, False, 0
    if separator == " " and len(set(widths)) > 2:  # Only R's header is shorter than its rows.
        return False, False, 0
    return True, separator != " ", cut.count(max(multimode(cut)))


def rows_of(table: pd.DataFrame) -> list[list[str]]:
    """List the rows, without their padding."""
    return [trimmed(row) for row in table.to_numpy().tolist()]


def numbers_rows(column: pd.Series) -> bool:
    """Test for a column that counts the rows, from 0 or from 1."""
    start = column.iloc[0]
    return start in ("0", "1") and all(
        field == str(row) for row, field in enumerate(column, int(start))
    )
