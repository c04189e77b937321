"""Cool fires that cut a graph into small patches, and the renumbering that keeps a patch together in memory."""

from typing import NamedTuple

import numpy as np

from ..graph.loading import Graph
from ..runtime.compiling import Array, kernel, prefetch, prefetch_row
from ..runtime.work import Work, row_blocks
from .fire import burn_all

_PATCH = 0.8  # Cells per patch, over the effective number of neighbours.
_SMOTHER = 0.4  # See `burn_all`.
_CAP = 0.8  # No cell's degree counts for more than this times the mean, or hubs would carry a fire across.
_BIG = 8_000  # Past this many cells, patches grow with the graph,
_MOST = 8  # up to this many times. A hotter young fire could jump one edge and swallow a rare type.
_SAMPLED_EDGES = 20_000  # Enough to know the spread of the weights.


class Kindling(NamedTuple):
    """A graph whose cells are numbered patch by patch. Each row keeps its order of edges."""

    graph: Graph
    place: Array  # The new number of each original cell.
    patches: Array

    def restore(self, values: Array) -> Array:
        """Put per-cell values back in the original order."""
        return values[self.place]

    def arrange(self, values: Array) -> Array:
        """Put per-cell values in the order of the patches."""
        arranged = np.empty_like(values)
        arranged[self.place] = values
        return arranged


def effective_neighbors(graph: Graph) -> float:
    """Count a typical cell's neighbours so that faint edges hardly matter. At least 1."""
    if not len(graph.weights):
        return 1.0
    sample = graph.weights[:: max(len(graph.weights) // _SAMPLED_EDGES, 1) | 1].astype(np.float64)
    return max(float(graph.degree.mean() * sample.sum() / np.square(sample).sum()), 1.0)


def patch_size(graph: Graph) -> float:
    """Choose how many cells a cool fire should burn."""
    return _PATCH * effective_neighbors(graph) * min(max(graph.n / _BIG, 1), _MOST)


def kindle(graph: Graph, seed: int, work: Work) -> Kindling:
    """Burn the graph so cool that a fire stops near `patch_size` cells, and renumber it."""
    work.report("finding patches", 0.05)
    start = np.random.default_rng(seed).integers(graph.n)
    priority = np.roll(np.arange(graph.n, dtype=np.uint32), -start)
    temperature = patch_size(graph) / (float(graph.degree.mean()) or 1.0) ** 2
    patches, order, _ = burn_all(
        graph, temperature, 0, priority, smother=_SMOTHER, cap=_CAP * temperature * graph.degree.mean()
    )

    work.report("finding patches", 0.2)
    place = order.view(np.uint32)
    cells = np.empty_like(place)
    cells[place] = np.arange(graph.n, dtype=np.uint32)
    indptr = np.zeros_like(graph.indptr)
    np.cumsum(np.diff(graph.indptr)[cells], out=indptr[1:])
    local = Graph(indptr, np.empty_like(graph.indices), np.empty_like(graph.weights), graph.degree[cells])
    blocks = row_blocks(indptr, work.n_jobs)
    work.map(lambda block: _copy_rows(graph, cells, place, block[0], block[1], local), blocks)
    return Kindling(local, place, patches[cells])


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
