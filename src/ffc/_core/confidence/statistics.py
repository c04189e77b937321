"""PEP, entropy and means, from any posterior."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.labels import NO_LABEL, filled, one_hot
from ..runtime.compiling import Array, kernel

CONFIDENT = 0.1  # The PEP below which the paper calls a label confident.


class Confidence(NamedTuple):
    """What trials say of each cell. A cell of which they say nothing has an empty row, and NaN."""

    posterior: sp.csr_matrix
    pep: Array
    entropy: Array
    visits: Array | None = None  # These two are absent if the posterior does not come from trials.
    n_trials: int | None = None

    def widened(self, cells: Array, n: int, first: int = 0, n_labels: int | None = None) -> "Confidence":
        """Extend it from some cells, in rising order, to all `n`. Its labels become those from `first` on."""
        part = self.posterior
        indptr = np.append(0, np.cumsum(filled(np.diff(part.indptr), cells, n, 0)))
        posterior = sp.csr_matrix((part.data, part.indices + first, indptr), shape=(n, n_labels or part.shape[1]))
        pep, entropy = (filled(values, cells, n, np.nan) for values in (self.pep, self.entropy))
        visits = None if self.visits is None else filled(self.visits, cells, n, 0)
        return Confidence(posterior, pep, entropy, visits, self.n_trials)


def summarize(weights: sp.csr_matrix, labels: Array) -> Confidence:
    """Scale rows of `weights` to sum to 1, and derive PEP and entropy. A label of -1 has no PEP."""
    weights.sort_indices()
    share, (pep, entropy) = weights.data.astype(np.float32), np.full((2, weights.shape[0]), np.nan)
    _summarize(
        weights.indptr.astype(np.int64),
        weights.indices.astype(np.int32, copy=False),
        labels.astype(np.int32),
        share,
        pep,
        entropy,
    )
    return Confidence(sp.csr_matrix((share, weights.indices, weights.indptr), shape=weights.shape), pep, entropy)


def cluster_means(posterior: sp.csr_matrix, labels: Array, n_labels: int) -> sp.csr_matrix:
    """Average the posterior over each label's cells, leaving out those that have none."""
    member = one_hot(np.where(np.diff(posterior.indptr) > 0, labels, -1), n_labels).T.astype(np.float64)
    return sp.csr_matrix(sp.diags(1 / np.maximum(member.getnnz(axis=1), 1)) @ member @ posterior)


def candidate_sets(posterior: sp.csr_matrix, labels: Array, pep: float) -> tuple[list[tuple[int, ...]], Array]:
    """Give each cell its label, and the likeliest others until under `pep` is left.

    Return the distinct sets in order, and each cell's. A cell without a posterior has `NO_LABEL`.
    """
    found, n_labels = summarize(posterior, labels), posterior.shape[1]
    judged, entries = np.isfinite(found.entropy), found.posterior.tocoo()
    rivals = np.flatnonzero(entries.col != labels[entries.row])
    rivals = rivals[np.lexsort((-entries.data[rivals], entries.row[rivals]))]
    cursor, stop = (np.searchsorted(entries.row[rivals], np.arange(len(labels)), side) for side in ("left", "right"))
    sets: list[tuple[int, ...]] = [(), *((label,) for label in range(n_labels))]
    codes, left = labels.astype(np.int64) + 1, np.where(labels >= 0, found.pep, 1.0)
    cells = np.flatnonzero(judged)
    while len(cells := cells[(left[cells] >= pep) & (cursor[cells] < stop[cells])]):
        added = rivals[cursor[cells]]
        pairs, places = np.unique(codes[cells] * n_labels + entries.col[added], return_inverse=True)
        codes[cells] = len(sets) + places
        sets += [(*sets[pair // n_labels], pair % n_labels) for pair in pairs.tolist()]
        left[cells] -= entries.data[added]
        cursor[cells] += 1
    used = sorted(np.unique(codes[judged]).tolist(), key=sets.__getitem__)
    numbers = np.full(len(sets), NO_LABEL)
    numbers[used] = np.arange(len(used))
    return [sets[code] for code in used], np.where(judged, numbers[codes], NO_LABEL)


@kernel
def _summarize(indptr: Array, indices: Array, labels: Array, share: Array, pep: Array, entropy: Array) -> None:
    """See `summarize`."""
    for cell, label in enumerate(labels):
        total = own = nats = 0.0
        for entry in range(indptr[cell], indptr[cell + 1]):
            total += share[entry]
        if total > 0:
            for entry in range(indptr[cell], indptr[cell + 1]):
                share[entry] /= np.float32(total)
                own += share[entry] * (indices[entry] == label)
                nats -= share[entry] * np.log(max(share[entry], np.float32(1e-30)))
            pep[cell], entropy[cell] = 1 - own if label >= 0 else np.nan, nats
