"""The chance that a random walk from each cell reaches each end first.

Those chances solve `L x = b`, where `L` is the graph's Laplacian among the cells outside the ends,
and `b` is each cell's weight of edges into one end. Factorising `L` would fill it in, so conjugate
gradients solve it. They take more steps the longer a trajectory is, unless each step also solves
the same problem between a few large regions of the graph, which is small enough to do exactly.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from ..graph.labels import compact, evenly_spaced, n_groups, one_hot
from ..graph.loading import Graph
from ..graph.parts import as_matrix
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work

_REGIONS = 1500
# A walk gives up with this chance at each step, which keeps `L` regular where no end is in reach.
_GIVING_UP = 1e-11
# The solver stops once this share of `b` is left, or after so many steps.
_TOLERANCE = 1e-6
_MOST_STEPS = 2000
_STAGE = "following walks to the ends"


def absorption(graph: Graph, ends: Array, n_ends: int, work: Work) -> tuple[Array, Array]:
    """Return the cells that have edges and are in no end, and those cells x ends."""
    work.report(_STAGE, 0)
    all_regions = _regions(graph)
    cells = np.flatnonzero((ends < 0) & (graph.degree > 0))
    if not len(cells):
        return cells, np.empty((0, n_ends))

    # Region by region, a cell's neighbours are near it in memory.
    cells = cells[np.argsort(all_regions[cells], kind="stable")]
    edges = as_matrix(graph)[cells]
    into_ends = sp.csc_matrix(edges @ one_hot(ends, n_ends), dtype=np.float64)
    laplacian = sp.diags(graph.degree[cells] * (1 + _GIVING_UP), format="csr") - edges[:, cells]
    del edges

    solver = _Solver(laplacian, compact(all_regions[cells]), work)
    chances = np.empty((len(cells), n_ends), np.float32)

    def solve(end: int) -> None:
        chances[:, end] = solver.solve(into_ends[:, [end]].toarray().ravel()).clip(0)

    work.map(solve, range(n_ends), _STAGE)
    return cells, chances


class _Solver:
    """Preconditioned conjugate gradients, for any number of ends."""

    def __init__(self, laplacian: sp.csr_matrix, regions: Array, work: Work) -> None:
        self._laplacian = laplacian
        self._inverse_diagonal = 1 / laplacian.diagonal()
        self._sizes = np.bincount(regions)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._work = work

        membership = one_hot(regions, n_groups(regions))
        between_regions = (membership.T.tocsr() @ laplacian @ membership).toarray()
        self._solve_regions = partial(cho_solve, cho_factor(between_regions), check_finite=False)

    def solve(self, into_end: Array) -> Array:
        """Return each cell's chance. The caller checks that a cell's chances sum to 1."""
        preconditioner = LinearOperator(self._laplacian.shape, self._guess, dtype=np.float64)
        chances, _ = cg(
            self._laplacian, into_end, rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=preconditioner
        )
        return chances

    def _guess(self, residual: Array) -> Array:
        """Solve roughly: for each cell by itself, and for whole regions."""
        self._work.check()
        by_region = self._solve_regions(np.add.reduceat(residual, self._starts))
        return residual * self._inverse_diagonal + np.repeat(by_region, self._sizes)


def _regions(graph: Graph) -> Array:
    """Give each cell to the nearest of some seeds. Islands without a seed share the region 0."""
    seeds = evenly_spaced(np.arange(graph.n), _REGIONS)
    regions = np.zeros(graph.n, np.uint32)
    regions[seeds] = 1 + np.arange(len(seeds))
    queue = np.empty(graph.n, np.uint32)
    queue[: len(seeds)] = seeds
    _grow_regions(graph, queue, len(seeds), regions)
    return regions


@kernel
def _grow_regions(graph: Graph, queue: Array, n_queued: int, regions: Array) -> None:
    """Search breadth first from all seeds at once."""
    indptr, indices, _, _ = graph
    head = 0
    while head < n_queued:
        cell = queue[head]
        head += 1
        for edge in range(indptr[cell], indptr[cell + 1]):
            other = indices[edge]
            if regions[other] == 0:
                regions[other] = regions[cell]
                queue[n_queued] = other
                n_queued += 1
