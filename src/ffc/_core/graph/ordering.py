"""An order of the cells that follows from the graph's content, and not from the order of its rows."""

import numpy as np

from ..runtime.compiling import Array, kernel
from .loading import Graph


def content_order(graph: Graph) -> Array:
    """Sort the cells by falling degree, and those of equal degree by their neighbours' degrees."""
    order = np.argsort(-graph.degree).astype(np.uint32)
    degree = graph.degree[order]
    same = degree[1:] == degree[:-1]
    if len(tied := np.flatnonzero(np.append(same, False) | np.append(False, same))):
        cells, sums = np.sort(order[tied]), np.zeros(len(tied))
        _sum_around(graph, cells, sums)
        order[tied] = cells[np.lexsort((sums, -graph.degree[cells]))]
    return order


@kernel
def _sum_around(graph: Graph, cells: Array, sums: Array) -> None:
    """Weigh the roots of the neighbours' degrees. Whole degrees themselves would often give equal sums."""
    for place, cell in enumerate(cells):
        for edge in range(graph.indptr[cell], graph.indptr[cell + 1]):
            # In float32 terms a float64 sum is exact, so the order of the edges does not matter.
            sums[place] += np.float32(graph.weights[edge] * np.sqrt(graph.degree[graph.indices[edge]]))
