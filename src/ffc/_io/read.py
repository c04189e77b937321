"""Read all that some paths hold as one object. `ffc.read` and the commands both come here."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import FoundGenes, GeneArguments, find_genes
from .._data.handle import Data, Handle, is_mudata
from .._data.keys import SAMPLE_KEY, SHARED_GENES_KEY, as_names
from .._genes.values import PANEL, Declared
from .._runtime import messages as logg
from .._runtime.arguments import check_count
from .._runtime.messages import argument, warn
from .._runtime.threads import Work
from .cells import cells_to_keep, join_genomes, warn_of_empty_droplets
from .grid import Form
from .join import join_samples
from .layouts import MatrixFile, find_matrices, one_view_by_content
from .market import read_market
from .sheets import add_sheet, library_names, read_sheet, sample_names
from .stores import (
    holds_counts,
    is_loom,
    is_table,
    read_container,
    read_h5,
    read_loom,
    refuse_other_formats,
)
from .tables import read_table

# Before version 3, Cell Ranger gave each genome a folder in one of this name.
_GENOME_FOLDERS = re.compile(r"gene_bc_matrices")


def read(
    paths: str | PathLike[str] | Iterable[str | PathLike[str]],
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

    It reads what Cell Ranger, Space Ranger, STARsolo, CellBender, Parse, kb, alevin-fry and BD
    Rhapsody write, tables of counts, loom, h5ad, h5mu and zarr. Several matrices are samples,
    unless they hold the same cells. Then one is read, and the others are named: see :doc:`reading`.

    Parameters
    ----------
    paths
        One path, or several. A folder is searched with all folders in it.
    samples
        A sheet with a row for each sample. Its column `sample`, in any letter case, or else its
        first, names them. The other columns go to `obs`, from a file as text.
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
    listed = [Path(paths)] if isinstance(paths, str | PathLike) else list(map(Path, paths))
    if not listed:
        raise ValueError("paths is empty. Name a file or a folder.")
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
    table = None if sheet is None else read_sheet(sheet)
    given = [path.resolve() for path in paths]
    for path, resolved in zip(paths, given, strict=True):
        if given.count(resolved) > 1:
            raise ValueError(f"{path} is given twice.")
    by_file = {
        source.matrix.resolve(): source for path in paths for source in find_matrices(path, say)
    }
    sources = {source.matrix: source for source in by_file.values()}

    samples = {path: _read_source(source, form, arguments, say) for path, source in sources.items()}
    if len(samples) > 1:
        if any(is_mudata(sample) for sample in samples.values()):
            raise ValueError("An h5mu cannot be joined with other inputs.")
        samples = _with_genomes_joined(samples)

    # A single sample needs no counts, unless it is filtered.
    genes = {}
    if len(samples) > 1 or min_genes is not None:
        genes = {path: _genes_of(path, sample, arguments) for path, sample in samples.items()}
    if len(samples) > 1:
        samples = {path: samples[path] for path in one_view_by_content(samples, genes)}
        genes = {path: genes[path] for path in samples}
    if min_genes is not None:
        for path, sample in samples.items():
            samples[path] = _without_empty(path, sample, genes[path], min_genes, say)
            if samples[path] is not sample:
                genes[path] = _genes_of(path, samples[path], arguments)

    names = dict(zip(samples, sample_names(list(samples)), strict=True))
    data = _joined(samples, names, genes, say)
    labels = _sample_labels(samples, names, sources)
    has_samples = len(labels.categories) > 1
    if has_samples or (table is not None and SAMPLE_KEY not in data.obs):
        data.obs[SAMPLE_KEY] = labels
    if has_samples:
        say(f"{len(labels.categories):,} samples, in obs['sample']: {', '.join(labels.categories)}")
    if table is None:
        added_columns = [SAMPLE_KEY] if has_samples else []
        return data, added_columns

    unused = add_sheet(data, table)
    if unused:
        warn(f"No cells were found for the sheet's samples {unused}.")
    return data, [SAMPLE_KEY, *table.columns]


def _read_source(
    source: MatrixFile, form: Form, arguments: GeneArguments, say: Callable[[str], object]
) -> Data:
    path = source.matrix
    if source.barcodes is not None and source.genes is not None:
        cells = read_market(source, source.barcodes, source.genes)
    elif path.is_file() and holds_counts(path) and not is_loom(path):
        cells = read_h5(path)
    elif is_table(path):
        refuse_other_formats(path)
        cells, assumptions = read_table(path, form, arguments.values)
        say(assumptions)
        return cells
    elif is_loom(path):
        cells = read_loom(path)
    else:
        return read_container(path)
    say(f"{path}: {cells.n_obs:,} cells, {cells.n_vars:,} features")
    return cells


def _with_genomes_joined(samples: dict[Path, AnnData]) -> dict[Path, AnnData]:
    """Make one sample of the folders that each hold one genome of a run."""
    runs: dict[Path, list[Path]] = {}
    for path, cells in samples.items():
        folder = path.absolute().parent
        is_prefixed = cells.n_vars and cells.var_names[:100].str.startswith(f"{folder.name}_").all()
        is_genome = is_prefixed or _GENOME_FOLDERS.search(folder.parent.name)
        runs.setdefault(folder.parent if is_genome else path, []).append(path)

    joined = {}
    for run, paths in runs.items():
        genomes = [samples[path] for path in paths]
        if len(paths) > 1 and genomes[0].var_names.isin(genomes[1].var_names).mean() < 0.5:
            joined[run / paths[0].name] = join_genomes(genomes, run)
        else:
            joined.update(zip(paths, genomes, strict=True))
    return joined


def _genes_of(path: Path, sample: Data, arguments: GeneArguments) -> FoundGenes:
    found = find_genes(Handle(sample), arguments, Work())
    needs = f"Only those can be joined, or filtered by {argument('min_genes')}."
    if found is None:
        raise ValueError(f"{path} has no genes with counts. {needs}")
    if not found.values.is_expression:
        raise ValueError(
            f"{path} holds no counts, and no logarithms of them: {found.values.reason}. {needs}"
        )
    return found


def _without_empty(
    path: Path, sample: Data, found: FoundGenes, least: int, say: Callable[[str], object]
) -> Data:
    try:
        kept, finding = cells_to_keep(found, least, Work())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if len(kept) == sample.n_obs:
        return sample
    say(f"{path}: {finding}, and are dropped")
    return sample[kept].copy()


def _joined(
    samples: dict[Path, Data],
    names: dict[Path, str],
    genes: dict[Path, FoundGenes],
    say: Callable[[str], object],
) -> Data:
    if len(samples) == 1:
        return next(iter(samples.values()))
    joined = join_samples(
        {names[path]: sample for path, sample in samples.items()},
        {names[path]: genes[path] for path in samples},
    )
    if SHARED_GENES_KEY in joined.var:
        n_partial = (~joined.var[SHARED_GENES_KEY]).sum()
        say(f"{n_partial:,} genes were not measured in some samples. They are kept, but not used")
    if any(sample.obsm or sample.raw is not None for sample in samples.values()):
        say("Only the counts, obs and var of the samples are joined")
    return joined


def _sample_labels(
    samples: dict[Path, Data], names: dict[Path, str], sources: dict[Path, MatrixFile]
) -> pd.Categorical:
    """Name each cell's sample: its file, or the library within that."""
    labels = []
    for path, cells in samples.items():
        source = sources.get(path, MatrixFile(path))
        is_from_pipeline = source.barcodes is not None or path.suffix.lower() == ".h5"
        libraries = None
        if is_from_pipeline and SAMPLE_KEY not in cells.obs:
            libraries = library_names(source, cells.obs_names)
        if libraries is None:
            libraries = pd.Categorical.from_codes([0] * cells.n_obs, [names[path]])
        elif len(samples) > 1:
            libraries = libraries.rename_categories(f"{names[path]}_" + libraries.categories)
        labels.append(libraries)
    return pd.api.types.union_categoricals(labels)
