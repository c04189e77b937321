"""Nearest neighbours: exact where that is cheap, and otherwise through lists of points around k-means centres.

Each query is answered on its own, so neither threads nor Dask workers can change the result.
"""

import math
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel
from ..runtime.dask_pool import DaskPool
from ..runtime.work import Work
from .labels import compact, group_means, members, spaced
from .loading import MAX_EDGES
from .tiles import REACH, Best, Panels, pack, scan

EXACT_PAIRS = 500_000_000  # Up to this many distances take well under a second.
_LISTS = 2  # Times the root of the number of points.
_KMEANS_SAMPLE, _KMEANS_ROUNDS = 40, 4  # Points for each centre, and rounds. More leave the recall as it is.
_TRIED = 400  # Queries whose exact neighbours show how many lists must be probed.
_RECALL, _POOR_RECALL = 0.975, 0.95  # Probes are added until the first share of those is found,
_FULL_RECALL, _CHEAP_PROBES = 0.999, 40  # and until this share while they are few.
_MOST_COMPARED = 100_000  # Points for each query, whatever the recall. More would take hours for a million.
_LEAST_PROBES = 8  # A rare type is in no sample, and may lie across a few lists.
_BLOCK = 4096  # Queries in a task.
_MOST_DASK_TASKS = 5000  # The scheduler spends a millisecond or so on each.


class Neighbors(NamedTuple):
    """For each point, its nearest neighbours in order of distance."""

    distances: Array
    indices: Array

    def matrix(self, weights: Array, n_columns: int) -> sp.csr_matrix:
        """Put a weight for each neighbour in a sparse matrix."""
        n, k = self.indices.shape
        return sp.csr_matrix((weights.flatten(), self.indices.flatten(), np.arange(n + 1) * k), (n, n_columns))


class _Search(NamedTuple):
    """All that a thread or a Dask worker needs to answer some queries."""

    queries: Array
    centre: Array
    scale: float
    panels: Panels
    k: int
    centres: Panels | None = None
    n_probes: int = 0

    def framed(self, rows: Array) -> Array:
        # A query beyond the reach of float32 is equally far from every point.
        return np.clip((self.queries[rows] - self.centre) * self.scale, -REACH, REACH).astype(np.float32)

    def answer(self, rows: Array) -> tuple[Array, Best]:
        block = self.framed(rows)
        probes = None if self.centres is None else scan(block, self.centres, self.n_probes).names
        best = scan(block, self.panels, self.k, probes)
        if (short := best.names[:, -1] < 0).any():  # Their lists held too few points.
            best.squares[short], best.names[short] = scan(block[short], self.panels, self.k)
        return rows, best


