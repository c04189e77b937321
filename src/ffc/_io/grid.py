"""Cut the lines of a table into named columns, past its titles, and read their numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import multimode
from typing import NamedTuple

import numpy as np

from .._runtime.kernel import Array
from .._runtime.messages import argument
from .text import IDENTIFIER, MISSING, Line, Text, is_number, numbers_in, split_line, trimmed

MOST_COLUMNS = 2000
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator and the header are judged from this many lines.
_HEAD_LINES = 60
# Of long lines, fewer are read, and the separator is judged from their start.
_HEAD_CHARACTERS = 2**23
_JUDGED_CHARACTERS = 3000
_ROWS_PER_BLOCK = 5000

_SIGN = r"[+\-\u2212]?"
# Besides a point or a comma, apostrophes and spaces set thousands apart.
_SPACES = "'\u2019 \xa0\u202f"
_OTHER_MARK = {".": ",", ",": "."}
# So many characters of each column settle most tables.
_SAMPLE = 5000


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
    rows = _rows(head.lines, shape)
    texts, line_numbers = _transpose(text.path, rows, least=shape.n_filled, most=len(head.names))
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

    rows = list(_rows(head, shape))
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
        separator = max(_SEPARATORS, key=lambda candidate: _score_separator(starts, candidate))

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


def _rows(lines: Iterable[Line], shape: _Shape) -> Iterator[_Row]:
    """Cut lines into fields, and leave out the comments."""
    for number, line in lines:
        if shape.separator == " " and line.startswith("# "):
            continue
        fields = split_line(line, shape.separator)
        if line.lstrip('"').startswith("# "):
            is_cell = len(fields) >= shape.n_filled and numbers_in(fields[1:])
            if not is_cell:
                continue
        yield _Row(number, fields)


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
    path: Path, rows: Iterator[_Row], *, least: int, most: int
) -> tuple[list[str], list[int]]:
    """Gather the text of each column, and the line of each row."""
    line_numbers = []
    blocks_of_column: list[list[str]] = [[] for _ in range(most)]
    while block := list(islice(rows, _ROWS_PER_BLOCK)):
        for number, fields in block:
            if len(fields) < least or any(fields[most:]):
                raise ValueError(
                    f"{path}, line {number}: {len(trimmed(fields)) - 1} values after "
                    f"{fields[0][:30]!r}, where other rows have {most - 1}."
                )
            line_numbers.append(number)
            fields += [""] * (most - len(fields))

        columns = zip(*(row.fields for row in block), strict=False)
        for blocks, values in zip(blocks_of_column, columns, strict=False):
            blocks.append("\n".join(values))

    # Each column's blocks are let go once they are joined, so that the text is never held twice.
    texts = ["\n".join(blocks_of_column.pop(0)) for _ in range(most)]
    return texts, line_numbers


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


def _thousands(marks: str, n_groups: str = "+") -> str:
    """Make the pattern of a whole number whose thousands one of `marks` sets apart."""
    return rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}}){n_groups}"


def _whole_value(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^{_SIGN}(?:{pattern})$", re.MULTILINE)


def _grouped(decimal: str) -> re.Pattern[str]:
    """Match numbers with their thousands set apart, such as 1,234.5."""
    return _whole_value(rf"{_thousands(_OTHER_MARK[decimal] + _SPACES)}(?:[{decimal}]\d*)?")


def _decisive(decimal: str) -> re.Pattern[str]:
    """Match the numbers that no table with the other decimal mark could hold."""
    other = _OTHER_MARK[decimal]
    not_thousands = rf"(?!{_thousands(decimal)}$)"
    fraction = rf"(?:\d*|{_thousands(other + _SPACES)})[{decimal}]\d+(?:[eE][+-]?\d+)?"
    millions = _thousands(other, "{2,}")
    return _whole_value(f"{not_thousands}{fraction}|{millions}")


_GROUPED = {mark: _grouped(mark) for mark in ".,"}
_DECISIVE = {mark: _decisive(mark) for mark in ".,"}
_HUNDREDS = _whole_value(r"[1-9]\d\d")


def decimal_mark(
    columns: list[TextColumn], separator: str, given: str | None
) -> tuple[str, list[str]]:
    """Choose the mark that most values need. If 1,013 could be either, also say how it is read."""
    if given is not None:
        return {"point": ".", "comma": ","}[given], []
    columns = [column for column in columns if column.name] or columns
    texts = [column.text for column in columns if "." in column.text or "," in column.text]

    # Only a table whose first lines hold no decisive value is searched to its end.
    first_lines = [text[:_SAMPLE].rpartition("\n")[0] for text in texts]
    for searched in (first_lines, texts):
        n_points = sum(len(_DECISIVE["."].findall(text)) for text in searched)
        n_commas = sum(len(_DECISIVE[","].findall(text)) for text in searched)
        if n_points or n_commas:
            return ("." if n_points >= n_commas else ","), []
    return _settle_ambiguous(texts, separator)


def needs_decimal_point(columns: list[TextColumn]) -> bool:
    """Test for a value that no table with decimal commas could hold."""
    return any(_DECISIVE["."].search(column.text) for column in columns)


def _settle_ambiguous(texts: list[str], separator: str) -> tuple[str, list[str]]:
    """Decide for a table in which every mark is followed by just three digits."""
    ambiguous = _first_ambiguous(texts)
    if ambiguous is None:
        return ".", []
    mark, example = ambiguous

    # Where commas part the fields, the decimal mark is a point. Elsewhere, thousands lie beside
    # hundreds.
    if separator == ",":
        sets_thousands_apart = mark == ","
    else:
        sets_thousands_apart = any(_HUNDREDS.search(text) for text in texts)

    if sets_thousands_apart:
        decimal = _OTHER_MARK[mark]
        meaning = example.replace(mark, "")
    elif mark == "." and separator != ";":  # The usual case, which needs no word.
        return ".", []
    else:
        decimal = mark
        meaning = example.replace(mark, ".")
    alternative = "comma" if decimal == "." else "point"
    return decimal, [
        f"{example!r} is read as {meaning} (else pass {argument('decimal', alternative)})"
    ]


def _first_ambiguous(texts: list[str]) -> tuple[str, str] | None:
    """Find a value such as 1,013, and return its mark with it."""
    for text in texts:
        for mark in ",.":
            if match := _whole_value(_thousands(mark)).search(text):
                return mark, match[0]
    return None


def as_numbers(text: str, decimal: str) -> Array:
    """Read the values of a column, with NaN for any that is no finite number."""
    other = _OTHER_MARK[decimal]
    group_marks = other + _SPACES
    if any(mark in text for mark in group_marks):
        removal = str.maketrans("", "", group_marks)
        text = _GROUPED[decimal].sub(lambda match: match[0].translate(removal), text)

    # Spoil what Python would wrongly accept: the other mark, and underscores between digits.
    text = text.replace(other, "?").replace("_", "?")
    values = text.replace(decimal, ".").replace("\u2212", "-").split("\n")
    try:
        numbers = np.array(values, float)
    except ValueError:
        numbers = np.array([_number_or_nan(value) for value in values])
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
