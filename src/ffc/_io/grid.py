"""Cut the lines of a table into named columns, past its titles, and read their numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import multimode
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime.kernel import Array
from .._runtime.messages import argument
from .fields import SEPARATORS, split_rows
from .text import IDENTIFIER, MISSING, Line, Text, is_number, numbers_in, split_line, trimmed

MOST_COLUMNS = 2000
# The separator and the header are judged from this many lines.
_HEAD_LINES = 60
# Of long lines, fewer are read, and the separator is judged from their start.
_HEAD_CHARACTERS = 2**23
_JUDGED_CHARACTERS = 3000
_ROWS_PER_BLOCK = 5000


class Form(NamedTuple):
    """What the user says of a table. `None` leaves it to a guess."""

    encoding: str | None = None
    delimiter: str | None = None
    header: str | None = None
    decimal: str | None = None
    cell_names: str | None = None
    dimensions: list[str] | None = None
    not_dimensions: list[str] | None = None
    rows: str | None = None


class TextColumn(NamedTuple):
    """One column. Its values are joined by line breaks, and take no more memory than the file."""

    name: str  # Empty if the header gives none.
    text: str

    def values(self) -> list[str]:
        """List the values."""
        return self.text.split("\n")


class Grid(NamedTuple):
    """A table of text."""

    path: Path
    columns: list[TextColumn]
    lines: list[int]  # Of each row, in the file.
    separator: str
    has_header: bool
    cautions: list[str]


class _Row(NamedTuple):
    line: int
    fields: list[str]


class _Shape(NamedTuple):
    """What most rows look like."""

    separator: str
    n_filled: int  # Fields, less the empty ones at the end.
    n_fields: int


class Head(NamedTuple):
    """The start of a table, and the lines of all its rows."""

    names: list[str]  # Empty where the header gives none.
    rows: list[_Row]
    shape: _Shape
    cautions: list[str]
    lines: Iterator[Line]


def read_grid(text: Text, form: Form) -> Grid:
    """Read all rows."""
    head = read_head(text, form, MOST_COLUMNS)
    shape = head.shape
    texts, line_numbers = _transpose(text.path, head.lines, shape, len(head.names))
    columns = [TextColumn(name, fields) for name, fields in zip(head.names, texts, strict=True)]
    return Grid(text.path, columns, line_numbers, shape.separator, any(head.names), head.cautions)


def read_head(text: Text, form: Form, most_columns: int) -> Head:
    """Find the separator and the header."""
    path = text.path
    lines = text.lines()
    head = _read_head(lines)
    shape = _find_shape(head, form.delimiter)
    width = shape.n_filled
    if width > most_columns + 1:
        raise ValueError(
            f"{path} has {width:,} columns, and the limit is {most_columns:,}. If it holds genes, "
            f"say what its rows are with {argument('rows')}, or save it as a folder of 10x files "
            "or as an h5ad."
        )

    rows = [
        _Row(number, split_line(line, shape.separator))
        for number, line in head
        if not _is_comment(line, shape)
    ]
    if len(rows) < 2:
        raise ValueError(f"{path} has no rows of cells.")
    if width < 2:
        raise ValueError(f"{path} has one column. It needs a row of numbers for each cell or gene.")
    start = next((place for place, row in enumerate(rows) if not is_title(row.fields, width)), 0)
    rows = rows[start:]

    first = trimmed(rows[0].fields)
    body = [row.fields for row in rows[1:]]
    has_header = form.header == "yes" if form.header else is_header(first, body, width)
    if has_header and not body:
        raise ValueError(f"{path} has no rows of cells.")
    if has_header:
        names = _fitted_names(first, shape)
        rows = rows[1:]
    else:
        names = _fitted_names(_commented_header(head, rows[0].line, shape), shape)

    cautions = []
    if not (form.header or has_header) and may_be_channel_numbers(first, body):
        cautions.append(
            "the first row rises as channel numbers do, but is read as a cell. "
            f"If it is a header, pass {argument('header', True)}."
        )

    first_lines = [line for line in head if line.number >= rows[0].line]
    return Head(names, rows, shape, cautions, chain(first_lines, lines))


def _read_head(lines: Iterator[Line]) -> list[Line]:
    """Read the first lines, and go on for as long as they end in comments."""
    head: list[Line] = []
    n_rows = n_characters = 0
    for line in lines:
        head.append(line)
        n_rows = 0 if _looks_like_comment(line.text[:_JUDGED_CHARACTERS]) else n_rows + 1
        n_characters += len(line.text)
        if n_rows >= (_HEAD_LINES if n_characters < _HEAD_CHARACTERS else 4):
            break
    return head


def _looks_like_comment(line: str) -> bool:
    """Allow for a cell whose name starts with #, before the separator is known."""
    return line.startswith("#") and not numbers_in(re.split("[\t;,|]", line)[2:])


