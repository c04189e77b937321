"""Find the matrices that a path holds, and tell samples from views of one sample.

The contents decide. The layout does so only where they cannot, or where it spares reading a file.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import FoundGenes
from .._data.keys import SAMPLE_KEY
from .._data.names import match_genes
from .._genes.scale import count_genes
from .._graph.labels import evenly_spaced
from .._graph.search import unit_rows
from .._runtime.kernel import Array
from .._runtime.messages import first_few, warn
from .._runtime.threads import Work
from .cells import least_genes_of_a_cell
from .stores import holds_counts, is_table, is_zarr_store
from .tables import holds_expression

# The word in a file's name that gives its role. The rest of the name ties it to its matrix.
_MATRIX = re.compile(r"(count_matrix|matrix|counts?|dge)?\.mtx(\.gz)?$", re.IGNORECASE)
_LIST_ENDING = r"\.(tsv|txt|csv)(\.gz)?$"
_BARCODES = re.compile(
    r"(barcodes?|cell_metadata|cells|(?<=mat_)rows)(?!_x_)(?!s?\.prefix)", re.IGNORECASE
)
_GENES = re.compile(
    r"(all_genes|features?|(?<!_x_)genes|(?<=mat_)cols)(?!_bc_)(?!\.names)", re.IGNORECASE
)
_GENE_NAMES = re.compile(r"genes\.names", re.IGNORECASE)
_PREFIXES = re.compile(r"barcodes\.prefix", re.IGNORECASE)
# Of several matrices over the same lists, this one holds all the counts.
_MAIN_MATRIX = re.compile(r"(matrix|dge|cells_x_genes(\.total)?)\.mtx", re.IGNORECASE)
_CONTAINERS = (".h5ad", ".loom", ".zarr")
# Cell Ranger's folder of work in progress, such as SC_RNA_COUNTER_CS.
_SCRATCH = re.compile(r"[A-Z_]+_CS")
_DEPTH = 8

# Views whose features or barcodes are not those of the main one, the likeliest to be wanted first:
# Space Ranger's cells and bins, STARsolo's and kb's other counts, and Cell Ranger's of probes.
_OTHER_VIEWS = (
    r"segmented_outputs",
    r"(binned_outputs/)?square_008um",
    r"(binned_outputs/)?square_\d+um",
    r"GeneFull\w*/",
    r"(Velocyto/.*)?(?<![a-z])spliced\.mtx",
    r"(Velocyto/.*)?(unspliced|(?<!genes\.)ambiguous)\.mtx",
    r"(?<![^/])SJ/|UniqueAndMult|(sample_)?(raw|filtered)_(probe|tf)_bc_matrix",
)
# How the path of a main matrix goes on, from where those others branch off.
_MAIN_VIEW = r"(Gene|raw|filtered|sample|matrix)(?![A-Za-z0-9])"
_FILTERING = re.compile(r"[_.-]?(?<![a-z])(unfiltered|filtered|raw)(?![a-z])", re.IGNORECASE)
_ENDING = re.compile(r"(_h5)?\.h5$|/matrix\.mtx(\.gz)?$|\.gz$")
_BARCODE = r"([ACGT]{12,})"

# Matrices are compared if they share this many cells, and this part of the smaller one's.
_LEAST_CELLS = 10
_LEAST_SHARED = 0.1
_COMPARED_CELLS = 300
# They hold the same cells if this share of those is most like its namesake,
_SELF_MATCHED = 0.3
# which needs no test under this rank correlation of the cells' depths. Over the second, they may.
_UNRELATED_DEPTHS = 0.1
_RELATED_DEPTHS = 0.9


class MatrixFile(NamedTuple):
    """A file of cells. A Matrix Market file comes with its lists."""

    matrix: Path
    barcodes: Path | None = None
    genes: Path | None = None
    gene_names: Path | None = None
    prefixes: Path | None = None


def find_matrices(path: Path, say: Callable[[str], object]) -> list[MatrixFile]:
    """List what may be the samples. Some may yet turn out to hold the same cells."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    if _is_file(path):
        return [_with_lists(path)]

    # Beside a pipeline's matrices, an h5ad is more often a result than a sample. So is a table.
    files = list(_files_under(path, _DEPTH))
    matrices = [file for file in files if _MATRIX.search(file.name) or _is_h5_of_counts(file)]
    containers = [file for file in files if file.suffix.lower() in _CONTAINERS]
    sources = _of_matrices(one_view_by_layout(matrices, path, say))
    taken = {part for source in sources for part in source}
    # Further down lie a pipeline's own analyses, which are many.
    near = [file for file in files if file.parent == path or not (sources or containers)]
    tables = [file for file in near if is_table(file) and file not in taken]
    tables = list(filter(holds_expression, tables))

    if not sources:
        sources = [MatrixFile(file) for file in containers or tables]
    if not sources:
        raise ValueError(
            f"{path} holds no .mtx, .h5, .h5ad, .loom or table of counts, and is no zarr store."
        )
    unread = [file for file in (*containers, *tables) if MatrixFile(file) not in sources]
    if unread:
        names = first_few(file.relative_to(path).as_posix() for file in unread)
        warn(
            f"{path} also holds {names}, of another format. "
            "If that is a sample too, name it as a further input."
        )
    return sources


