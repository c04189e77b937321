"""Read all that some paths hold as one object. `ffc.read` and the commands both come here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import GeneArguments
from .._data.handle import Data
from .._data.keys import INVENTORY_KEY, SAMPLE_KEY, as_names
from .._genes.values import PANEL, Declared
from .._runtime import messages as logg
from .._runtime.arguments import check_count
from .._runtime.messages import argument, warn
from .cells import warn_of_empty_droplets
from .grid import Form
from .inventory import File, as_table, describe, in_use, list_files
from .layouts import choose
from .pipelines import added_parts
from .samples import is_as_stored, read_files
from .sheets import add_sheet, named_files, read_sheet, row_for_each_sample
from .stores import is_zarr_store


def read(
    paths: str | PathLike[str] | Iterable[str | PathLike[str]] | None = None,
    *,
    samples: str | PathLike[str] | pd.DataFrame | None = None,
    min_genes: int | None = None,
    layer: str | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    rows: Literal["genes", "cells"] | None = None,
    cell_names: str | None = None,
    dimensions: str | Sequence[str] | None = None,
    not_dimensions: str | Sequence[str] | None = None,
    header: bool | None = None,
    decimal: Literal["point", "comma"] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Data:
    """Read files or folders as one object, in which no cell stands twice.

    It reads what Cell Ranger, Space Ranger, STARsolo, CellBender, Parse, kb, alevin-fry, BD
    Rhapsody and PIPseeker write, tables of counts, loom, h5ad, h5mu and zarr. Several matrices are
    samples, unless they hold the same cells. Then one is read, and the others are named: see
    :doc:`reading`.

    Parameters
    ----------
    paths
        One path, or several. A folder is searched with all folders in it, and
        :func:`ffc.get.inventory` says what became of each file.
    samples
        A sheet with a row for each sample. Its column `sample`, in any letter case, or else its
        first, names them. The other columns go to `obs`, from a file as text. A column `path`
        names each sample's file or folder, relative to the sheet. Nothing else is then read.
    min_genes
        Drop the cells with fewer genes, as `sc.pp.filter_cells` does. A raw matrix needs this.
    layer, values, gene_symbols
        Where the genes of an h5ad are, and what they are, as in :func:`ffc.tl.explain`.
    rows
        What the rows of a table of counts are. By default their names tell.
    cell_names, dimensions, not_dimensions, header, decimal, delimiter, encoding
        Each overrules a guess about a table.

    Returns
    -------
    AnnData or MuData
        The counts are in `X`, as a sparse matrix. With several samples or a sheet, `obs["sample"]`
        names them. A single h5ad, h5mu or zarr comes as it was stored.
    """
    listed = (
        [Path(paths)]
        if isinstance(paths, str | PathLike)
        else list(map(Path, () if paths is None else paths))
    )
    if min_genes is not None:
        min_genes = check_count("min_genes", min_genes, least=0) or None
    if rows not in (None, "genes", "cells"):
        raise ValueError(f"rows must be 'genes' or 'cells', not {rows!r}.")
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
    arguments = GeneArguments(layer=layer, values=values, gene_symbols=gene_symbols)
    arguments.check()
    form = Form(
        encoding=encoding,
        delimiter=delimiter,
        header=None if header is None else "yes" if header else "no",
        decimal=decimal,
        cell_names=cell_names,
        dimensions=as_names(dimensions),
        not_dimensions=as_names(not_dimensions),
        rows=rows,
    )
    sheet = samples if samples is None or isinstance(samples, pd.DataFrame) else Path(samples)

    data, _ = read_inputs(
        listed, form=form, arguments=arguments, sheet=sheet, min_genes=min_genes, say=logg.info
    )
    if min_genes is None and isinstance(data, AnnData) and not data.obsm:
        _check_droplets(data)
    return data


def _check_droplets(cells: AnnData) -> None:
    if sp.issparse(cells.X) and cells.n_obs and cells.n_vars >= PANEL:
        warn_of_empty_droplets(np.asarray((cells.X > 0).sum(axis=1)).ravel())


def read_inputs(
    paths: Sequence[Path],
    *,
    form: Form,
    arguments: GeneArguments,
    sheet: Path | pd.DataFrame | None = None,
    min_genes: int | None = None,
    say: Callable[[str], object],
) -> tuple[Data, list[str]]:
    """Read and join the samples. Cells under `min_genes` are dropped.

    Also name the columns that were added to `obs`: the samples, and the sheet's.
    """
    rows = None if sheet is None else read_sheet(sheet)
    table = None if rows is None else row_for_each_sample(rows)
    named = files_of_sheet(sheet, paths)
    if rows is not None and not named and "path" in map(str.lower, rows):
        warn("The sheet's column path was not followed, since some of its files do not exist.")
    if not (paths or named):
        raise ValueError("Name a file or a folder, or pass a sheet with a column path.")

    try:
        files = _list_inputs(named or [("", path) for path in paths])
        data, labels = read_files(files, form, arguments, min_genes, say)
        has_samples = len(labels.categories) > 1
        if named and SAMPLE_KEY in data.obs and len(in_use(files)) == 1:
            data.obs[f"{SAMPLE_KEY}_original"] = data.obs[SAMPLE_KEY]
        if has_samples or named or (table is not None and SAMPLE_KEY not in data.obs):
            data.obs[SAMPLE_KEY] = labels
        unused = [] if table is None else add_sheet(data, table)
    except ValueError as error:
        if named or not any(path.is_dir() and not is_zarr_store(path) for path in paths):
            raise
        raise ValueError(
            f"{error} To say which file holds each sample, pass {argument('samples')} a sheet "
            "with the columns sample and path."
        ) from error

    _record(data, files, say)
    if has_samples:
        say(f"{len(labels.categories):,} samples, in obs['sample']: {', '.join(labels.categories)}")
    if unused:
        warn(f"No cells were found for the sheet's samples {unused}.")
    if table is None:
        return data, [SAMPLE_KEY] if has_samples else []
    return data, [SAMPLE_KEY, *table.columns]


def files_of_sheet(
    sheet: Path | pd.DataFrame | None, paths: Sequence[Path]
) -> list[tuple[str, Path]]:
    """List the samples and the files that a sheet names, if they take the place of `paths`."""
    if sheet is None:
        return []
    named = (
        named_files(read_sheet(sheet), sheet.parent if isinstance(sheet, Path) else Path()) or []
    )
    return [] if paths and not all(path.exists() for _, path in named) else named


def _list_inputs(inputs: Sequence[tuple[str, Path]]) -> list[File]:
    """List the files of each input, which a sheet may have given its sample."""
    given = [path.resolve() for _, path in inputs]
    files: list[File] = []
    for (sample, path), resolved in zip(inputs, given, strict=True):
        if given.count(resolved) > 1:
            raise ValueError(f"{path} is given twice.")
        own = list_files(path)
        choose(own, path)
        for file in own:
            file.sample = sample
            file.input = path
            file.name = file.path.as_posix() if len(inputs) > 1 else file.name
        files += own

    taken = [file.path.resolve() for file in in_use(files) if file.sample]
    if len(set(taken)) < len(taken):
        raise ValueError(f"The sheet names {max(taken, key=taken.count)} twice.")

    # A file may be met twice: by a link, or in a folder and by name. The last word on it counts.
    files.sort(key=lambda file: not file.reason)
    return list({file.path.resolve(): file for file in files}.values())


def _record(data: Data, files: Sequence[File], say: Callable[[str], object]) -> None:
    """Store and tell what became of each file. A single h5ad that was named stays as it is."""
    by_path = {file.path: file for file in files}
    for file in in_use(files):
        parts = added_parts(file.path) if file.was_found else []
        for part in set(parts) & set(by_path):
            by_path[part].whole = file
    for file in files:
        if file.whole is not None:
            file.sample, file.reason = file.whole.sample, file.whole.reason

    files = sorted(files, key=lambda file: file.name)
    for line in describe(files):
        say(line)
    if len(files) > 1 or files[0].was_found or not is_as_stored(files[0]):
        data.uns[INVENTORY_KEY] = as_table(files)
