"""Name samples after the part of their paths that differs, and the libraries within a matrix."""

import os
import re
from pathlib import Path

import pandas as pd

from .finding import MatrixFile
from .sheet import read_sheet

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
