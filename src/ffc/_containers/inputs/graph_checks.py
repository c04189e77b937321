"""Notice a graph that no longer fits its cells."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..handle import Handle
from .graph import FoundGraph, neighbors_call, scalar

_MANY_SHORT = 0.05  # Share of cells with too few neighbours, from which a subset is suspected.
_MOSTLY_APART = 0.9  # With a smaller share of distances above 0, many cells are identical.
_SAMPLED_DISTANCES = 50_000


def graph_cautions(handle: Handle, found: FoundGraph) -> list[str]:
    """Compare a checked graph with what sc.pp.neighbors recorded, to notice removed or identical cells."""
    n_neighbors = found.param("n_neighbors")
    distances = handle.target.obsp.get(str(scalar(found.neighbors.get("distances_key", "distances"))))
    if not isinstance(n_neighbors, int) or not _is_csr(found.matrix):
        return []
    expected = min(n_neighbors, handle.target.n_obs) - 1
    short = np.diff(found.matrix.indptr) < expected
    if _is_csr(distances):
        short &= np.diff(distances.indptr) < expected
    if short.mean() > _MANY_SHORT:
        return [
            f"{short.mean():.0%} of cells have fewer neighbours than the graph was built with, so cells were "
            f"probably subset after it was. Run {neighbors_call(handle)} again."
        ]
    if _is_csr(distances) and distances.nnz and not short.any():
        sample = distances.data[:: max(distances.nnz // _SAMPLED_DISTANCES, 1) | 1]
        apart = distances.nnz * np.mean(sample > 1e-6 * np.median(sample))
        if apart < _MOSTLY_APART * expected * handle.target.n_obs:
            return [
                "Many cells are identical to their neighbours, and the graph links such cells arbitrarily, so "
                "their clusters and PEP may mean little. Remove the duplicates and run sc.pp.neighbors again."
            ]
    return []


def _is_csr(matrix: Any) -> bool:
    return sp.issparse(matrix) and matrix.format == "csr"
