"""Notice a graph that no longer fits its cells."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..handle import Handle
from .graph import FoundGraph, neighbors_call, scalar

# If this share of cells has too few neighbours, a subset is suspected.
_MANY_SHORT = 0.05
# With a smaller share of distances above 0, many cells are identical.
_MOSTLY_APART = 0.9
_SAMPLED_DISTANCES = 50_000


def graph_cautions(handle: Handle, graph: FoundGraph) -> list[str]:
    """Compare a checked graph with its record, to notice removed or identical cells."""
    n_neighbors = graph.param("n_neighbors")
    if not isinstance(n_neighbors, int) or not _is_csr(graph.matrix):
        return []

    # Cells with no edge at all were left out, as empty droplets are, or get a warning of their own.
    n_edges = np.diff(graph.matrix.indptr)
    is_linked = n_edges > 0
    n_cells = int(is_linked.sum())
    expected = min(n_neighbors, n_cells) - 1
    distances_key = str(scalar(graph.neighbors.get("distances_key", "distances")))
    distances = handle.target.obsp.get(distances_key)

    is_short = is_linked & (n_edges < expected)
    if _is_csr(distances):
        is_short &= np.diff(distances.indptr) < expected
    share_short = is_short.sum() / max(n_cells, 1)
    if share_short > _MANY_SHORT:
        return [
            f"{share_short:.0%} of cells have fewer neighbours than the graph was built with, "
            f"so cells were probably subset after it was. Run {neighbors_call(handle)} again."
        ]

    is_whole = _is_csr(distances) and distances.nnz and not is_short.any()
    if is_whole and _count_positive(distances) < _MOSTLY_APART * expected * n_cells:
        return [
            "Many cells are identical to their neighbours, and the graph links such cells "
            "arbitrarily, so their clusters and PEP may mean little. "
            "Remove the duplicates and build the neighbour graph again."
        ]
    return []


def _count_positive(distances: Any) -> float:
    """Estimate how many distances are above 0, but for rounding."""
    # An odd step does not keep landing on the same rank of neighbour.
    step = max(distances.nnz // _SAMPLED_DISTANCES, 1) | 1
    sample = distances.data[::step]
    return distances.nnz * np.mean(sample > 1e-6 * np.median(sample))


def _is_csr(matrix: Any) -> bool:
    return sp.issparse(matrix) and matrix.format == "csr"