class Index:
    """Finite points that can be searched by Euclidean distance.

    Parameters
    ----------
    points
        Cells x dimensions, of floats.
    work
        Threads, or a Dask client.
    exact
        Compare every pair, however many there are.
    stage
        A name under which to report progress.
    """

    def __init__(self, points: Array, work: Work, *, exact: bool = False, stage: str | None = None) -> None:
        self.points, self._work, self._exact, self._stage = np.ascontiguousarray(points), work, exact, stage
        self.n_distances = 0  # Roughly how many the searches have computed.
        self.recall = 1.0  # The lowest share of true neighbours that a search has found, on a sample.
        # float32 data are used as they are. Others are centred first, or they could lose their differences.
        sample = spaced(self.points, _TRIED)
        self._centre = np.zeros(points.shape[1]) if points.dtype == np.float32 else np.median(sample, axis=0)
        # The scale keeps squares in range. It is a typical point's, so that an extreme one spoils no other.
        sizes = np.abs(sample - self._centre).max(axis=1)
        reach = np.median(sizes[sizes > 0]) if sizes.any() else np.abs(self.points - self._centre).max()
        self._scale = 2.0 ** np.clip(-np.frexp(reach)[1], -1000, 1000)

    def cautions(self) -> list[str]:
        """Say if a search has missed many neighbours."""
        caution = (
            f"The search found about {self.recall:.0%} of the true neighbours, because the cells have little structure "
            f"in so many dimensions ({self.points.shape[1]}). Use fewer, or pass exact=True to ffc.pp.neighbors."
        )
        return [caution] * bool(self.recall < _POOR_RECALL)

    def nearest(self, points: Array, k: int) -> Neighbors:
        """Find up to `k` neighbours of each of `points`."""
        points, k = np.ascontiguousarray(points), min(k, len(self.points))
        if (n_edges := len(points) * (k - 1)) > MAX_EDGES:
            raise ValueError(
                f"{k:,} neighbours for each of {len(points):,} cells are {n_edges:,} edges, past the limit of "
                f"{MAX_EDGES:,}. Ask for fewer."
            )
        if self._exact or len(points) * len(self.points) <= EXACT_PAIRS or len(self.points) < _BLOCK:
            plan = None
        else:
            plan = self._through_lists(points, k)
        search, order = plan or (self._search(points, self._all, k), np.arange(len(points)))
        self.n_distances += 0 if plan else len(points) * len(self.points)
        best = self._run(search, order, self._stage)
        if self.points.dtype == points.dtype == np.float32 and not (best.squares[:, -1] > REACH).any():
            return Neighbors(np.divide(np.sqrt(best.squares), self._scale, out=best.squares), best.names)
        distances = np.empty(best.names.shape)
        _measure(
            points.astype(np.float64, copy=False),
            self.points.astype(np.float64, copy=False),
            best.names,
            distances,
        )
        return Neighbors(distances, best.names)

    def nearest_others(self, rows: Array | None, k: int) -> Neighbors:
        """Find up to `k` neighbours of some or all of the indexed points, leaving out the point itself."""
        distances, indices = self.nearest(self.points if rows is None else self.points[rows], k + 1)
        other = indices != (np.arange(len(indices)) if rows is None else rows)[:, None]
        other[other.all(axis=1), -1] = False  # Identical points crowded the point itself out.
        shape = len(indices), indices.shape[1] - 1
        return Neighbors(distances[other].reshape(shape), indices[other].reshape(shape))

    def _search(self, queries: Array, panels: Panels, k: int) -> _Search:
        return _Search(queries, self._centre, self._scale, panels, k)

    def _pack(self, points: Array, lists: Array | None = None) -> Panels:
        return pack(points, self._centre, self._scale, lists)

    @cached_property
    def _all(self) -> Panels:
        return self._pack(self.points)

    def _closest(self, points: Array, centres: Panels) -> Array:
        return self._run(self._search(points, centres, 1), np.arange(len(points))).names[:, 0].view(np.uint32)

    @cached_property
    def _lists(self) -> tuple[Panels, Array, Panels]:
        """Return the centres, each point's list, and the points packed by list."""
        n, rng = len(self.points), np.random.default_rng(0)
        n_lists = int(_LISTS * np.sqrt(n))
        sample = self.points[rng.choice(n, min(_KMEANS_SAMPLE * n_lists, n), replace=False)]
        centres = sample[:n_lists]
        for _ in range(_KMEANS_ROUNDS):
            own = compact(self._closest(sample, self._pack(centres)))
            centres = group_means(sample, own).astype(sample.dtype)
        own = self._closest(self.points, self._pack(centres))
        centres, own = centres[np.unique(own)], compact(own)
        return self._pack(centres), own, self._pack(self.points, own)

    def _through_lists(self, points: Array, k: int) -> tuple[_Search, Array] | None:
        """Plan a search, unless lists would save little. Queries are ordered so that a task's probe the same lists."""
        centres, own, panels = self._lists
        search, sizes = self._search(points, panels, k), np.bincount(own)
        tried = search.framed(np.random.default_rng(0).choice(len(points), min(_TRIED, len(points)), replace=False))

        def ranks(part: Array) -> tuple[Array, Array]:
            """Return the size of each list in the order of probing, and the place in it of each true neighbour."""
            probes = scan(part, centres, len(sizes)).names
            return sizes[probes], np.take_along_axis(np.argsort(probes, axis=1), own[scan(part, panels, k).names], 1)

        probed, places = map(np.concatenate, zip(*self._work.map(ranks, np.array_split(tried, 2)), strict=True))
        recall = np.cumsum(np.bincount(places.ravel(), minlength=len(sizes))) / places.size
        compared = np.cumsum(probed.mean(axis=0))
        enough, full = np.searchsorted(recall, [_RECALL, _FULL_RECALL]) + 1
        affordable = np.searchsorted(compared, _MOST_COMPARED) + 1
        n_probes = int(min(max(min(enough, affordable), min(full, _CHEAP_PROBES), _LEAST_PROBES), len(sizes)))
        if compared[n_probes - 1] > len(self.points) / 2:
            return None
        self.n_distances += int(len(points) * (2 * len(sizes) + compared[n_probes - 1]))
        self.recall = min(self.recall, float(recall[n_probes - 1]))
        order = members(own if points is self.points else self._closest(points, centres))[1]
        return search._replace(centres=centres, n_probes=n_probes), order

    def _run(self, search: _Search, order: Array, stage: str | None = None) -> Best:
        """Answer all queries. Only a search that reports its progress is worth sending to Dask."""
        shape = len(order), search.k
        best, size = Best(np.empty(shape, np.float32), np.empty(shape, np.int32)), min(_BLOCK, len(order) // 4 + 256)
        on_dask = stage is not None and self._work.client is not None
        size = max(size, len(order) // _MOST_DASK_TASKS) if on_dask else size
        tasks = [order[start : start + size] for start in range(0, len(order), size)]
        done = count(1)

        def take(answer: tuple[Array, Best]) -> None:
            best.squares[answer[0]], best.names[answer[0]] = answer[1]
            if stage is not None:
                self._work.report(stage, next(done) / len(tasks))

        if on_dask:
            with DaskPool(search, self._work) as pool:
                pool.run(_Search.answer, tasks, take)
        else:
            self._work.map(lambda rows: take(search.answer(rows)), tasks)
        return best


def unit_rows(points: Array) -> Array:
    """Scale points to length 1, so that Euclidean distance ranks them by angle. A point at 0 stays there."""
    points = points / np.maximum(np.abs(points).max(axis=1, keepdims=True), np.finfo(points.dtype).tiny)
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)


@kernel
def _measure(queries: Array, points: Array, names: Array, distances: Array) -> None:
    """Compute the kept distances again in float64, and mend their order where that changes it."""
    for row in range(len(names)):
        for column in range(names.shape[1]):
            name, total, unit = names[row, column], 0.0, 1e-300
            for axis in range(points.shape[1]):
                unit = max(unit, abs(queries[row, axis] - points[name, axis]))
            scale = math.ldexp(1.0, -math.frexp(unit)[1])
            for axis in range(points.shape[1]):
                total += ((queries[row, axis] - points[name, axis]) * scale) ** 2
            distance, place = np.sqrt(total) / scale, column
            while place and distances[row, place - 1] > distance:
                distances[row, place], names[row, place] = distances[row, place - 1], names[row, place - 1]
                place -= 1
            distances[row, place], names[row, place] = distance, name