def _is_file(path: Path) -> bool:
    return not path.is_dir() or path.suffix.lower() == ".zarr" or is_zarr_store(path)


def _is_h5_of_counts(path: Path) -> bool:
    return path.suffix.lower() == ".h5" and holds_counts(path)


def _files_under(folder: Path, depth: int) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or not entry.exists():
            continue
        try:
            if _is_file(entry):
                yield entry
            elif depth and not _SCRATCH.fullmatch(entry.name) and not _leads_back(entry):
                yield from _files_under(entry, depth - 1)
        except PermissionError:
            warn(f"{entry} may not be read, so it was passed over.")


def _leads_back(folder: Path) -> bool:
    return folder.is_symlink() and folder.parent.resolve().is_relative_to(folder.resolve())


def _of_matrices(matrices: list[Path]) -> list[MatrixFile]:
    """Give each its lists, and keep the whole of those that are parts of one count."""
    groups: dict[tuple[Path, str], list[MatrixFile]] = {}
    for matrix in matrices:
        try:
            source = _with_lists(matrix)
        except ValueError as error:
            is_below_another = any(other.parent in matrix.parent.parents for other in matrices)
            if not is_below_another:
                raise
            warn(f"{error} It was passed over.")
            continue
        # kb writes cells_x_genes.mature.mtx, cells_x_genes.nascent.mtx and so on.
        kind = "kb" if matrix.name.startswith("cells_x_") else matrix.name
        groups.setdefault((source.barcodes or matrix, kind), []).append(source)

    kept = []
    for (barcodes, _), group in groups.items():
        main = [source for source in group if _MAIN_MATRIX.search(source.matrix.name)]
        if len(group) > 1 and len(main) != 1:
            names = [source.matrix.name for source in group]
            raise ValueError(f"{barcodes} serves several matrices, {names}. Name one of them.")
        kept.append(group[0] if len(group) == 1 else main[0])
    return kept


def _with_lists(matrix: Path) -> MatrixFile:
    if not _MATRIX.search(matrix.name):
        return MatrixFile(matrix)
    barcodes = _list_beside(matrix, _BARCODES)
    genes = _list_beside(matrix, _GENES)
    if barcodes is None or genes is None:
        wanted = (
            "barcodes, such as barcodes.tsv" if barcodes is None else "genes, such as features.tsv"
        )
        raise ValueError(f"{matrix} has no list of its own {wanted}, beside it.")
    names, prefixes = (_list_beside(matrix, role) for role in (_GENE_NAMES, _PREFIXES))
    return MatrixFile(matrix, barcodes, genes, names, prefixes)


