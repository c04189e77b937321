"""The names of clusters, as the page saves them or a user types them."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from .fields import SEPARATORS, read_fields, rows_of
from .stores import refuse_other_formats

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
    refuse_other_formats(path)
    table = read_fields(path, SEPARATORS.strip(" "))
    rows = dict(zip(table.index, rows_of(table), strict=True))
    headers = {line: [field.lower() for field in row] for line, row in rows.items()}
    start = next((line for line, row in headers.items() if {"cluster", "name"} <= set(row)), None)
    if start is None:
        raise ValueError(f"{path} has no header with the columns cluster and name.")
    header = headers[start]

    names = []
    for line in table.index[table.index > start]:
        values = dict(zip(header, map(_plain_heading, rows[line]), strict=False))
        # A remark may hold a line break, but a name may not, and no field holds whole rows.
        takes_rows = any(re.search(r"\n[^\s,;|]+[,;|\t]\S", field) for field in rows[line])
        if takes_rows or "\n" in values.get("name", ""):
            raise ValueError(
                f"{path}, line {line}: a quote is not closed, and takes in the lines after it."
            )
        if len(rows[line]) > len(header):
            raise ValueError(
                f"{path}, line {line}: there are more fields than the header names. "
                "Put text that holds the separator in quotes."
            )
        names.append(_as_row(values, path, line))
    if not names:
        raise ValueError(f"{path} names no cluster.")
    return names


def _plain_heading(field: str) -> str:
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
