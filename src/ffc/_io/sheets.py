"""The names of samples: from a sheet, or from their paths."""

from __future__ import annotations

import os
import re
import unicodedata
from itertools import groupby, takewhile
from pathlib import Path
from statistics import multimode

import pandas as pd
from anndata import AnnData

from .._data.keys import SAMPLE_KEY
from .._runtime.messages import warn
from .cells import storable_name
from .fields import numbers_rows, read_fields, rows_of
from .pipelines import any_of
from .stores import refuse_other_formats

_ENDING = re.compile(r"(?i)(\.(h5ad|h5|loom|zarr|mtx|csv|tsv|txt|tab))?(\.gz)?$")
# What pipelines call their matrices, and the folders that they put those in.
_PIPELINE_WORDS = re.compile(rf"(^|[_.-])({any_of('words')})$", re.IGNORECASE)
# Columns in which the lanes of one sample differ.
_LANE = re.compile(r"(?i)fastq|lane|path|file|run|flow.?cell|index|read|bam|srr|^r[12]$")
_SECTION = re.compile(r"\[\w+\]")


def read_sheet(sheet: Path | pd.DataFrame) -> pd.DataFrame:
    """Index a sheet by its samples, which may have several rows. A file's fields stay text."""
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
    return table.drop(columns=naming).set_axis(samples)


def row_for_each_sample(sheet: pd.DataFrame) -> pd.DataFrame:
    """Join the rows of each sample's lanes. The columns in which those differ are left out."""
    differs = sheet.groupby(level=0).nunique(dropna=False) > 1
    differing = sheet.columns[differs.any().to_numpy(bool)]
    others = [name for name in differing if not _LANE.search(name)]
    if others:
        conflict = (
            f"The sheet has two rows for the sample {differs[others[0]].idxmax()!r}, "
            f"which differ in {others}."
        )
        if len(others) == len(differing):
            raise ValueError(conflict)
        warn(f"{conflict} Those columns are left out.")
    return sheet.drop(columns=differing)[~sheet.index.duplicated()]


def named_files(sheet: pd.DataFrame, folder: Path) -> list[tuple[str, Path]] | None:
    """List the samples with their files, if the sheet has a column `path`."""
    column = next((name for name in sheet if name.lower() == "path"), None)
    if column is None:
        return None
    if sheet[column].isna().any():
        raise ValueError(f"The sheet gives no path for {sheet[column].isna().idxmax()!r}.")
    # A sheet that was typed on Windows may be read elsewhere.
    paths = [Path(str(path).replace("\\", "/")).expanduser() for path in sheet[column]]
    return list(dict.fromkeys(zip(sheet.index, (folder / path for path in paths), strict=True)))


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
    refuse_other_formats(path)
    rows = rows_of(read_fields(path))
    header, *body = _illumina_samples(rows) or rows[_header_place(rows) :]
    if not body:
        raise ValueError(f"{path} needs a header and a row for each sample.")
    if all(len(row) == len(header) + 1 for row in body):  # R leaves out the corner.
        header.insert(0, "")
    for row in body:
        if len(row) > len(header):
            raise ValueError(
                f"{path}: the row of {row[0]!r} has more fields than the header names."
            )

    padded = [[field or None for field in row] + [None] * (len(header) - len(row)) for row in body]
    names = [name or f"column {place + 1}" for place, name in enumerate(header)]
    table = pd.DataFrame(padded, columns=names, dtype=object)
    is_filler = [
        not name and (column.isna().all() or numbers_rows(column))
        for name, (_, column) in zip(header, table.items(), strict=True)
    ]
    return table.loc[:, [not flag for flag in is_filler]]


def _header_place(rows: list[list[str]]) -> int:
    """Pass over the titles, which are shorter than the header."""
    for place, row in enumerate(rows):
        is_longest = all(len(title) < len(row) for title in rows[:place])
        if row[0].lower() == SAMPLE_KEY or (is_longest and SAMPLE_KEY in map(str.lower, row)):
            return place
    width = max(multimode(map(len, rows)))
    return next(place for place, row in enumerate(rows) if len(row) >= min(width, 2))


def _illumina_samples(rows: list[list[str]]) -> list[list[str]]:
    """Take the section of Illumina's sheet that lists the samples, if this is one."""
    for place, row in enumerate(rows[:-1]):
        if _SECTION.fullmatch(row[0]) and "Sample_ID" in rows[place + 1]:
            header, *body = takewhile(lambda row: not _SECTION.fullmatch(row[0]), rows[place + 1 :])
            return [[SAMPLE_KEY if name == "Sample_ID" else name for name in header], *body]
    return []


def sample_names(paths: list[Path]) -> list[str]:
    """Give each of several different paths a short name of its own."""
    all_parts = [Path(os.path.abspath(path)).parts for path in paths]  # noqa: PTH100 Links stay.
    for parts in ([_telling_parts(parts) for parts in all_parts], all_parts):
        names = ["_".join(differing) for differing in _without_shared_ends(parts)]
        if all(names) and len(set(names)) == len(names):
            return names
    return [str(path) for path in paths]


def _telling_parts(parts: tuple[str, ...]) -> tuple[str, ...]:
    *folders, name = parts
    # A file may be called raw, so the words for whole folders must not match its start.
    stem = _PIPELINE_WORDS.sub("", "_" + _ENDING.sub("", name, count=1))[1:]
    cleaned = [*(_PIPELINE_WORDS.sub("", folder) for folder in folders), stem]
    # nf-core repeats a sample's name in its folder.
    return tuple(part for part, _ in groupby(filter(None, cleaned)))


def _without_shared_ends(all_parts: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Drop the folders that all paths begin with, and the names that all end with."""
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(len(parts) > 1 for parts in all_parts):
            if len({parts[end] for parts in all_parts}) > 1:
                break
            all_parts = [parts[rest] for parts in all_parts]
    return all_parts
