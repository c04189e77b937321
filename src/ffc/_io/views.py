"""Tell samples from views of one sample, such as its raw and its filtered counts.

The contents decide. The layout does so only where they cannot, or where it spares reading a file.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._containers.inputs.genes import FoundGenes
from .._containers.inputs.matching import match_genes
from .._containers.keys import SAMPLE_KEY
from .._core.graph.labels import evenly_spaced
from .._core.graph.search import unit_rows
from .._core.runtime.compiling import Array
from .._core.runtime.work import Work
from .droplets import count_genes, least_genes_of_a_cell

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
        warnings.warn(
            f"{root} holds other counts of the same cells, which were not read: "
            f"{', '.join(others)}. To read one, name it.",
            stacklevel=1,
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
    def of(cls, cells: AnnData, found: FoundGenes) -> "_Droplets":
        n_genes = count_genes(found, Work())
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
        warnings.warn(f"{path} was left out: it holds the same cells as {same}.", stacklevel=1)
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