def _list_beside(matrix: Path, role: re.Pattern[str]) -> Path | None:
    """Find the list whose name is otherwise the matrix's, or else the only one in the folder."""
    by_stem: dict[str, Path] = {}
    for path in sorted(matrix.parent.iterdir()):
        name, n_endings = re.subn(_LIST_ENDING, "", path.name, flags=re.IGNORECASE)
        words = list(role.finditer(name))
        if n_endings and words and not name.startswith("."):
            last = words[-1]
            by_stem.setdefault(_stem(name[: last.start()] + name[last.end() :]), path)

    name = re.sub(r"\.mtx(\.gz)?$", "", matrix.name, flags=re.IGNORECASE)
    for stem in (_MATRIX.sub("", matrix.name), re.sub("(?i)matrix", "", name), name):
        if _stem(stem) in by_stem:
            return by_stem[_stem(stem)]
    return next(iter(by_stem.values())) if len(by_stem) == 1 else None


def _stem(name: str) -> str:
    return re.sub(r"[_.-]+", "_", name).strip("_").lower()


def one_view_by_layout(
    matrices: list[Path], root: Path, say: Callable[[str], object]
) -> list[Path]:
    """Drop the matrices whose paths show them to be further views."""
    names = {matrix: matrix.relative_to(root).as_posix() for matrix in matrices}

    best = _best_of_twins(names)
    twins = [name for matrix, name in names.items() if matrix not in best]
    if twins:
        say(f"{root}: not read, as raw counts or another format of the same: {', '.join(twins)}")
    locations = {matrix: _locate(names[matrix]) for matrix in best}

    kept: list[Path] = []
    for matrix in sorted(best, key=lambda matrix: locations[matrix].rank):
        rank, run = locations[matrix]
        if rank < 0 or not any(_is_of_run(locations[other], run) for other in kept):
            kept.append(matrix)

    others = [names[matrix] for matrix in best if matrix not in kept]
    if others:
        warn(
            f"{root} holds other counts of the same cells, which were not read: "
            f"{', '.join(others)}. To read one, name it."
        )
    return sorted(kept)


def _best_of_twins(names: dict[Path, str]) -> list[Path]:
    """Of matrices that differ only in being filtered, or in their format, keep the filtered h5."""
    twins: dict[str, list[Path]] = {}
    for matrix, name in names.items():
        twins.setdefault(_FILTERING.sub("", _ENDING.sub("", name)), []).append(matrix)

    def preference(matrix: Path) -> tuple[int, bool]:
        rank = ("filtered", "", "unfiltered", "raw").index(_filtering(names[matrix]))
        return rank, matrix.suffix != ".h5"

    best = []
    for group in twins.values():
        # With no filtered twin, "raw" may be part of a sample's name.
        is_unclear = {_filtering(names[matrix]) for matrix in group} == {"", "raw"}
        best += group if is_unclear else [min(group, key=preference)]
    return best


def _filtering(name: str) -> str:
    return ["", *_FILTERING.findall(name)][-1].lower()


class _Location(NamedTuple):
    """Where a matrix lies in a pipeline's layout."""

    rank: int  # Among the other views, or -1 for a main one.
    run: str  # The start of its path, which all views of one run share. For a main one, all of it.


def _locate(name: str) -> _Location:
    for rank, pattern in enumerate(_OTHER_VIEWS):
        if match := re.search(pattern, name):
            return _Location(rank, name[: match.start()])
    return _Location(-1, name)


def _is_of_run(location: _Location, run: str) -> bool:
    if location.rank >= 0:
        return location.run == run
    # STARsolo puts its multimappers beside the raw matrix alone.
    return bool(re.match(re.escape(run.removesuffix("raw/")) + _MAIN_VIEW, location.run))


