"""Names from the user: a sample sheet, samples named by their paths, and names for clusters."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from pathlib import Path
from statistics import multimode
from typing import NamedTuple

import pandas as pd
from anndata import AnnData

from .._data.keys import SAMPLE_KEY
from .cells import storable_name
from .layouts import MatrixFile
from .stores import refuse_other_formats
from .text import Text, read_text, trimmed

_SEPARATORS = "\t;,|"

_ENDING = re.compile(r"(\.(h5ad|h5|loom|zarr|mtx|csv|tsv|txt|tab))?(\.gz)?$", re.IGNORECASE)
# What pipelines call their matrices, at the end of a name,
_MATRIX_WORDS = re.compile(
    r"(^|[_.-])(sample_)?((filtered|raw)_)?"
    r"((feature|gene)_bc_matri(x|ces)(_h5)?|count_matrix|matrix|dge|cells_x_genes|quants_mat)$",
    re.IGNORECASE,
)
# and the folders that they put those in.
_PIPELINE_FOLDERS = (
    *("outs", "per_sample_outs", "count", "Solo.out", "Gene", "filtered", "raw"),
    *("counts_filtered", "counts_unfiltered", "af_quant", "alevin"),
)
_LIBRARY = r"^[ACGT]{12,}-(\d+)$"
_PREFIX_LENGTH = 16

_NAME_SEPARATORS = ",;\t|"
_YES = ("yes", "y", "true", "x", "1", "discard")
_NO = ("", "no", "n", "false", "0")
# The page writes text that a spreadsheet would run after an apostrophe.
_ESCAPED = re.compile(r"'(?=\s*[=+\-@].)")
_PAGE_ID = re.compile(r"ffc-[0-9a-f]+-\d+")


def read_sheet(sheet: Path | pd.DataFrame) -> pd.DataFrame:
    """Index a sheet by its samples. All that a file holds stays text."""
    place = str(sheet) if isinstance(sheet, Path) else "samples"
    table = _read_text(sheet) if isinstance(sheet, Path) else sheet
    if str(table.index.name).lower() == SAMPLE_KEY and table.index.name not in table:
        table = table.reset_index()
    names = [storable_name(str(name)) for name in table.columns]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{place} must name each of its columns once, but has {names}.")

    table = table.set_axis(names, axis=1).drop_duplicates()
    naming = next((name for name in names if name.lower() == SAMPLE_KEY), names[0])
    if table[naming].isna().any():
        raise ValueError(f"{place} has a row with no value in {naming!r}, which names the samples.")
    samples = pd.Index([_plain(name) for name in table[naming]], dtype=object)
    if not samples.is_unique:
        raise ValueError(
            f"{place} has two rows for the sample {samples[samples.duplicated()][0]!r}."
        )
    return table.drop(columns=naming).set_axis(samples)


def add_sheet(cells: AnnData, sheet: pd.DataFrame) -> list[str]:
    """Give each cell its sample's row. Return the sheet's samples that have no cells."""
    samples = pd.Categorical(cells.obs[SAMPLE_KEY]).remove_unused_categories()
    if (samples.codes < 0).any():
        raise ValueError(
            f"Some cells have no value in obs[{SAMPLE_KEY!r}], so no row of the sheet."
        )
    names = pd.Index([_plain(name) for name in samples.categories])
    rows = sheet.index.get_indexer(names)
    if (rows < 0).any():
        raise ValueError(
            f"The sheet has no row for {names[rows < 0].to_list()}. "
            f"It lists {sheet.index.to_list()}."
        )

    for name, column in sheet.iloc[rows].items():
        if name in cells.obs:
            cells.obs[f"{name}_original"] = cells.obs[name]
        values = column.array
        if column.dtype.kind == "O":
            is_mixed = pd.api.types.infer_dtype(column).startswith("mixed")
            values = pd.Categorical(column.map(str, na_action="ignore") if is_mixed else column)
            values = values.remove_unused_categories()
        cells.obs[name] = values.take(samples.codes)
    return sheet.index.difference(names).to_list()


def _plain(name: object) -> str:
    # A Mac spells the accents in a file's name with two code points.
    return unicodedata.normalize("NFC", str(name).strip())


def _read_text(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file.")
    refuse_other_formats(path)
    lines = [
        f"{line.text}\n" for line in Text(path, None).lines() if not line.text.startswith("# ")
    ]
    # Spaces part the fields only if nothing else does, since a name may hold some.
    separators = [mark for mark in _SEPARATORS if mark in "".join(lines[-1:])] or [" "]
    rows = max((_split(lines, mark) for mark in separators), key=_count_regular)
    if len(rows) < 2:
        raise ValueError(f"{path} needs a header and a row for each sample, with closed quotes.")

    # Titles come before the header, and are shorter than it.
    width = _usual_width(rows)
    start = next(number for number, row in enumerate(rows) if len(trimmed(row)) >= min(width, 2))
    start = next((n for n, row in enumerate(rows) if SAMPLE_KEY in map(str.lower, row)), start)
    header, *body = (trimmed(row) for row in rows[start:])
    if body and all(len(row) == len(header) + 1 for row in body):  # R leaves out the corner.
        header.insert(0, "")
    for row in body:
        if len(row) > len(header):
            raise ValueError(
                f"{path}: the row of {row[0]!r} has more fields than the header names."
            )

    padded = [[field or None for field in row] + [None] * (len(header) - len(row)) for row in body]
    names = [name or f"column {place + 1}" for place, name in enumerate(header)]
    table = pd.DataFrame(padded, columns=names, dtype=object)
    is_filler = [not name and _is_filler(table.iloc[:, place]) for place, name in enumerate(header)]
    return table.loc[:, [not flag for flag in is_filler]]


def _split(lines: list[str], separator: str) -> list[list[str]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = [[field.strip() for field in row] for row in reader]
    has_open_quote = bool(rows) and "".join(lines).count('"') % 2 and "\n" in "".join(rows[-1])
    return [] if has_open_quote else rows


def _usual_width(rows: list[list[str]]) -> int:
    return max(multimode(len(row) for row in rows), default=0)


def _count_regular(rows: list[list[str]]) -> int:
    """Count the rows that are cut into the usual number of fields."""
    width = _usual_width(rows)
    return sum(len(row) == width for row in rows) if width > 1 else min(len(rows), 1)


def _is_filler(column: pd.Series) -> bool:
    """Test for a column that is empty, or that numbers the rows."""
    numberings = ([str(start + row) for row in range(len(column))] for start in (0, 1))
    return bool(column.isna().all()) or column.to_list() in numberings


def sample_names(paths: list[Path]) -> list[str]:
    """Give each of several different paths a short name of its own."""
    all_parts = [Path(os.path.abspath(path)).parts for path in paths]  # noqa: PTH100 Links stay.
    for parts in ([_telling_parts(parts) for parts in all_parts], all_parts):
        names = ["_".join(differing) for differing in _without_shared_ends(parts)]
        if all(names) and len(set(names)) == len(names):
            return names
    return [str(path) for path in paths]


def library_names(source: MatrixFile, barcodes: pd.Index) -> pd.Categorical | None:
    """Name each cell's library, if a matrix holds several that only its barcodes tell apart."""
    if source.prefixes is not None:
        libraries = pd.Categorical(barcodes.str[:_PREFIX_LENGTH])
        return libraries if len(libraries.categories) > 1 else None

    # cellranger aggr ends each barcode with the number of a row of its sheet.
    if not re.match(_LIBRARY, barcodes[0]):
        return None
    numbers = barcodes.str.extract(_LIBRARY, expand=False)
    if numbers.hasnans or numbers.nunique() < 2:
        return None
    libraries = pd.Categorical(numbers.astype(int))
    listed = _aggregated_samples(source.matrix)
    if libraries.categories.min() >= 1 and libraries.categories.max() <= len(listed):
        return libraries.rename_categories(lambda number: listed[number - 1])
    return libraries.rename_categories(str)


