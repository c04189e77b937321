"""Write a table that R and spreadsheets both read as it is meant."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

_NAMES = "cell"
_FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
_NUMBER = re.compile(r"[+-]?[\d.]+")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Quote all text and no number, so that a reader can tell them apart. R reads a bare NA as missing."""
    header, escaped = [_NAMES, *map(str, table.columns)], []
    if _NAMES in header[1:]:
        header[header.index(_NAMES, 1)] = spare = f"{_NAMES}_label"
        warnings.warn(
            f"The CSV's first column is {_NAMES!r}, so the annotation of that name is {spare!r}.", stacklevel=1
        )

    def quoted(value: object) -> str:
        if _FORMULA.match(text := str(value)) and not _NUMBER.fullmatch(text):
            escaped.append(text)
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"'

    def cells(column: pd.Series) -> Iterator[str]:
        kind = column.cat.categories.dtype.kind if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype.kind
        spell = (lambda value: "TRUE" if value else "FALSE") if kind == "b" else str if kind in "iuf" else quoted
        return ("NA" if absent else spell(value) for value, absent in zip(column.array, column.isna(), strict=True))

    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(quoted, header)) + "\n")
        columns = [map(quoted, table.index), *(cells(column) for _, column in table.items())]
        file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))
    if escaped:
        message = (
            f"A spreadsheet would run text such as {escaped[0]!r} as a formula, so it is written after an apostrophe."
        )
        warnings.warn(message, stacklevel=1)
