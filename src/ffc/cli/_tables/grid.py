"""Cut the lines of a table into named columns of text, past its titles and comments."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import multimode
from typing import NamedTuple, TypeAlias

from .text import Text

MOST_COLUMNS = 2000
MISSING = frozenset(("", "na", "n/a", "nan", "null", "none", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#num!"))
IDENTIFIER = re.compile(
    r"(^|[\W_])(cell|event|object|row|index|barcode|name|label|cluster)s?$|(^|[\W_]|cell|event|object)id$|number$",
    re.IGNORECASE,
)
_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD = 60  # Lines from which the separator and the header are judged.
_BLOCK = 5000
_NUMBER = re.compile(r"[+\-\u2212]?(\d+([.,'\u2019 \xa0\u202f]\d{3})*[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_Row: TypeAlias = tuple[int, list[str]]


class Form(NamedTuple):
    """What the user says of a table. `None` leaves it to a guess."""

    encoding: str | None = None
    delimiter: str | None = None
    header: str | None = None
    decimal: str | None = None
    cell_names: str | None = None
    dimensions: list[str] | None = None
    not_dimensions: list[str] | None = None


class Column(NamedTuple):
    """One column. Its values are joined by line breaks, so that they take no more memory than the file."""

    name: str  # Empty if the header gives none.
    text: str

    def values(self) -> list[str]:
        """List the values."""
        return self.text.split("\n")


class Grid(NamedTuple):
    """A table of text."""

    path: Path
    columns: list[Column]
    lines: list[int]  # Of each row, in the file.
    separator: str
    has_header: bool
    cautions: list[str]


def read_grid(text: Text, form: Form) -> Grid:
    """Read all rows."""
    path, lines = text.path, text.lines()
    head = list(islice(lines, _HEAD))
    while head[-1:] and head[-1][1].startswith("#") and not _numbers(re.split("[\t;,|]", head[-1][1])[2:]):
        if not (more := list(islice(lines, _HEAD))):  # The comments may be longer than the head.
            break
        head += more
    late = [line for _, line in head[-min(len(head) + 1, _HEAD) // 2 :]]
    separator = form.delimiter or max(_SEPARATORS, key=lambda candidate: _numeric_text(late, candidate))
    shapes = [_fields(line, separator) for line in [line for line in late if not line.startswith("# ")] or late]
    width = max(multimode(len(_trimmed(fields)) for fields in shapes), default=0)

    def cut(lines: list[tuple[int, str]] | Iterator[tuple[int, str]]) -> Iterator[_Row]:
        for number, line in lines:
            fields = _fields(line, separator)
            is_cell = len(fields) >= width and _numbers(fields[1:]) if line.lstrip('"').startswith("# ") else True
            if is_cell and not (separator == " " and line.startswith("# ")):
                yield number, fields

    if len(rows := list(cut(head))) < 2:
        raise ValueError(f"{path} has no rows of cells.")
    if not 2 <= width <= MOST_COLUMNS + 1:
        raise ValueError(
            f"{path} has {width:,} columns. It needs a row for each cell: its name, and up to "
            f"{MOST_COLUMNS:,} dimensions, such as its PCs."
        )
    rows = rows[next((place for place, (_, fields) in enumerate(rows) if not _is_title(fields, width)), 0) :]
    first, body = _trimmed(rows[0][1]), [fields for _, fields in rows[1:]]
    has_header = form.header == "yes" if form.header else _is_header(first, body, width)
    if has_header and not body:
        raise ValueError(f"{path} has no rows of cells.")
    names = first if has_header else _commented_header(head, rows[0][0], separator, width)
    most = max(width, min(len(names), max(multimode(map(len, shapes)))))  # The last columns may be mostly empty.
    names = [*[""] * (width - len(names)), *names[:most], *[""] * most][:most]  # R leaves out the corner.
    columns, numbers = _columns(path, chain(rows[has_header:], cut(lines)), width, most)
    caution = "the first row rises as channel numbers do, but is read as a cell. If it is a header, pass --header yes."
    unsure = not (form.header or has_header) and _rises(first) and sum(map(_rises, body)) < len(body) / 20
    return Grid(path, list(map(Column, names, columns)), numbers, separator, any(names), [caution] * unsure)


def _columns(path: Path, rows: Iterator[_Row], least: int, most: int) -> tuple[list[str], list[int]]:
    numbers: list[int] = []
    parts: list[list[str]] = [[] for _ in range(most)]
    while block := list(islice(rows, _BLOCK)):
        for number, fields in block:
            if len(fields) < least or any(fields[most:]):
                raise ValueError(
                    f"{path}, line {number}: {len(_trimmed(fields)) - 1} values after {fields[0][:30]!r}, where other "
                    f"rows have {most - 1}."
                )
            numbers.append(number)
            fields += [""] * (most - len(fields))
        for part, values in zip(parts, zip(*(fields for _, fields in block), strict=False), strict=False):
            part.append("\n".join(values))
    return ["\n".join(parts.pop(0)) for _ in range(most)], numbers


def _fields(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max((place + 1 for place, field in enumerate(fields) if field), default=0)]


def _numbers(fields: list[str]) -> list[str]:
    return [field for field in fields if _NUMBER.fullmatch(field)]


def _numeric_text(lines: list[str], separator: str) -> tuple[int, int]:
    """Count the digits that this separator leaves in whole numbers of any spelling, and then the fields."""
    rows = [fields for line in lines if len(fields := _fields(line, separator)) > 1]
    rows = [
        [field for field in fields if separator != " " or field.count(",") < 2] for fields in rows
    ]  # cell 1,200,300
    return sum(map(str.isdecimal, "".join(chain(*map(_numbers, rows))))), bool(rows)


def _is_title(fields: list[str], width: int) -> bool:
    filled = sum(map(bool, fields))
    return (
        filled < width - 1 and (filled <= 2 or not _numbers(fields[1:])) and not all(fields[width - 2 : width] or [0])
    )


def _is_header(first: list[str], body: list[list[str]], width: int) -> bool:
    """Test for words above numbers, or for numbers that can only be names."""
    if len(first) < width or not first[0] or IDENTIFIER.search(first[0]):
        return len(set(first)) == len(first) or not _numbers(first)
    below = [[fields[place] for fields in body if len(fields) > place] for place in range(width)]
    places = [place for place, own in enumerate(below) if 2 * len(_numbers(own)) > len(own)]
    above = [first[place] for place in places if place or _numbers(first[:1])]
    if not _numbers(first[1:]) or any(
        not _NUMBER.fullmatch(first[place]) and first[place].lower() not in MISSING for place in places if place
    ):
        return True
    if not all(map(str.isdecimal, above)) or len(set(above)) < len(above):
        return False
    counted = any(above == [str(start + step) for step in range(len(above))] for start in (0, 1))
    whole = sum(field.lstrip("-0").isdecimal() for place in places[1:] for field in below[place])
    return counted or 2 * whole < len(body) * (len(places) - 1)


def _commented_header(head: list[tuple[int, str]], start: int, separator: str, width: int) -> list[str]:
    """Read the header that numpy writes as a comment, just above the rows."""
    above = [line for number, line in head if number == start - 1 and line.startswith("# ")]
    names = _fields(above[0][2:], separator) if above and separator != " " else []
    return names if len(names) == width else []


def _rises(fields: list[str]) -> bool:
    whole = [int(field) for field in fields if field.isdecimal()]
    return len(whole) >= max(len(fields) - 1, 3) and all(low < high for low, high in pairwise(whole))
