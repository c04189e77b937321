"""Read a list of names for clusters, as the page writes it or as a spreadsheet saves it."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from .containers import refuse_other_formats
from .opening import read_text

_SEPARATORS = ",;\t|"
_YES = ("yes", "y", "true", "x", "1", "discard")
_NO = ("", "no", "n", "false", "0")
# The page writes text that a spreadsheet would run after an apostrophe.
_ESCAPED = re.compile(r"'(?=\s*[=+\-@].)")
_PAGE_ID = re.compile(r"ffc-[0-9a-f]+-\d+")


class NameRow(NamedTuple):
    """One cluster."""

    line: int
    cluster: str
    name: str  # Empty if it keeps its own.
    is_discarded: bool
    identifier: str  # The page's, or empty.


def read_names(path: Path) -> list[NameRow]:
    """Read the columns `cluster` and `name`, and `discard` and `id` if they are there."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file.")
    refuse_other_formats(path)
    lines = io.StringIO(read_text(path), newline=None).readlines()
    header_line, separator, header = _find_header(path, lines)

    rows = []
    reader = csv.reader(lines[header_line:], delimiter=separator, skipinitialspace=True)
    next_line = header_line + 1
    for fields in reader:
        line = next_line
        next_line = header_line + reader.line_num + 1
        # A remark may hold a line break, but a name may not, and no field holds whole rows.
        takes_rows = any(separator in field.partition("\n")[2] for field in fields)
        if takes_rows or "\n" in dict(zip(header, fields, strict=False)).get("name", "").strip():
            raise ValueError(
                f"{path}, line {line}: a quote is not closed, and takes in the lines after it."
            )
        if any(field.strip() for field in fields[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: there are more fields than the header names. "
                f"Put text that holds {separator!r} in quotes."
            )
        values = {column: _plain(field) for column, field in zip(header, fields, strict=False)}
        if any(values.values()):
            rows.append(_as_row(values, path, line))
    if not rows:
        raise ValueError(f"{path} names no cluster.")
    return rows


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Pass over titles, and return the header's line number, its separator and its columns."""
    for number, line in enumerate(lines, start=1):
        for separator in _SEPARATORS:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            header = [field.strip().lower() for field in fields]
            if {"cluster", "name"} <= set(header):
                return number, separator, header
    raise ValueError(f"{path} has no header with the columns cluster and name.")


def _plain(field: str) -> str:
    # A name that was pasted with a no-break space would be a second type that looks the same.
    text = field.replace("\N{NO-BREAK SPACE}", " ").strip()
    return text[1:] if _ESCAPED.match(text) else text


def _as_row(values: dict[str, str], path: Path, line: int) -> NameRow:
    discard = values.get("discard", "").lower()
    if discard not in (*_YES, *_NO):
        raise ValueError(f"{path}, line {line}: discard must be yes or empty, not {discard!r}.")

    # A cluster without a name has its own in both columns, and a spreadsheet changes both alike.
    cluster = values.get("cluster", "")
    name = values.get("name", "")
    identifier = values.get("id", "")
    return NameRow(
        line,
        cluster,
        name="" if name == cluster else name,
        is_discarded=discard in _YES,
        identifier=identifier if _PAGE_ID.fullmatch(identifier) else "",
    )
