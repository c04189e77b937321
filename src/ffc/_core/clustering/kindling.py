"""Cool fires that cut a graph into small patches, and the renumbering that keeps a patch together in memory."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import members
from ..graph.loading import Graph
from ..graph.parts import as_matrix
from ..graph.search import EXACT_PAIRS
from ..runtime.compiling import Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks
from .fire import burn_all

_PATCH = 0.8  # Cells per patch, over the effective number of neighbours.
_SMOTHER = 0.4  # See `burn_all`.
_CAP = 0.8  # No cell's degree counts for more than this times the mean, or hubs would carry a fire across.
_BIG = 8_000  # Past this many cells, patches grow with the graph,
_MOST = 8  # up to this many times. A hotter young fire could jump one edge and swallow a rare type.


class Kindling(NamedTuple):
    """A graph whose cells are numbered patch by patch."""

    graph: Graph
    cells: Array  # The original number of each cell,
    place: Array  # and the new number of each original one.
    patches: Array

    def restore(self, values: Array) -> Array:
        """Put per-cell values back in the original order."""
        return values[self.place]

    def arrange(self, values: Array) -> Array:
        """Put per-cell values in the order of the patches."""
        return values[self.cells]


def effective_neighbors(graph: Graph) -> float:
    """Count a typical cell's neighbours so that faint edges hardly matter. At least 1."""
    if not len(graph.weights):
        return 1.0
    squares = np.einsum("i,i", graph.weights, graph.weights, dtype=np.float64)
    return max(float(graph.degree.mean() * graph.degree.sum() / squares), 1.0)


def patch_size(graph: Graph) -> float:
    """Choose how many cells a cool fire should burn."""
    return _PATCH * effective_neighbors(graph) * min(max(graph.n / _BIG, 1), _MOST)


def kindle(graph: Graph, order: Array, seed: int, work: Work) -> Kindling:
    """Burn the graph so cool that a fire stops near `patch_size` cells, and renumber it.

    Seeds and numbers follow `order`. All later steps work on the result, and so never see the order of the rows.
    """
    work.report("finding patches", 0.05)
    order = np.roll(order, -np.random.default_rng(seed).integers(graph.n))
    temperature = patch_size(graph) / (float(graph.degree.mean()) or 1.0) ** 2
    cap = _CAP * temperature * graph.degree.mean()
    patches = burn_all(graph, temperature, 0, order, smother=_SMOTHER, cap=cap).labels

    work.report("finding patches", 0.2)
    cells, place = order[members(patches[order])[1]], np.empty_like(order)
    place[cells] = np.arange(graph.n, dtype=np.uint32)
    indptr = np.zeros_like(graph.indptr)
    np.cumsum(np.diff(graph.indptr)[cells], out=indptr[1:])
    local = Graph(indptr, np.empty_like(graph.indices), np.empty_like(graph.weights), graph.degree[cells])
    blocks = row_blocks(indptr, work.n_jobs)
    work.map(lambda block: _copy_rows(graph, cells, place, block[0], block[1], local), blocks)
    if graph.n**2 <= EXACT_PAIRS:  # The order of a row's edges decides exact ties. A larger graph is spared this.
        as_matrix(local).sort_indices()
    return Kindling(local, cells, place, patches[cells])


@kernel
def _copy_rows(graph: Graph, cells: Array, place: Array, start: int, stop: int, result: Graph) -> None:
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
        result.indices[edge] = place[result.indices[edge]]
