"""List every file that may hold counts, so that each is read or set aside for a reason."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from .._runtime.messages import first_few, warn
from .market import is_market
from .pipelines import PIPELINES
from .stores import holds_counts, is_table, is_zarr_store, suffix_of
from .tables import may_hold_counts

Format = Literal["matrix", "container", "table", "other"]

_CONTAINERS = (".h5ad", ".h5mu", ".loom", ".zarr")
# Reads, sequences, pictures, reports, settings and code. Any other file may hold counts.
_NO_COUNTS = re.compile(
    r"\.(bam|bai|csi|cram|crai|sam|bus|ec|rad|f(ast)?[aq]|fai|tbi|bed|bedpe|bigwig|bw|g[tf]f3?|vcf"
    r"|png|jpe?g|tiff?|btf|svg|pdf|html?|css|js|[cv]loupe|pb|bin|freq|collated|idx|xenium"
    r"|(geo)?json|ya?ml|toml|xml|mro|log|out|err|stats|md5?|rst|docx?|pptx?"
    r"|py|ipynb|r|rmd|qmd|sh|nf|smk)"
)
# A file of an unknown format that is smaller holds no sample.
_LEAST_BYTES = 2000


@dataclass(eq=False)
class File:
    """A file that may hold counts, and what became of it."""

    path: Path
    name: str  # Below the folder that was given.
    format: Format
    was_found: bool = True  # In a folder, and not named by the user.
    barcodes: Path | None = None  # The lists of a Matrix Market file
    genes: Path | None = None
    input: Path | None = None  # The path that was given.
    whole: File | None = None  # The matrix of which it is a part, such as one genome.
    view: str = ""  # Which of a pipeline's counts it holds, if there are several.
    sample: str = ""
    n_cells: int = -1
    reason: str = ""  # Why it is not read.


def set_aside(files: Iterable[File], reason: str) -> str:
    """Give some files the reason why they are not read, and list them for a message."""
    names = []
    for file in files:
        file.reason = reason
        names.append(file.name)
    return first_few(names)


def in_use(files: Iterable[File]) -> list[File]:
    """Keep the files that have not been set aside."""
    return [file for file in files if not file.reason]


def list_files(path: Path) -> list[File]:
    """List a file, or all that may hold counts in a folder and in the folders below it."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    if _is_file(path):
        return [File(path, path.name, _format_of(path) or "table", was_found=False)]

    files = []
    for found in _files_under(path, seen=set()):
        name = found.relative_to(path).as_posix()
        writer = _whose_other_file(f"/{path.absolute().name}/{name}")
        # A pipeline's folders of scratch and of analyses hold many tables, which are not opened.
        if is_table(found) and _whose_other_file(f"/{path.absolute().name}/{Path(name).parent}/"):
            continue
        if (file_format := _format_of(found)) is not None:
            files.append(File(found, name, file_format))
            if writer:
                files[-1].reason = f"It is a by-product of {writer}, and not its counts of genes."
    return files


def _whose_other_file(name: str) -> str:
    writers = (row.name for row in PIPELINES if row.others and re.search(row.others, name))
    return next(writers, "")


def _format_of(path: Path) -> Format | None:
    """Judge a file by its name, and a table by its first lines. `None` stands for no counts."""
    suffix = suffix_of(path)
    if _NO_COUNTS.fullmatch(suffix):
        return None
    if not path.exists():  # A link that leads nowhere
        return "other"
    if is_market(path) or (suffix == ".h5" and holds_counts(path)):
        return "matrix"
    if suffix in _CONTAINERS or path.is_dir():
        return "container"
    if is_table(path):
        return "table" if may_hold_counts(path) else None
    if suffix and not suffix[1:].isdecimal() and _is_packed_or_binary(path):
        return "other"
    is_large = path.stat().st_size >= _LEAST_BYTES
    return "other" if is_large and (_is_packed_or_binary(path) or may_hold_counts(path)) else None


def _is_packed_or_binary(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(_LEAST_BYTES)
    return b"\x00" in start or start.startswith((b"\x1f\x8b", b"BZh")) or not start.isascii()


def _is_file(path: Path) -> bool:
    """Take a zarr store for a file, unless it is SpatialData's, which holds several."""
    is_store = suffix_of(path) == ".zarr" or is_zarr_store(path)
    return not path.is_dir() or (is_store and not _is_spatialdata(path))


def _is_spatialdata(path: Path) -> bool:
    return is_zarr_store(path / "tables") and not (path / "obs").exists()


def _files_under(folder: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    if _is_spatialdata(folder):
        folder = folder / "tables"
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        try:
            if _is_file(entry):
                yield entry
            elif entry.resolve() not in seen and entry.resolve() not in folder.resolve().parents:
                yield from _files_under(entry, seen)
        except PermissionError:
            warn(f"{entry} may not be read, so it was passed over.")


def as_table(files: Sequence[File]) -> pd.DataFrame:
    """Make the table that is stored. A file that was never opened has -1 cells."""
    texts = {
        "path": [file.name for file in files],
        "sample": ["" if file.reason else file.sample for file in files],
        "reason": [file.reason for file in files],
    }
    rows = pd.Index([str(row) for row in range(len(files))], dtype=object)
    table = pd.DataFrame(texts, rows, dtype=object)
    table.insert(2, "cells", [file.n_cells for file in files])
    table.insert(3, "read", [not file.reason for file in files])
    return table


def describe(files: Sequence[File]) -> Iterator[str]:
    """Say how many files were read, and give a line to each reason why others were not."""
    unread = [file for file in files if file.reason]
    if unread:
        yield f"Read {len(files) - len(unread):,} of {len(files):,} files that may hold counts"
    for reason in dict.fromkeys(file.reason for file in unread):
        names = first_few(file.name for file in unread if file.reason == reason)
        yield f"Not read: {names}. {reason}"
