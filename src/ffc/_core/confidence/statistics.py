"""PEP, entropy and means, from any posterior."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.labels import one_hot
from ..runtime.compiling import Array, kernel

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