def _find_shape(head: list[Line], separator: str | None) -> _Shape:
    """Judge by the later half of the head, which is past any titles."""
    late = [line.text for line in head[-min(len(head) + 1, _HEAD_LINES) // 2 :]]
    if not separator:
        starts = [line[:_JUDGED_CHARACTERS] for line in late]
        separator = max(SEPARATORS, key=lambda candidate: _score_separator(starts, candidate))

    uncommented = [line for line in late if not line.startswith("# ")] or late
    rows = [split_line(line, separator) for line in uncommented]
    return _Shape(
        separator,
        n_filled=max(multimode(len(trimmed(fields)) for fields in rows), default=0),
        n_fields=max(multimode(len(fields) for fields in rows), default=0),
    )


def _score_separator(lines: list[str], separator: str) -> tuple[int, bool]:
    """Count the digits that end up in whole fields of numbers. Also say if any line is cut."""
    rows = [split_line(line, separator) for line in lines]
    rows = [fields for fields in rows if len(fields) > 1]
    numbers = [number for fields in rows for number in numbers_in(fields)]
    if separator == " ":  # "cell 1,200,300" is three fields, and not a name and a million.
        numbers = [number for number in numbers if number.count(",") < 2]
    n_digits = sum(character.isdecimal() for character in "".join(numbers))
    return n_digits, bool(rows)


def _is_comment(line: str, shape: _Shape) -> bool:
    """Allow for a cell whose name starts with #."""
    if not line.lstrip('"').startswith("# "):
        return False
    if shape.separator == " " and line.startswith("# "):
        return True
    fields = split_line(line, shape.separator)
    return not (len(fields) >= shape.n_filled and numbers_in(fields[1:]))


def _commented_header(head: list[Line], first_line: int, shape: _Shape) -> list[str]:
    """Read the header that numpy writes as a comment, just above the rows."""
    above = dict(head).get(first_line - 1, "")
    if shape.separator == " " or not above.startswith("# "):
        return []
    names = split_line(above[2:], shape.separator)
    return names if len(names) == shape.n_filled else []


def _fitted_names(names: list[str], shape: _Shape) -> list[str]:
    """Give each column a name, which may be empty."""
    # The last columns may be named, but mostly empty.
    n_columns = max(shape.n_filled, min(len(names), shape.n_fields))
    # R leaves out the corner, so missing names are those of the first columns.
    padding = [""] * (shape.n_filled - len(names))
    return (padding + names)[:n_columns]


def _transpose(
    path: Path, lines: Iterator[Line], shape: _Shape, width: int
) -> tuple[list[str], list[int]]:
    """Gather the text of each column, and the line of each row."""
    line_numbers: list[int] = []
    blocks_of_column: list[list[str]] = [[] for _ in range(width)]
    lines = (line for line in lines if not _is_comment(line.text, shape))
    while block := list(islice(lines, _ROWS_PER_BLOCK)):
        fields = _split_block(path, block, shape, width)
        line_numbers += (line.number for line in block)
        for blocks, values in zip(blocks_of_column, fields.T, strict=True):
            blocks.append("\n".join(values))

    # Each column's blocks are let go once they are joined, so that the text is never held twice.
    texts = ["\n".join(blocks_of_column.pop(0)) for _ in range(width)]
    return texts, line_numbers


def _split_block(path: Path, block: list[Line], shape: _Shape, width: int) -> Array:
    """Cut lines into `width` fields each, and refuse one that has too few or too many."""
    try:
        table = split_rows([line.text for line in block], shape.separator)
    except pd.errors.ParserError:
        table = pd.DataFrame()
    if len(table) != len(block):
        number = next((line for line in block if line.text.count('"') % 2), block[0]).number
        raise ValueError(f"{path}, line {number}: a quote is not closed within the line.")

    fields = table.reindex(columns=range(max(table.shape[1], width)), fill_value="").to_numpy()
    is_long = (fields[:, width:] != "").any(axis=1)
    for row in np.flatnonzero(is_long | (fields[:, shape.n_filled - 1] == "")):
        own = split_line(block[row].text, shape.separator)
        if is_long[row] or len(own) < shape.n_filled:
            raise ValueError(
                f"{path}, line {block[row].number}: {len(trimmed(own)) - 1} values after "
                f"{own[0][:30]!r}, where other rows have {width - 1}."
            )
    return fields[:, :width]


def is_title(fields: list[str], width: int) -> bool:
    """Test for a line that is too empty to be a header or a cell."""
    n_filled = sum(bool(field) for field in fields)
    if n_filled >= width - 1:
        return False
    last_fields = fields[width - 2 : width]
    reaches_the_end = bool(last_fields) and all(last_fields)
    has_values = n_filled > 2 and bool(numbers_in(fields[1:]))
    return not (reaches_the_end or has_values)


def is_header(first: list[str], body: list[list[str]], width: int) -> bool:
    """Test for words above numbers, or for numbers that can only be names."""
    # R leaves out the corner, pandas leaves it empty, and others name the cells' column there.
    if len(first) < width or not first[0] or IDENTIFIER.search(first[0]):
        return len(set(first)) == len(first) or not numbers_in(first)
    if not numbers_in(first[1:]):
        return True

    columns = [[row[place] for row in body if len(row) > place] for place in range(width)]
    numeric = [
        place for place, column in enumerate(columns) if 2 * len(numbers_in(column)) > len(column)
    ]
    for place in numeric:
        is_word = not is_number(first[place]) and first[place].lower() not in MISSING
        if place > 0 and is_word:
            return True

    # Numbers are names only if they are whole and distinct,
    names = [first[place] for place in numeric if place > 0 or is_number(first[0])]
    if not all(name.isdecimal() for name in names) or len(set(names)) < len(names):
        return False
    # and either count the columns, or stand above fractions.
    for start in (0, 1):
        if names == [str(start + step) for step in range(len(names))]:
            return True
    n_whole = sum(
        field.lstrip("-0").isdecimal() for place in numeric[1:] for field in columns[place]
    )
    return 2 * n_whole < len(body) * (len(numeric) - 1)


def may_be_channel_numbers(first: list[str], body: list[list[str]]) -> bool:
    """Test for a first row of rising whole numbers, where hardly any other row rises."""
    return _rises(first) and sum(_rises(row) for row in body) < len(body) / 20


def _rises(fields: list[str]) -> bool:
    whole = [int(field) for field in fields if field.isdecimal()]
    if len(whole) < max(len(fields) - 1, 3):
        return False
    return all(low < high for low, high in pairwise(whole))
