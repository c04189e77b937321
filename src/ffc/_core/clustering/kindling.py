"""Cool fires cut a graph into small patches. Renumbering then keeps a patch together in memory."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.labels import sort_by_group
from ..graph.loading import Graph
from ..graph.parts import as_matrix
from ..graph.search import EXACT_PAIRS
from ..graph.weights import N_NEIGHBORS
from ..runtime.compiling import Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks
from .fire import burn_all

# Cells per patch, over the effective number of neighbours.
_PATCH_SIZE = 0.8
# A seed with more than this share of its degree already burnt burns alone.
_SMOTHER = 0.4
# No cell's degree counts for more than this times the mean, or hubs would carry a fire across.
_DEGREE_CAP = 0.8
# Past this many cells, patches grow with the graph,
_LARGE_GRAPH = 8_000
# up to this many times. A hotter young fire could jump one edge and swallow a rare type.
_MOST_GROWTH = 8
# Past this share of the cells in one neighbourhood, a fire crosses every boundary.
_CROWDED = 1 / 3


class Kindling(NamedTuple):
    """A graph whose cells are numbered patch by patch.

    Isolated cells come last, and are no part of `graph`, so that no later step counts them.
    """

    graph: Graph
    cells: Array  # The original number of each cell,
    new_numbers: Array  # and the new number of each original one.
    patches: Array

    @property
    def n_isolated(self) -> int:
        """The number of cells that `graph` lacks."""
        return len(self.cells) - self.graph.n

    def restore(self, values: Any, isolated: Any = 0) -> Any:
        """Put per-cell values, or the rows of a sparse matrix, back in the original order."""
        if self.n_isolated and sp.issparse(values):
            values.resize(len(self.cells), values.shape[1])
        elif self.n_isolated:
            values = np.append(values, np.full(self.n_isolated, isolated, values.dtype))
        return values[self.new_numbers]

    def arrange(self, values: Array) -> Array:
        """Put per-cell values in the order of `graph`."""
        return values[self.cells[: self.graph.n]]

    def with_isolated(self) -> "Kindling":
        """Take the isolated cells into the graph."""
        indptr = np.pad(self.graph.indptr, (0, self.n_isolated), "edge")
        degree = np.pad(self.graph.degree, (0, self.n_isolated))
        return self._replace(graph=self.graph._replace(indptr=indptr, degree=degree))


def effective_neighbors(graph: Graph) -> float:
    """Count a typical cell's neighbours so that faint edges hardly matter. At least 1."""
    if not len(graph.weights):
        return 1.0
    squares = np.einsum("i,i", graph.weights, graph.weights, dtype=np.float64)
    return max(float(graph.degree.sum() ** 2 / graph.n_linked / squares), 1.0)


def thinned(graph: Graph) -> sp.csr_matrix | None:
    """Keep as many edges as scanpy would, with all ties, if a cell neighbours much of the rest."""
    if effective_neighbors(graph) <= max(_CROWDED * graph.n_linked, 2 * N_NEIGHBORS):
        return None
    matrix = as_matrix(graph).copy()
    for weights in np.split(matrix.data, matrix.indptr[1:-1]):
        if len(weights) > N_NEIGHBORS:
            weights[weights < np.partition(weights, -N_NEIGHBORS)[-N_NEIGHBORS]] = 0
    matrix.eliminate_zeros()
    return matrix.maximum(matrix.T)


def patch_size(graph: Graph) -> float:
    """Choose how many cells a cool fire should burn."""
    growth = min(max(graph.n_linked / _LARGE_GRAPH, 1), _MOST_GROWTH)
    return _PATCH_SIZE * effective_neighbors(graph) * growth


def kindle(graph: Graph, order: Array, start: float, work: Work) -> Kindling:
    """Burn the graph so cool that a fire stops near `patch_size` cells, and renumber it.

    Seeds and numbers follow `order`. All later steps work on the result, and so never see the order
    of the rows. The first fire is lit at the share `start` of that order.
    """
    work.report("finding patches", 0.05)
    linked, isolated = np.split(order, [graph.n_linked])
    linked = np.roll(linked, -int(start * len(linked)))
    mean_degree = graph.degree.sum() / len(linked)
    temperature = patch_size(graph) / (float(mean_degree) or 1.0) ** 2
    cap = _DEGREE_CAP * temperature * mean_degree
    patches = burn_all(graph, temperature, linked, smother=_SMOTHER, cap=cap).labels

    work.report("finding patches", 0.2)
    _, by_patch = sort_by_group(patches[linked])
    linked = linked[by_patch]
    cells = np.append(linked, isolated)
    new_numbers = np.empty_like(order)
    new_numbers[cells] = np.arange(graph.n, dtype=np.uint32)
    renumbered = _renumbered(graph, linked, new_numbers, work)
    return Kindling(renumbered, cells, new_numbers, patches[linked])


def _renumbered(graph: Graph, cells: Array, new_numbers: Array, work: Work) -> Graph:
    result = Graph(
        indptr=np.zeros(len(cells) + 1, np.uint32),
        indices=np.empty_like(graph.indices),
        weights=np.empty_like(graph.weights),
        degree=graph.degree[cells],
    )
    np.cumsum(np.diff(graph.indptr)[cells], out=result.indptr[1:])
    blocks = row_blocks(result.indptr, work.n_jobs)
    work.map(
        lambda block: _copy_rows(graph, cells, new_numbers, block[0], block[1], result), blocks
    )

    # The order of a row's edges decides exact ties. A graph too large to be exact is spared this.
    if result.n**2 <= EXACT_PAIRS:
        as_matrix(result).sort_indices()
    return result


@kernel
def _copy_rows(
    graph: Graph, cells: Array, new_numbers: Array, start: int, stop: int, result: Graph
) -> None:
    """Fill rows `start` to `stop` of the renumbered graph."""
    indptr, indices, weights, _ = graph
    for row in range(start, stop):
        prefetch(indptr, cells[min(row + 16, stop - 1)])
        prefetch_row(indices, weights, indptr[cells[min(row + 8, stop - 1)]])
        filled = np.uint64(result.indptr[row])
        for edge in range(indptr[cells[row]], indptr[cells[row] + np.uint32(1)]):
            result.indices[filled] = indices[edge]
            result.weights[filled] = weights[edge]
            filled += np.uint64(1)

    # A loop of its own, so that many of these scattered reads are in flight at once.
    for edge in range(result.indptr[start], result.indptr[stop]):
        result.indices[edge] = new_numbers[result.indices[edge]]
