"""From the chances of reaching each end to a posterior over the ends.

Those chances solve `L x = b`, where `L` is the graph's Laplacian among the cells outside the ends,
and `b` is each cell's weight of edges into one end. Factorising `L` would fill it in, so conjugate
gradients solve it. They take more steps the longer a trajectory is, unless each step also solves
the same problem between a few large regions of the graph, which is small enough to do exactly.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from .._graph.graph import Graph
from .._graph.labels import NO_LABEL, compact, evenly_spaced, n_groups, one_hot
from .._graph.parts import as_matrix
from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .confidence import Confidence, summarize

# A cell whose chances miss 1 by more than this is cut off from the ends, or as good as.
_MISSING = 0.01
# An end that draws under this share of all walks is hardly part of the trajectory.
_REMOTE = 1e-4
# A lower posterior is within the solver's error.
_FAINT = 1e-5
# A cell is committed if its likeliest end is this many times as likely as the next.
_CLEAR_LEAD = 2
# Among so many cells, some should be.
_MANY_CELLS = 100
# If under this share are, walks may forget their start before they find an end of under so many.
_FEW_COMMITTED = 0.2
_SMALL_END = 10
# Such an end is then grown to this share of the cells, and at least to so many.
_GROWN_SHARE = 0.01
_LEAST_GROWN = 30

_REGIONS = 1500
# A walk gives up with this chance at each step, which keeps `L` regular where no end is in reach.
_GIVING_UP = 1e-11
# The solver stops once this share of `b` is left, or after so many steps.
_TOLERANCE = 1e-6
_MOST_STEPS = 2000
_STAGE = "following walks to the ends"


class Fates(NamedTuple):
    """Each cell's likeliest end or `NO_LABEL`, and its posterior."""

    labels: Array
    confidence: Confidence
    is_committed: Array
    ends: Array  # Each cell's end, once the small ones have grown.
    remote_ends: Array  # A mask of the ends that hardly any walk reaches.

    def is_flat(self, share: float = 0.0) -> bool:
        """Test for many cells on the way, of which no more than this share lean toward one end."""
        is_committed = self.is_committed[(self.ends < 0) & (self.labels >= 0)]
        return len(is_committed) > _MANY_CELLS and float(is_committed.mean()) <= share


def find_fates(graph: Graph, ends: Array, n_ends: int, work: Work) -> Fates:
    """Give each cell a posterior over the ends, which are grown if they are too small to tell."""
    fates = _toward(graph, ends, n_ends, work)
    if not fates.is_flat(_FEW_COMMITTED):
        return fates
    grown = _grow_small_ends(graph, ends, n_ends)
    return fates if np.array_equal(grown, ends) else _toward(graph, grown, n_ends, work)


def _toward(graph: Graph, ends: Array, n_ends: int, work: Work) -> Fates:
    """Solve for given ends. A cell of an end is sure of it."""
    cells, chances = absorption(graph, ends, n_ends, work)
    arrives = np.abs(chances.sum(axis=1) - 1) < _MISSING
    cells = cells[arrives]
    chances = chances[arrives]

    # Most walks end in whichever end is largest or nearest, so each end is given an equal share.
    shares = chances.sum(axis=0, dtype=np.float64) / max(len(cells), 1)
    chances /= np.maximum(shares, _REMOTE).astype(np.float32)
    chances[chances < _FAINT * chances.sum(axis=1, keepdims=True)] = 0

    weights = np.zeros((graph.n, n_ends), np.float32)
    weights[cells] = chances
    in_ends = np.flatnonzero(ends >= 0)
    weights[in_ends, ends[in_ends]] = 1

    labels = np.where(weights.any(axis=1), weights.argmax(axis=1), NO_LABEL)
    second, first = np.partition(weights, -2, axis=1)[:, -2:].T
    return Fates(
        labels,
        confidence=summarize(sp.csr_matrix(weights), labels),
        is_committed=(labels >= 0) & (first >= _CLEAR_LEAD * second),
        ends=ends,
        remote_ends=shares < _REMOTE,
    )


def _grow_small_ends(graph: Graph, ends: Array, n_ends: int) -> Array:
    """Add to each small end the cells that give it most of their weight, a few at a time."""
    ends = ends.copy()
    matrix = as_matrix(graph)
    # Half of the cells always stay outside the ends.
    size = int(min(max(_GROWN_SHARE * graph.n, _LEAST_GROWN), graph.n / (2 * n_ends)))

    for end in np.flatnonzero(np.bincount(ends[ends >= 0]) < _SMALL_END):
        while (n_held := np.count_nonzero(ends == end)) < size:
            weights = matrix[ends == end].sum(axis=0).A1
            beside = np.flatnonzero((weights > 0) & (ends < 0))
            if not len(beside):
                break
            best_first = np.argsort(-weights[beside] / graph.degree[beside], kind="stable")
            ends[beside[best_first[: min(n_held // 4 + 1, size - n_held)]]] = end
    return ends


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
