"""PEP, entropy and means from any posterior, and the discriminant that sharpens one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from .._graph.labels import NO_LABEL, evenly_spaced, one_hot
from .._runtime.kernel import Array, kernel
from .._runtime.rows import stack_rows
from .._runtime.threads import Work

# The PEP below which the paper calls a label confident.
CONFIDENT = 0.1

# The covariance comes from this many cells.
_FITTED_CELLS = 30_000
# In an embedding, this share of the mean variance is added to it.
RIDGE = 0.01


class Confidence(NamedTuple):
    """What trials say of each cell. A cell of which they say nothing has an empty row, and NaN."""

    posterior: sp.csr_matrix
    pep: Array
    entropy: Array
    # These two are absent if the posterior does not come from trials.
    visits: Array | None = None
    n_trials: int | None = None

    @classmethod
    def stacked(cls, blocks: Sequence[Confidence], work: Work) -> Self:
        """Join the summaries of some blocks of cells."""
        return cls(
            posterior=stack_rows([block.posterior for block in blocks], work),
            pep=np.concatenate([block.pep for block in blocks]),
            entropy=np.concatenate([block.entropy for block in blocks]),
        )


def summarize(weights: sp.csr_matrix, labels: Array) -> Confidence:
    """Scale rows of `weights` to sum to 1, and derive PEP and entropy. `NO_LABEL` has no PEP."""
    weights.sort_indices()
    shares = weights.data.astype(np.float32)
    pep = np.full(weights.shape[0], np.nan)
    entropy = np.full(weights.shape[0], np.nan)
    _summarize(
        weights.indptr.astype(np.int64),
        weights.indices.astype(np.int32, copy=False),
        labels.astype(np.int32),
        shares,
        pep,
        entropy,
    )
    posterior = sp.csr_matrix((shares, weights.indices, weights.indptr), shape=weights.shape)
    return Confidence(posterior, pep, entropy)


def cluster_means(posterior: sp.csr_matrix, labels: Array, n_labels: int) -> sp.csr_matrix:
    """Average the posterior over each label's cells, leaving out those that have none."""
    has_posterior = np.diff(posterior.indptr) > 0
    membership = one_hot(np.where(has_posterior, labels, NO_LABEL), n_labels).T.astype(np.float64)
    sizes = np.maximum(membership.getnnz(axis=1), 1)
    return sp.csr_matrix(sp.diags(1 / sizes) @ membership @ posterior)


def candidate_sets(
    posterior: sp.csr_matrix, labels: Array, pep: float
) -> tuple[list[tuple[int, ...]], Array]:
    """Give each cell its label, and the likeliest others until under `pep` is left.

    Return the distinct sets in order, and each cell's. A cell without a posterior has `NO_LABEL`.
    """
    n_cells, n_labels = posterior.shape
    confidence = summarize(posterior, labels)
    has_posterior = np.isfinite(confidence.entropy)

    # List the other labels of each cell, the likeliest first.
    entries = confidence.posterior.tocoo()
    rivals = np.flatnonzero(entries.col != labels[entries.row])
    rivals = rivals[np.lexsort((-entries.data[rivals], entries.row[rivals]))]
    next_rival = np.searchsorted(entries.row[rivals], np.arange(n_cells), "left")
    rivals_end = np.searchsorted(entries.row[rivals], np.arange(n_cells), "right")

    # Each cell starts with its label alone, or with the empty set 0.
    sets: list[tuple[int, ...]] = [(), *((label,) for label in range(n_labels))]
    set_of_cell = labels.astype(np.int64) + 1
    uncovered = np.where(labels >= 0, confidence.pep, 1.0)

    # In each round, the cells that are still unsure add one more label.
    cells = np.flatnonzero(has_posterior)
    while True:
        cells = cells[(uncovered[cells] >= pep) & (next_rival[cells] < rivals_end[cells])]
        if not len(cells):
            break
        added = rivals[next_rival[cells]]
        pairs, pair_of_cell = np.unique(
            set_of_cell[cells] * n_labels + entries.col[added], return_inverse=True
        )
        set_of_cell[cells] = len(sets) + pair_of_cell
        for pair in pairs.tolist():
            old_set, label = divmod(pair, n_labels)
            sets.append((*sets[old_set], label))
        uncovered[cells] -= entries.data[added]
        next_rival[cells] += 1

    used = sorted(np.unique(set_of_cell[has_posterior]).tolist(), key=lambda number: sets[number])
    new_number = np.full(len(sets), NO_LABEL)
    new_number[used] = np.arange(len(used))
    codes = np.where(has_posterior, new_number[set_of_cell], NO_LABEL)
    return [sets[number] for number in used], codes


@kernel
def _summarize(
    indptr: Array, indices: Array, labels: Array, shares: Array, pep: Array, entropy: Array
) -> None:
    """Normalise each row that is not empty, and fill its PEP and entropy."""
    for cell, label in enumerate(labels):
        total = 0.0
        for entry in range(indptr[cell], indptr[cell + 1]):
            total += shares[entry]
        if not total > 0:
            continue

        own_share = 0.0
        nats = 0.0
        for entry in range(indptr[cell], indptr[cell + 1]):
            shares[entry] /= np.float32(total)
            own_share += shares[entry] * (indices[entry] == label)
            nats -= shares[entry] * np.log(max(shares[entry], np.float32(1e-30)))
        entropy[cell] = nats
        if label >= 0:
            pep[cell] = 1 - own_share


class Discriminant(NamedTuple):
    """Each label's log odds, as if all labels were equally common."""

    slopes: Array  # Dimensions x labels
    offsets: Array

    @classmethod
    def fit(cls, points: Array, membership: Any, ridge: float = RIDGE) -> Self:
        """Fit it to cells x labels of shares, dense or sparse. A cell without any has no part."""
        sizes = np.asarray(membership.sum(axis=0)).reshape(-1, 1)
        centres = (membership.T @ points).astype(np.float64) / np.maximum(sizes, 1e-30)
        rows = evenly_spaced(np.flatnonzero(membership.sum(axis=1)), _FITTED_CELLS)
        origin = points[rows].mean(axis=0, dtype=np.float64)
        centres = np.where(sizes > 0, centres - origin, 0)

        residuals = (points[rows] - origin - membership[rows] @ centres).astype(points.dtype)
        unit = float(np.abs(residuals).max()) or 1.0  # So that squares stay in range.
        residuals /= unit
        covariance = (residuals.T @ residuals).astype(np.float64) / len(rows)
        covariance[np.diag_indices_from(covariance)] += ridge * covariance.diagonal().mean() or 1.0

        slopes, offsets = cls.between(centres / unit, covariance)
        return cls(slopes / unit, offsets - origin @ slopes / unit)

    @classmethod
    def between(cls, centres: Array, covariance: Array) -> Self:
        """Make it for Gaussians with these centres and one covariance."""
        factor = cho_factor(covariance, check_finite=False)
        slopes = cho_solve(factor, centres.T, check_finite=False)
        return cls(slopes, offsets=-np.sum(centres.T * slopes, axis=0) / 2)

    def __call__(self, points: Any) -> Array:
        """Return cells x labels."""
        return points @ self.slopes + self.offsets
