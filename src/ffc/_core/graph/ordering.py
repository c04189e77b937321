"""An order of the cells that follows from the graph's content, and not from that of its rows."""

import numpy as np

from ..runtime.compiling import Array, kernel
from .loading import Graph


def content_order(graph: Graph) -> Array:
    """Sort the cells by falling degree, and those of equal degree by their neighbours' degrees."""
    order = np.argsort(-graph.degree).astype(np.uint32)
    degree = graph.degree[order]
    equals_next = degree[1:] == degree[:-1]
    tied = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
    if not len(tied):
        return order

    cells = np.sort(order[tied])
    tie_breaker = np.zeros(len(tied))
    _sum_neighbor_degrees(graph, cells, tie_breaker)
    order[tied] = cells[np.lexsort((tie_breaker, -graph.degree[cells]))]
    return order


@kernel
def _sum_neighbor_degrees(graph: Graph, cells: Array, sums: Array) -> None:
    """Weigh the roots of the neighbours' degrees. Whole degrees would often give equal sums."""
    for position, cell in enumerate(cells):
        for edge in range(graph.indptr[cell], graph.indptr[cell + 1]):
            term = graph.weights[edge] * np.sqrt(graph.degree[graph.indices[edge]])
            # A float64 sum of float32 terms is exact, so the order of the edges does not matter.
            sums[position] += np.float32(term)
