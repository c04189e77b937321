"""Read the files that were chosen, and make samples of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.genes import FoundGenes, GeneArguments, find_genes
from .._data.handle import Data, Handle, is_mudata
from .._data.keys import SAMPLE_KEY, SHARED_GENES_KEY
from .._data.names import make_unique
from .._runtime.messages import argument, first_few
from .._runtime.threads import Work
from .cells import cells_to_keep, join_genomes
from .grid import Form
from .inventory import File, in_use
from .join import join_samples
from .layouts import warn_of_mixed_kinds
from .market import Counts, read_barcodes, read_genes, read_matrix, turned
from .pipelines import added_parts, pipeline_of
from .sheets import sample_names
from .stores import is_table, read_store, refuse_other_formats, suffix_of
from .tables import read_table
from .twins import one_view_by_content

# Before version 3, Cell Ranger gave each genome a folder in one of this name.
_GENOME_FOLDERS = re.compile(r"gene_bc_matrices")


def read_files(
    files: Sequence[File],
    form: Form,
    arguments: GeneArguments,
    min_genes: int | None,
    say: Callable[[str], object],
) -> tuple[Data, pd.Categorical]:
    """Read the files that are in use as one object, and name each cell's sample."""
    is_by_sheet = bool(files[0].sample)
    samples = {file: _read_file(file, form, arguments, say) for file in in_use(files)}
    for file, cells in samples.items():
        file.n_cells = cells.n_obs
    if len(samples) > 1:
        if any(is_mudata(sample) for sample in samples.values()):
            raise ValueError("An h5mu cannot be joined with other inputs.")
        samples = _with_genomes_joined(samples)

    # A single sample needs no counts, unless it is filtered.
    genes = {}
    if len(samples) > 1 or min_genes is not None:
        genes = {file: _genes_of(file.path, cells, arguments) for file, cells in samples.items()}
    if len(samples) > 1:
        one_view_by_content(samples, genes, may_choose=not is_by_sheet)
        samples = {file: samples[file] for file in in_use(samples)}
    if min_genes is not None:
        for file, cells in samples.items():
            samples[file] = _without_empty(file.path, cells, genes[file], min_genes, say)
            if samples[file] is not cells:
                genes[file] = _genes_of(file.path, samples[file], arguments)

    if is_by_sheet:
        _require_one_for_each_input(list(samples))
    else:
        for file, name in zip(samples, sample_names([f.path for f in samples]), strict=True):
            file.sample = name
    warn_of_mixed_kinds(list(samples))
    return _joined(samples, genes, say), _sample_labels(samples, is_by_sheet=is_by_sheet)


def _require_one_for_each_input(files: Sequence[File]) -> None:
    for file in files:
        names = [other.name for other in files if other.input == file.input]
        if len(names) > 1:
            raise ValueError(
                f"The path of {file.sample!r} holds several matrices: {first_few(names)}. Name one."
            )


def _read_file(
    file: File, form: Form, arguments: GeneArguments, say: Callable[[str], object]
) -> Data:
    path = file.path
    if file.barcodes is not None and file.genes is not None:
        pipeline = pipeline_of(path, file.barcodes)
        counts = Counts(_with_parts(file), read_barcodes(file.barcodes), read_genes(file.genes))
        paths = (path, file.barcodes, file.genes)
        cells = turned(pipeline.complete(path, counts), paths, cells_in_rows=pipeline.cells_in_rows)
    elif is_table(path):
        refuse_other_formats(path)
        cells, assumptions = read_table(path, form, arguments.values)
        say(assumptions)
        return cells
    else:
        cells = read_store(path, arguments)
    if not is_as_stored(file):
        say(f"{path}: {cells.n_obs:,} cells, {cells.n_vars:,} features")
    return cells


def _with_parts(file: File) -> Any:
    """Read a Matrix Market file. One that the user named stands alone, without its other parts."""
    values = read_matrix(file.path)
    for part in added_parts(file.path) if file.was_found else ():
        more = read_matrix(part)
        if more.shape != values.shape:
            raise ValueError(f"{part} has another shape than {file.path.name}, so one is damaged.")
        values = values + more
    return values


def is_as_stored(file: File) -> bool:
    """Test for an h5ad, an h5mu or a zarr store, to which reading adds nothing."""
    return file.format != "matrix" and not is_table(file.path) and suffix_of(file.path) != ".loom"


def _with_genomes_joined(samples: dict[File, AnnData]) -> dict[File, AnnData]:
    """Make one sample of the folders that each hold one genome of a run."""
    runs: dict[Path, list[File]] = {}
    for file, cells in samples.items():
        folder = file.path.absolute().parent
        is_prefixed = cells.n_vars and cells.var_names[:100].str.startswith(f"{folder.name}_").all()
        is_genome = is_prefixed or _GENOME_FOLDERS.search(folder.parent.name)
        runs.setdefault(folder.parent if is_genome else file.path, []).append(file)

    joined = {}
    for run, files in runs.items():
        genomes = [samples[file] for file in files]
        if len(files) > 1 and genomes[0].var_names.isin(genomes[1].var_names).mean() < 0.5:
            whole = replace(files[0], path=run / files[0].path.name)
            joined[whole] = join_genomes(genomes, run)
            for file in files:
                file.whole = whole
        else:
            joined.update(zip(files, genomes, strict=True))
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
    samples: dict[File, Data], genes: dict[File, FoundGenes], say: Callable[[str], object]
) -> Data:
    if len(samples) == 1:
        return next(iter(samples.values()))
    names = make_unique(np.array([file.sample for file in samples], object))
    joined = join_samples(
        dict(zip(names, samples.values(), strict=True)),
        {name: genes[file] for name, file in zip(names, samples, strict=True)},
    )
    if SHARED_GENES_KEY in joined.var:
        n_partial = (~joined.var[SHARED_GENES_KEY]).sum()
        say(f"{n_partial:,} genes were not measured in some samples. They are kept, but not used")
    if any(set(own.obsm) - set(joined.obsm) or own.raw is not None for own in samples.values()):
        say("Only the counts, obs, var and antibodies of the samples are joined")
    return joined


def _sample_labels(samples: dict[File, Data], *, is_by_sheet: bool) -> pd.Categorical:
    """Name each cell's sample: its file, or the library within that."""
    labels = []
    for file, cells in samples.items():
        libraries = None
        if not is_by_sheet and SAMPLE_KEY not in cells.obs:
            libraries = pipeline_of(file.path, file.barcodes).samples(file.path, cells.obs_names)
        if libraries is None or len(libraries.categories) < 2:
            libraries = pd.Categorical.from_codes([0] * cells.n_obs, [file.sample])
        elif len(samples) > 1:
            libraries = libraries.rename_categories(f"{file.sample}_" + libraries.categories)
        labels.append(libraries.rename_categories(libraries.categories.astype(object)))
    return pd.api.types.union_categoricals(labels)
