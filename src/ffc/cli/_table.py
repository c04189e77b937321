"""Read a table of cells by dimensions, as R, pandas and spreadsheets save one."""

import csv
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import multimode
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.runtime.compiling import Array
from ._text import read_lines

MOST_COLUMNS = 2000
_SEPARATORS = ("\t", ";", ",", " ", "|")
_HEAD = 60  # Lines from which the layout is judged.
_BLOCK = 5000
_NUMBER = re.compile(r"[+\-\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_Row: TypeAlias = tuple[int, list[str]]


class _Layout(NamedTuple):
    columns: list[str]  # The name of each dimension.
    named: bool  # Whether rows begin with a cell's name.
    decimal_comma: bool
    first_line: int


def read_table(path: Path, encoding: str | None = None) -> tuple[list[str], Array]:
    """Return the cells' names and coordinates, or raise an error that names the line at fault."""
    lines = ((number, line) for number, line in read_lines(path, encoding) if not line.lstrip('"').startswith("# "))
    head = list(islice(lines, _HEAD))
    if len(head) < 2:
        raise ValueError(f"{path} has no rows of cells.")
    separator = max(_SEPARATORS, key=lambda candidate: _numeric_share([_fields(line, candidate) for _, line in head]))
    rows: Iterator[_Row] = ((number, _fields(line, separator)) for number, line in chain(head, lines))
    layout = _layout(path, list(islice(rows, len(head))))
    rows = chain(((number, _fields(line, separator)) for number, line in head if number >= layout.first_line), rows)
    seen: dict[str, int] = {}
    blocks = []
    while block := list(islice(rows, _BLOCK)):
        blocks.append(_numbers(path, block, layout))
        for number, fields in block:
            name = fields[0] if layout.named else str(len(seen) + 1)
            if not name or seen.setdefault(name, number) != number:
                fault = f"the cell {name!r} is on line {seen[name]} too" if name else "the cell has no name"
                raise ValueError(f"{path}, line {number}: {fault}. The first column must name each cell once.")
    if (last := next(reversed(seen))).lower().rstrip(":") in _TOTALS:
        raise ValueError(f"{path}, line {seen[last]}: {last!r} looks like a row of totals, and no cell. Remove it.")
    points = np.concatenate(blocks)
    for caution in _cautions(points, layout):
        warnings.warn(f"{path}: {caution}", stacklevel=1)
    return list(seen), points


def _fields(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    fields = [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _numeric_share(rows: list[list[str]]) -> float:
    values = [field for fields in rows[len(rows) // 2 :] for field in fields[1:]]
    return (sum(bool(_NUMBER.fullmatch(field)) for field in values) + 0.1) / len(values) if values else 0.0


def _layout(path: Path, head: list[_Row]) -> _Layout:
    """Find the header, under any title. It may lack the cell above the names, or be absent."""
    width = max(multimode(len(fields) for _, fields in head[len(head) // 2 :]))
    if not 2 <= width <= MOST_COLUMNS + 1:
        raise ValueError(
            f"{path} has {width:,} columns. It needs a row for each cell: its name, and up to "
            f"{MOST_COLUMNS:,} dimensions, such as its PCs."
        )

    def numbers(fields: list[str]) -> list[str]:
        return [field for field in fields[1:] if _NUMBER.fullmatch(field)]

    def is_title(fields: list[str]) -> bool:
        filled = sum(map(bool, fields))
        return filled < width - 1 and (filled <= 2 or not numbers(fields))

    start = next((place for place, (_, fields) in enumerate(head) if not is_title(fields)), 0)
    header = head[start][1]
    counted = (
        (counts := [field for field in header if field.isdecimal()])
        and len(counts) >= width - 1
        and counts in ([str(number) for number in range(first, first + len(counts))] for first in (0, 1))
    )
    has_header = not numbers(header) or bool(counted)
    body = head[start + has_header :]
    if not body:
        raise ValueError(f"{path} has no rows of cells.")
    cornered = not has_header or (len(header) == width and bool(header[0]))
    firsts = [fields[0] for _, fields in body if fields]
    named = not (cornered and all(map(_NUMBER.fullmatch, firsts)) and any(re.search("[.,]", name) for name in firsts))
    count = width - named
    columns = header[-count:] if has_header and len(header) >= count else [str(number + 1) for number in range(count)]
    values = "".join(field for _, fields in body for field in fields[named:])
    return _Layout(columns, named, values.count(",") > values.count("."), body[0][0])


def _numbers(path: Path, block: list[_Row], layout: _Layout) -> Array:
    # The other mark may group thousands, and is no decimal point in the same file.
    marks = str.maketrans({"\u2212": "-", "_": "?", **({",": ".", ".": "?"} if layout.decimal_comma else {})})

    def parsed(field: str) -> float:
        try:
            return float(field.translate(marks))
        except ValueError:
            return np.nan

    values = np.empty((len(block), len(layout.columns)))
    for row, (number, fields) in enumerate(block):
        if len(own := fields[layout.named :]) != len(layout.columns):
            raise ValueError(
                f"{path}, line {number}: {len(own)} values after {''.join(fields[:1])[:30]!r}, where other "
                f"rows have {len(layout.columns)}."
            )
        values[row] = list(map(parsed, own))
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        number, fields = block[row]
        raise ValueError(
            f"{path}, line {number}: {fields[column + layout.named]!r} in column {layout.columns[column]!r} "
            "is no finite "
            f"number with a decimal {'comma' if layout.decimal_comma else 'point'}. After the names, the "
            "table must hold only coordinates."
        )
    return values


def _cautions(points: Array, layout: _Layout) -> Iterator[str]:
    if not layout.named:
        yield "no column names the cells, so they are numbered from 1."
    if points.shape[1] > len(points):
        yield (
            f"there are {len(points):,} rows and {points.shape[1]:,} columns. Rows are taken as cells: is it "
            "transposed?"
        )
    if 0 < (whole := (points % 1 == 0).all(axis=0) & points.any(axis=0)).sum() < len(whole):
        yield (
            f"column {layout.columns[int(whole.argmax())]!r} holds whole numbers only. Remove it if it is no "
            "coordinate."
        )