def _aggregated_samples(matrix: Path) -> list[str]:
    """Read the copy of that sheet in `outs`."""
    for folder in matrix.absolute().parents[:3]:
        if (folder / "aggregation.csv").is_file():
            sheet = read_sheet(folder / "aggregation.csv")
            return sheet.index.to_list()
    return []


def _telling_parts(parts: tuple[str, ...]) -> tuple[str, ...]:
    *folders, name = parts
    folders = [folder for folder in folders if folder not in _PIPELINE_FOLDERS]
    cleaned = (_MATRIX_WORDS.sub("", part) for part in (*folders, _ENDING.sub("", name, count=1)))
    return tuple(part for part in cleaned if part)


def _without_shared_ends(all_parts: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Drop the folders that all paths begin with, and the names that all end with."""
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(len(parts) > 1 for parts in all_parts):
            if len({parts[end] for parts in all_parts}) > 1:
                break
            all_parts = [parts[rest] for parts in all_parts]
    return all_parts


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
        values = {
            column: _plain_heading(field) for column, field in zip(header, fields, strict=False)
        }
        if any(values.values()):
            rows.append(_as_row(values, path, line))
    if not rows:
        raise ValueError(f"{path} names no cluster.")
    return rows


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Pass over titles, and return the header's line number, its separator and its columns."""
    for number, line in enumerate(lines, start=1):
        for separator in _NAME_SEPARATORS:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            header = [field.strip().lower() for field in fields]
            if {"cluster", "name"} <= set(header):
                return number, separator, header
    raise ValueError(f"{path} has no header with the columns cluster and name.")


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