class _Droplets(NamedTuple):
    """The droplets of one matrix that hold a cell."""

    found: FoundGenes
    rows: pd.Series  # By barcode
    n_genes: Array  # Of all rows

    @classmethod
    def of(cls, cells: AnnData, found: FoundGenes) -> _Droplets:
        n_genes = count_genes(found.genes.matrix, Work())
        rows = np.flatnonzero(n_genes >= max(least_genes_of_a_cell(n_genes), 1))
        names = cells.obs_names[rows].to_series()
        if SAMPLE_KEY in cells.obs:  # Joining put it after the names that clashed.
            samples = cells.obs[SAMPLE_KEY].iloc[rows]
            names[:] = [n.removesuffix(f"_{s}") for n, s in zip(names, samples, strict=True)]

        # Tools add prefixes and suffixes of their own to a barcode.
        barcodes = names.str.extract(_BARCODE, expand=False).fillna(names)
        by_barcode = pd.Series(rows, index=barcodes.to_numpy(object))
        return cls(found, by_barcode[~by_barcode.index.duplicated()], n_genes)


def one_view_by_content(
    samples: Mapping[Path, AnnData], genes: Mapping[Path, FoundGenes]
) -> list[Path]:
    """Keep one of the matrices that hold the same cells, and name the others."""
    cells = {path: _Droplets.of(sample, genes[path]) for path, sample in samples.items()}

    # The smaller goes first: filtered cells before all droplets, and donors before their pool.
    def preference(path: Path) -> tuple[int, int]:
        return samples[path].n_obs, -cells[path].n_genes.sum()

    kept: list[Path] = []
    for path in sorted(samples, key=preference):
        n_same = {other: _count_same(cells[other], cells[path], other, path) for other in kept}
        same = ", ".join(str(other) for other, count in n_same.items() if count)
        if not same:
            kept.append(path)
            continue
        is_raw = _filtering(path.as_posix()) in ("raw", "unfiltered")
        if 2 * sum(n_same.values()) < len(cells[path].rows) and not is_raw:
            raise ValueError(
                f"{path} holds the same cells as {same}, and many more. Name one side."
            )
        warn(f"{path} was left out: it holds the same cells as {same}.")
    return [path for path in samples if path in kept]


def _count_same(first: _Droplets, second: _Droplets, *paths: Path) -> int:
    """Count the shared barcodes if they are the same cells. Plates and slides share them too."""
    shared = first.rows.index.intersection(second.rows.index)
    n_smaller = min(len(first.rows), len(second.rows))
    if len(shared) < max(_LEAST_CELLS, _LEAST_SHARED * n_smaller):
        return 0
    compared = evenly_spaced(shared.to_numpy(), _COMPARED_CELLS)
    rows = [side.rows[compared].to_numpy() for side in (first, second)]

    depths = pd.DataFrame({0: first.n_genes[rows[0]], 1: second.n_genes[rows[1]]})
    correlation = depths.corr("spearman").iloc[0, 1]
    if correlation < _UNRELATED_DEPTHS:
        return 0

    match = match_genes(first.found.features.names, second.found.features.names)
    ours = _profiles(first.found, rows[0], np.flatnonzero(match.present))
    theirs = _profiles(second.found, rows[1], match.columns[match.present])
    nearest = (ours @ theirs.T).argmax(axis=1)
    n_self_matched = np.count_nonzero(nearest == np.arange(len(compared)))
    if n_self_matched >= max(_SELF_MATCHED * len(compared), _LEAST_CELLS):
        return len(shared)
    if correlation > _RELATED_DEPTHS and len(compared) > 3 * _LEAST_CELLS:
        raise ValueError(
            f"{paths[0]} and {paths[1]} share {len(shared):,} barcodes, whose depths agree. They "
            "seem to count different things in the same cells, so name one of them."
        )
    return 0


def _profiles(found: FoundGenes, rows: Array, genes: Array) -> Array:
    """Read some cells as unit vectors from their mean, less the genes' own levels."""
    if not len(genes):
        return np.zeros((len(rows), 1))
    stored = found.source.matrix.storage.stored
    values = np.sqrt(abs(sp.csr_matrix(stored[rows])[:, found.columns[genes]].toarray()))
    values = unit_rows(values.astype(np.float32))
    return unit_rows(values - values.mean(axis=0))
