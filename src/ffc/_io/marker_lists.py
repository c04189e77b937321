"""A user's lists of markers: a mapping, a table in any usual shape, or a GMT file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from .fields import SEPARATORS, read_fields, rows_of
from .stores import refuse_other_formats, suffix_of

MarkerLists: TypeAlias = Mapping[str, Iterable[str] | str] | pd.DataFrame | str | PathLike[str]

# Headings, the likeliest first.
_GENE_HEADINGS = (r".*(symbol|gene|marker|feature)s?([\W_].*|name.*|id|symbol.*|more\d)?", "names?")
_TYPE_HEADINGS = (r".*(type|cell.?name|population|label|annotation).*", "clusters?|groups?|names?")


def read_marker_lists(markers: MarkerLists) -> dict[str, list[str]]:
    """List each type's genes, with none twice."""
    if isinstance(markers, str | PathLike):
        pairs = _pairs_in_file(Path(markers))
    elif isinstance(markers, pd.DataFrame):
        table = markers.reset_index() if markers.index.name else markers
        rows = table.astype(object).where(table.notna(), "").astype(str).to_numpy().tolist()
        pairs = _pairs_in_table([list(map(str, table.columns)), *rows])
    elif isinstance(markers, Mapping | pd.Series):
        pairs = [
            (str(name), str(gene))
            for name, genes in markers.items()
            for gene in ([genes] if pd.api.types.is_scalar(genes) else genes)
            if not pd.isna(gene)
        ]
    else:
        raise TypeError(
            "markers must map names to genes, as {'B cell': ['MS4A1', 'CD79A']} does, or be a "
            f"table or its path, and not a {type(markers).__name__}."
        )

    lists: dict[str, dict[str, None]] = {}
    for name, field in pairs:
        for gene in filter(None, map(str.strip, re.split("[,;\n]", field))):
            if name.strip():
                lists.setdefault(name.strip(), {})[gene] = None
    if not lists:
        raise ValueError("markers lists no gene for any type.")
    return {name: list(genes) for name, genes in lists.items()}


def _pairs_in_file(path: Path) -> list[tuple[str, str]]:
    refuse_other_formats(path)
    if suffix_of(path) == ".gmt":  # A name, a description, and then the genes
        rows = rows_of(read_fields(path, "\t"))
        return [(row[0], gene) for row in rows for gene in row[2:]]

    rows = rows_of(read_fields(path, SEPARATORS.strip(" ")))
    is_title = [len(row) == 1 for row in rows]
    return _pairs_in_table(rows if all(is_title) else rows[is_title.index(False) :])


def _pairs_in_table(rows: list[list[str]]) -> list[tuple[str, str]]:
    """Read a row for each pair of type and gene, or else a column for each type."""
    header, *body = rows
    width = max(map(len, rows))
    body = [row + [""] * (width - len(row)) for row in body]
    if len(header) == width - 1:  # R leaves out the corner.
        header = ["", *header]

    types = _find(header, _TYPE_HEADINGS)
    genes = _find(
        ["" if place == types else name for place, name in enumerate(header)], _GENE_HEADINGS
    )
    named = [place for place, name in enumerate(header) if name]
    if genes is not None and types is None and len(named) == 2:
        [other] = set(named) - {genes}
        # Columns such as "AT1 markers" and "AT2 markers" are one for each type.
        types = other if _find([header[other]], _GENE_HEADINGS) is None else None
    if genes is not None and types is not None:
        return _filled_down([(row[types], row[genes]) for row in body])

    # Without such headings, the types of a long table still show by being repeated.
    firsts = [row[0] for row in body if row[0]]
    if width == 2 and len(set(firsts)) < len(firsts):
        body = [header, *body] if header[0] in firsts else body
        return [(name, gene) for name, gene in body]
    return [(header[place], row[place]) for place in named for row in body]


def _find(header: list[str], patterns: Sequence[str]) -> int | None:
    for pattern in patterns:
        for place, name in enumerate(header):
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return place
    return None


def _filled_down(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Repeat a type that a spreadsheet gives once, in a merged cell."""
    filled = []
    above = ""
    for name, gene in pairs:
        above = name or above
        filled.append((above, gene))
    return filled
