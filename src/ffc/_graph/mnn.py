"""Mutual nearest neighbours (Haghverdi et al. 2018), with no order of the samples.

Two cells of different samples that are among each other's nearest are taken for one type, and their
difference for a batch effect. A query and its reference are two samples, of which one stands still.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array
from .._runtime.threads import Work
from .labels import evenly_spaced, split_by_group
from .search import Index
from .weights import rows_to_one

MNN_NEIGHBORS = 20
# A batch effect is smooth, so the moves are found on about this many cells,
_FITTED_CELLS = 10_000
# and on at least this many of each sample.
_LEAST_FITTED = 50
# Whole samples are shifted this often, before any cell moves by itself.
SHIFTS = 3
# Moves are smoothed for so many steps, among so many neighbours in the cell's own sample.
_SMOOTHING_STEPS = 6
_OWN_NEIGHBORS = 10
# The sample's mean move counts for this many pairs, so a type without partners moves with the rest.
_SHRINKAGE = 0.5
# A cell has settled once a round adds less than this to the mixing around it.
_LEAST_GAIN = 0.01


class Correction(NamedTuple):
    """The moved cells."""

    points: Array
    n_pairs: int  # In the last round.


def correct(
    points: Array,
    samples: Array,
    *,
    n_rounds: int,
    n_more: int = 0,
    n_shifts: int = SHIFTS,
    k: int = MNN_NEIGHBORS,
    has_reference: bool = False,
    may_pair: Array | None = None,
    work: Work,
) -> Correction:
    """Shift two or more samples onto each other, and then move each cell in `n_rounds` rounds.

    Up to `n_more` rounds follow, in which a pair pulls only while the samples still gain in mixing
    around both of its cells. So a type that lay far apart comes all the way. One that a single
    sample has stays, since its partners have settled among their own type.

    If there is a reference, it is sample 0 and stands still. Cells outside the mask `may_pair` only
    move as those around them do.
    """
    cells_of = split_by_group(samples)
    fitted = fitted_cells(samples)
    start = points[fitted]
    sample_of = samples[fitted]
    rows_of = split_by_group(sample_of)
    is_paired = np.ones(len(fitted), bool) if may_pair is None else may_pair[fitted]
    moving = range(int(has_reference), len(cells_of))
    walks = {sample: _own_walk(start[rows_of[sample]], work) for sample in moving if n_rounds}

    moved = start.copy()
    mixing = np.full(len(fitted), -np.inf)
    is_unsettled = np.ones(len(fitted), bool)
    n_steps = n_shifts + n_rounds + n_more
    for step in range(n_steps):
        work.report("correcting the batch effect", step / n_steps)
        index = Index(moved, work)
        if n_more and step >= n_shifts + n_rounds - 1:
            mixing_before = mixing
            mixing = _mixing_around(index, sample_of, walks)
            is_unsettled &= mixing > mixing_before + _LEAST_GAIN

        # Pairing each two samples apart would force cells together where one of them lacks a type.
        pairs = _between(index.mutual_pairs(sample_of, k), is_paired)
        n_partners = np.asarray(pairs.sum(axis=1))
        pulling = _between(pairs, is_unsettled)
        n_pulling = np.asarray(pulling.sum(axis=1))
        if not n_pulling.any():
            break

        # Partners meet halfway, unless one of them stands still.
        differences = (pulling @ moved - n_pulling * moved) / (1 if has_reference else 2)
        for sample in moving:
            rows = rows_of[sample]
            walk = walks[sample] if step >= n_shifts else None
            moved[rows] += _moves(differences[rows], n_partners[rows], walk)

    corrected = points.copy()

    def move_all_cells(sample: int) -> None:
        rows, cells = rows_of[sample], cells_of[sample]
        moves = moved[rows] - start[rows]
        if not n_rounds:
            moves = moves[:1]
        elif len(rows) < len(cells):
            near = Index(start[rows], work).nearest(points[cells], _OWN_NEIGHBORS)
            moves = rows_to_one(near.matrix(np.ones_like(near.distances), len(rows))) @ moves
        corrected[cells] += moves

    work.map(move_all_cells, moving)
    return Correction(corrected, n_pairs=int(n_partners.sum()) // 2)


def fitted_cells(samples: Array) -> Array:
    """Choose the cells that stand for all, evenly from each sample."""
    quota = _quota(np.bincount(samples))
    return np.concatenate([evenly_spaced(cells, quota) for cells in split_by_group(samples)])


def _between(pairs: sp.csr_matrix, is_kept: Array) -> sp.csr_matrix:
    """Keep the pairs of which both cells are in a mask."""
    pairs = pairs.copy()
    pairs.data *= is_kept[pairs.indices] & np.repeat(is_kept, np.diff(pairs.indptr))
    return pairs


def _mixing_around(index: Index, samples: Array, walks: dict[int, sp.csr_matrix]) -> Array:
    """Give the share of neighbours from other samples around each cell, over that among all."""
    near = index.nearest_others(MNN_NEIGHBORS).indices
    mixing = (samples[near] != samples[:, None]).mean(axis=1)
    for sample, walk in walks.items():
        is_own = samples == sample
        mixing[is_own] = _smoothed(walk, mixing[is_own]) / (1 - is_own.mean())
    return mixing


def _own_walk(points: Array, work: Work) -> sp.csr_matrix:
    """Make the matrix that gives each cell the mean of itself and its neighbours."""
    near = Index(points, work).nearest(points, _OWN_NEIGHBORS + 1)
    graph = near.matrix(np.ones(near.indices.shape, np.float32), len(points))
    return rows_to_one(graph.maximum(graph.T))


def _smoothed(walk: sp.csr_matrix, values: Array) -> Array:
    """Keep what neighbours share, and cancel the rest."""
    for _ in range(_SMOOTHING_STEPS):
        values = walk @ values
    return values


def _quota(sizes: Array) -> int:
    """Share the fitted cells evenly. What a small sample leaves of its share goes to the others."""
    left = _FITTED_CELLS
    for n_done, size in enumerate(np.sort(sizes)):
        share = left // (len(sizes) - n_done)
        if size > share:
            return max(share, _LEAST_FITTED)
        left -= size
    return int(sizes.max())


def _moves(differences: Array, n_partners: Array, walk: sp.csr_matrix | None) -> Array:
    """Average the summed differences to partners: over the whole sample, or around each cell."""
    mean_move = differences.sum(axis=0) / max(n_partners.sum(), 1)
    if walk is None:
        return mean_move
    around = _smoothed(walk, differences) + _SHRINKAGE * mean_move
    return around / (_smoothed(walk, n_partners) + _SHRINKAGE)
