"""PEP, entropy and means, from any posterior."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import entr

from ..graph.labels import one_hot
from ..runtime.compiling import Array

CONFIDENT = 0.1  # The PEP below which the paper calls a label confident.


class Confidence(NamedTuple):
    """What trials say of each cell. A cell of which they say nothing has an empty row, and NaN."""

    posterior: sp.csr_matrix
    pep: Array
    entropy: Array
    visits: Array | None = None  # These two are absent if the posterior does not come from trials.
    n_trials: int | None = None


def summarize(weights: sp.csr_matrix, labels: Array) -> Confidence:
    """Scale rows of `weights` to sum to 1, and derive PEP and entropy. A label of -1 has no PEP."""
    weights.sort_indices()
    n, lengths = weights.shape[0], np.diff(weights.indptr)
    filled = lengths > 0

    def row_sums(values: Array) -> Array:
        sums = np.full(n, np.nan)
        sums[filled] = np.add.reduceat(values, weights.indptr[:-1][filled], dtype=np.float64)
        return sums

    share = weights.data.astype(np.float32)
    share /= np.repeat(row_sums(share).astype(np.float32), lengths)
    own = weights.indices == np.repeat(labels, lengths)
    pep = np.where(labels >= 0, 1 - row_sums(share * own), np.nan)
    posterior = sp.csr_matrix((share, weights.indices, weights.indptr), shape=weights.shape)
    return Confidence(posterior, pep, np.abs(row_sums(entr(share))))


def cluster_means(posterior: sp.csr_matrix, labels: Array, n_labels: int) -> sp.csr_matrix:
    """Average the posterior over each label's cells, leaving out those that have none."""
    member = one_hot(np.where(np.diff(posterior.indptr) > 0, labels, -1), n_labels).T.astype(np.float64)
    return sp.csr_matrix(sp.diags(1 / np.maximum(member.getnnz(axis=1), 1)) @ member @ posterior)
