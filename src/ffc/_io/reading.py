"""Read all that some paths hold as one object. `ffc.read` and the commands both come here."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._containers.handle import Data, Handle, is_mudata
from .._containers.inputs.genes import FoundGenes, find_genes
from .._containers.inputs.sources import GeneArguments
from .._containers.keys import SAMPLE_KEY, SHARED_GENES_KEY
from .._core.runtime.work import Work
from .cells import join_genomes
from .containers import is_table, read_container, refuse_other_formats
from .droplets import cells_to_keep
from .finding import MatrixFile, find_matrices
from .h5 import holds_counts, read_h5
from .joining import join_samples
from .loom import is_loom, read_loom
from .market import read_market
from .sample_names import library_names, sample_names
from .sheet import add_sheet, read_sheet
from .tables import Form, read_table
from .views import one_view_by_content

# Before version 3, Cell Ranger gave each genome a folder in one of this name.
_GENOME_FOLDERS = re.compile(r"gene_bc_matrices")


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
        warnings.warn(f"No cells were found for the sheet's samples {unused}.", stacklevel=1)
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
    needs = "Only those can be joined, or filtered by --min-genes."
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
