"""Find the files that hold the same cells, by their counts, so that no cell is read twice."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import takewhile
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
from .inventory import File, set_aside
from .layouts import filtering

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
# Two cells of this many genes do not have the same counts by chance.
_TELLING_GENES = 10


class _Droplets(NamedTuple):
    """The droplets of one matrix that hold a cell."""

    found: FoundGenes
    rows: pd.Series  # By barcode
    n_genes: Array  # Of all rows
    totals: Array  # Likewise
    checksums: Array  # Of each cell's counts, whatever its barcode

    @classmethod
    def of(cls, cells: AnnData, found: FoundGenes, weights: pd.Series) -> _Droplets:
        n_genes = count_genes(found.genes.matrix, Work())
        rows = np.flatnonzero(n_genes >= max(least_genes_of_a_cell(n_genes), 1))
        names = cells.obs_names[rows].to_series()
        if SAMPLE_KEY in cells.obs:  # Joining put it after the names that clashed.
            samples = cells.obs[SAMPLE_KEY].iloc[rows]
            names[:] = [n.removesuffix(f"_{s}") for n, s in zip(names, samples, strict=True)]

        # Tools add prefixes and suffixes of their own to a barcode.
        barcodes = names.str.extract(_BARCODE, expand=False).fillna(_without_affixes(names))
        by_barcode = pd.Series(rows, index=barcodes.to_numpy(object))
        by_barcode = by_barcode[~by_barcode.index.duplicated()]

        counts = found.source.matrix.storage.stored
        own = weights.reindex(found.source.features.names.symbols, fill_value=0).to_numpy()
        sums = np.asarray(counts @ np.column_stack([np.ones(len(own)), own]))
        n_weighed = (counts != 0) @ (own > 0).astype(np.int32)
        checksums = sums[rows[n_weighed[rows] >= _TELLING_GENES], 1]
        return cls(found, by_barcode, n_genes, sums[:, 0], np.unique(checksums))


def _without_affixes(names: pd.Series) -> pd.Series:
    """Drop the words that all names start or end with."""
    if names.empty:
        return names
    start = _shared_words(names.min(), names.max())
    backwards = names.str[::-1]
    end = _shared_words(backwards.min(), backwards.max())
    return names.str[len(start) : -len(end) or None]


def _shared_words(first: str, last: str) -> str:
    shared = takewhile(lambda pair: pair[0] == pair[1], zip(first, last, strict=False))
    return re.sub(r"[^\W_]*$", "", "".join(letter for letter, _ in shared))


def _gene_weights(genes: Iterable[FoundGenes]) -> pd.Series:
    """Draw a whole number for each gene that all files have. Sums of counts by those are exact."""
    shared = sorted(set.intersection(*(set(own.source.features.names.symbols) for own in genes)))
    return pd.Series(np.random.default_rng(0).integers(2**32, size=len(shared)), shared, float)


def one_view_by_content(
    samples: Mapping[File, AnnData], genes: Mapping[File, FoundGenes], *, may_choose: bool
) -> None:
    """Set aside all but one of the files that hold the same cells, or else refuse them."""
    weights = _gene_weights(genes.values())
    cells = {file: _Droplets.of(sample, genes[file], weights) for file, sample in samples.items()}

    # The smaller goes first: filtered cells before all droplets, and donors before their pool.
    kept: list[File] = []
    for file in sorted(samples, key=lambda file: samples[file].n_obs):
        n_same = {
            other: _count_same(cells[other], cells[file], (other.path, file.path), may_choose)
            for other in kept
        }
        same = [other for other, count in n_same.items() if count]
        if not same:
            kept.append(file)
            continue

        names = first_few(str(other.path) for other in same)
        if not may_choose:
            raise ValueError(f"{file.path} holds the same cells as {names}. List one side only.")
        is_raw = filtering(file.path.as_posix()) in ("raw", "unfiltered")
        if 2 * sum(n_same.values()) < len(cells[file].rows) and not is_raw:
            raise ValueError(
                f"{file.path} holds the same cells as {names}, and many more. Name one side."
            )

        # CellBender calls more cells here and fewer there, but always removes counts.
        is_rival = (
            len(same) == 1 and not is_raw and samples[file].n_obs < 2 * samples[same[0]].n_obs
        )
        if is_rival and _is_deeper(cells[file], cells[same[0]]):
            kept[kept.index(same[0])] = file
            file, names = same[0], str(file.path)
        set_aside([file], "It holds the same cells as a file that is read.")
        warn(f"{file.path} was left out: it holds the same cells as {names}.")


def _is_deeper(first: _Droplets, second: _Droplets) -> bool:
    shared = first.rows.index.intersection(second.rows.index)
    ours, theirs = (side.totals[side.rows[shared].to_numpy()].sum() for side in (first, second))
    return bool(ours > theirs)


def _count_same(
    first: _Droplets, second: _Droplets, paths: tuple[Path, Path], may_guess: bool
) -> int:
    """Count the cells that both hold. Barcodes alone do not tell: plates and slides share them."""
    least = max(_LEAST_CELLS, _LEAST_SHARED * min(len(first.checksums), len(second.checksums)))
    n_equal = len(np.intersect1d(first.checksums, second.checksums, assume_unique=True))
    if n_equal >= least:
        return n_equal

    shared = first.rows.index.intersection(second.rows.index)
    if len(shared) < max(_LEAST_CELLS, _LEAST_SHARED * min(len(first.rows), len(second.rows))):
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
    if may_guess and correlation > _RELATED_DEPTHS and len(compared) > 3 * _LEAST_CELLS:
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
