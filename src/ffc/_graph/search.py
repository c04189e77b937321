"""Nearest neighbours: exact where that is cheap, and otherwise through lists of points.

The lists lie around k-means centres, and each query probes the nearest ones. Each query is answered
on its own, so neither threads nor Dask workers can change the result.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.dask_pool import DaskPool
from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_slices
from .._runtime.threads import Work, lazy
from .graph import MAX_EDGES
from .labels import compact, evenly_spaced, group_means, n_groups, sort_by_group, split_by_group
from .tiles import MAX_COORDINATE, Best, Panels, pack, scan

# Up to this many distances take well under a second.
EXACT_PAIRS = 500_000_000
# There are this many lists, times the root of the number of points.
_LISTS = 2
# Points for each centre of k-means, and its rounds. More leave the recall as it is.
_KMEANS_SAMPLE = 40
_KMEANS_ROUNDS = 4
# Queries whose exact neighbours show how many lists must be probed.
_TRIAL_QUERIES = 400
# Probes are added until this share of those neighbours is found,
_RECALL = 0.975
# and until this share while they are no more than so many.
_FULL_RECALL = 0.999
_CHEAP_PROBES = 40
# A rare type is in no sample, and may lie across a few lists.
_LEAST_PROBES = 8
# Past so many points, that recall means scanning most of a type, whose true neighbours are noise.
MANY_POINTS = 200_000
# A capped search then compares each query with so many points, in lists that grow no further.
_MOST_COMPARED = 4000
# It finds their centres through this many lists of centres.
_CENTRE_PROBES = 8
# A task has at least the first number of queries, and at most the second.
_LEAST_QUERIES = 256
_QUERIES_PER_TASK = 4096
# A trial query is compared with all points, so one tile of them is already worth a task.
_LEAST_TRIED = 8
# The scheduler spends a millisecond or so on each task.
_MOST_DASK_TASKS = 5000


class Neighbors(NamedTuple):
    """For each point, its nearest neighbours in order of distance."""

    distances: Array
    indices: Array

    def matrix(self, weights: Array, n_columns: int) -> sp.csr_matrix:
        """Put a weight for each neighbour in a sparse matrix."""
        n_rows, k = self.indices.shape
        indptr = np.arange(n_rows + 1) * k
        return sp.csr_matrix(
            (weights.flatten(), self.indices.flatten(), indptr), shape=(n_rows, n_columns)
        )


class _Lists(NamedTuple):
    """The indexed points, sorted into lists around centres."""

    centres: Array
    list_of_point: Array
    panels: Panels


class _Level(NamedTuple):
    """Points, and how many of them to find. Those name the lists to probe in the next level."""

    panels: Panels
    k: int


class _Search(NamedTuple):
    """All that a thread or a Dask worker needs to answer some queries."""

    queries: Array
    centre: Array
    scale: float
    levels: list[_Level]

    def standardised(self, rows: Array) -> Array:
        """Centre and scale some queries as the indexed points were."""
        scaled = self.queries.take(rows, axis=0) - self.centre
        scaled *= self.scale
        # A query beyond the reach of float32 is equally far from every point.
        return np.clip(scaled, -MAX_COORDINATE, MAX_COORDINATE, out=scaled).astype(np.float32)

    def answer(self, rows: Array) -> tuple[Array, Best]:
        """Return some rows with their neighbours."""
        queries = self.standardised(rows)
        probes = None
        for panels, k in self.levels:
            best = scan(queries, panels, k, probes)
            # Where the probed lists held too few points, search all.
            too_few = best.indices[:, -1] < 0
            if too_few.any():
                best.squares[too_few], best.indices[too_few] = scan(queries[too_few], panels, k)
            probes = best.indices
        return rows, best


class Index:
    """Finite points that can be searched by Euclidean distance.

    Parameters
    ----------
    points
        Cells x dimensions, of floats.
    work
        Threads, or a Dask client.
    recall
        The share of the true neighbours to find, with 1 for comparing every pair.
    capped
        Among many points, limit the work for each query, whatever the recall.
    stage
        A name under which to report progress.

    Attributes
    ----------
    found_share
        The lowest share of true neighbours that a search has found, on a sample.
    """

    def __init__(
        self,
        points: Array,
        work: Work,
        *,
        recall: float | None = None,
        capped: bool = False,
        stage: str | None = None,
    ) -> None:
        self.points = np.ascontiguousarray(points)
        self.found_share = 1.0
        self._work = work
        self._recall = recall or _RECALL
        self._is_capped = capped and len(points) > MANY_POINTS
        self._stage = stage
        self._centre, self._scale = _centre_and_scale(self.points)

    def nearest(self, queries: Array, k: int) -> Neighbors:
        """Find up to `k` neighbours of each query."""
        queries = np.ascontiguousarray(queries)
        k = min(k, len(self.points))
        n_edges = len(queries) * (k - 1)
        if n_edges > MAX_EDGES:
            raise ValueError(
                f"{k:,} neighbours for each of {len(queries):,} cells are {n_edges:,} edges, "
                f"past the limit of {MAX_EDGES:,}. Ask for fewer."
            )

        search, order = self._plan(queries, k)
        best = self._run(search, order, self._stage)

        is_float32 = self.points.dtype == queries.dtype == np.float32
        was_clipped = (best.squares[:, -1] > MAX_COORDINATE).any()
        if is_float32 and not was_clipped:
            distances = np.sqrt(best.squares, out=best.squares)
            return Neighbors(np.divide(distances, self._scale, out=distances), best.indices)

        distances = np.empty(best.indices.shape)
        _measure_again(
            queries.astype(np.float64, copy=False),
            self.points.astype(np.float64, copy=False),
            best.indices,
            distances,
        )
        return Neighbors(distances, best.indices)

    def nearest_others(self, k: int, rows: Array | None = None) -> Neighbors:
        """Find up to `k` neighbours of the indexed points, or of some `rows`, but themselves."""
        if rows is None:
            distances, indices = self.nearest(self.points, k + 1)
            rows = np.arange(len(self.points))
        else:
            distances, indices = self.nearest(self.points[rows], k + 1)

        shape = (len(indices), indices.shape[1] - 1)
        others = Neighbors(np.empty(shape, distances.dtype), np.empty(shape, indices.dtype))

        def drop_own(block: slice) -> None:
            is_other = indices[block] != rows[block, None]
            # Where identical points have crowded out the point itself, drop the last neighbour.
            is_other[is_other.all(axis=1), -1] = False
            block_shape = others.indices[block].shape
            others.distances[block] = distances[block][is_other].reshape(block_shape)
            others.indices[block] = indices[block][is_other].reshape(block_shape)

        self._work.map(drop_own, row_slices(*indices.shape))
        return others

    def mutual_pairs(self, groups: Array, k: int) -> sp.csr_matrix:
        """Link the points that are among each other's `k` nearest outside their own groups."""
        panels = self._pack(self.points, groups)
        search = self._new_search(self.points, [])
        found = np.full((len(groups), k), -1, np.int32)
        all_groups = np.arange(n_groups(groups), dtype=np.int32)

        def answer(rows: Array) -> None:
            others = np.tile(np.delete(all_groups, groups[rows[0]]), (len(rows), 1))
            found[rows] = scan(search.standardised(rows), panels, k, others).indices

        # In the largest group, only a point that another has chosen can be in a pair.
        *smaller, largest = sorted(split_by_group(groups), key=len)
        self._work.map(answer, [task for rows in smaller for task in self._tasks(rows)])
        was_chosen = np.isin(largest, found)
        self._work.map(answer, self._tasks(largest[was_chosen]))

        is_found = found >= 0
        indptr = np.append(0, np.cumsum(is_found.sum(axis=1)))
        ones = np.ones(indptr[-1], np.float32)
        chosen = sp.csr_matrix((ones, found[is_found], indptr), shape=(len(groups),) * 2)
        pairs = chosen.multiply(chosen.T).tocsr()
        pairs.sort_indices()  # Sums over a point's partners then keep one order.
        return pairs

    def _new_search(self, queries: Array, levels: list[_Level]) -> _Search:
        return _Search(queries, self._centre, self._scale, levels)

    def _pack(self, points: Array, lists: Array | None = None) -> Panels:
        return pack(points, self._centre, self._scale, lists, self._work)

    def _tasks(self, rows: Array, least: int = _LEAST_QUERIES) -> list[Array]:
        """Cut queries into a few tasks for each thread."""
        even_size = len(rows) // (2 * self._work.n_jobs) + 1
        size = max(min(even_size, _QUERIES_PER_TASK), least)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    @lazy
    def _all_points(self) -> Panels:
        return self._pack(self.points)

    @lazy
    def _lists(self) -> _Lists:
        n_points = len(self.points)
        n_lists = _LISTS * np.sqrt(n_points)
        if self._is_capped:
            n_lists *= np.sqrt(n_points / MANY_POINTS)
        return self._new_lists(self.points, int(n_lists))

    def _new_lists(self, points: Array, n_lists: int) -> _Lists:
        """Run k-means on a sample, and put each point in the list of its closest centre."""
        n_sampled = min(_KMEANS_SAMPLE * n_lists, len(points))
        sample = points[np.random.default_rng(0).choice(len(points), n_sampled, replace=False)]

        centres = sample[:n_lists]
        for _ in range(_KMEANS_ROUNDS):
            closest = compact(self._closest_centre(sample, centres))
            centres = group_means(sample, closest).astype(sample.dtype)

        closest = self._closest_centre(points, centres)
        centres = centres[np.bincount(closest, minlength=len(centres)) > 0]  # No list may be empty.
        closest = compact(closest)
        return _Lists(centres, closest, self._pack(points, closest))

    def _closest_centre(self, points: Array, centres: Array) -> Array:
        search = self._new_search(points, self._way_to(centres, 1))
        return self._run(search, np.arange(len(points))).indices[:, 0].view(np.uint32)

    def _way_to(self, centres: Array, k: int) -> list[_Level]:
        """Make the levels that find the nearest centres. Very many are themselves put in lists."""
        if not self._is_capped or len(centres) <= _LISTS * np.sqrt(MANY_POINTS):
            return [_Level(self._pack(centres), k)]
        lists = self._new_lists(centres, int(np.sqrt(len(centres))))
        n_probes = min(_CENTRE_PROBES, len(lists.centres))
        return [_Level(self._pack(lists.centres), n_probes), _Level(lists.panels, k)]

    def _plan(self, queries: Array, k: int) -> tuple[_Search, Array]:
        """Choose a search, and the order in which the queries go through it."""
        n_pairs = len(queries) * len(self.points)
        is_small = n_pairs <= EXACT_PAIRS or len(self.points) < _QUERIES_PER_TASK
        if self._recall < 1 and not is_small:
            plan = self._plan_through_lists(queries, k)
            if plan is not None:
                return plan
        return self._new_search(queries, [_Level(self._all_points, k)]), np.arange(len(queries))

    def _plan_through_lists(self, queries: Array, k: int) -> tuple[_Search, Array] | None:
        """Choose how many lists to probe, or return `None` if lists would save little."""
        lists = self._lists
        search = self._new_search(queries, [_Level(lists.panels, k)])
        rng = np.random.default_rng(0)
        tried = rng.choice(len(queries), min(_TRIAL_QUERIES, len(queries)), replace=False)
        farthest, recall, n_compared = self._try_probes(search, tried)

        enough, for_full_recall = np.searchsorted(recall, [self._recall, _FULL_RECALL]) + 1
        n_probes = max(enough, min(for_full_recall, _CHEAP_PROBES))
        if self._is_capped:
            n_probes = min(n_probes, np.searchsorted(n_compared, _MOST_COMPARED))
        n_probes = int(min(max(n_probes, _LEAST_PROBES), len(recall)))
        if n_compared[n_probes - 1] > len(self.points) / 2 and not self._is_capped:
            return None

        search = search._replace(levels=self._way_to(lists.centres, n_probes) + search.levels)
        _, found = search.answer(tried)
        found_share = np.mean(found.squares <= farthest)
        self.found_share = min(self.found_share, float(found_share))

        # The queries of one task should probe the same lists. So they are sorted by their own list,
        # and those lists as their centres are packed, which puts near ones together.
        if queries is self.points:
            closest = lists.list_of_point
        else:
            closest = self._closest_centre(queries, lists.centres)
        packed = search.levels[-2].panels.indices
        place_of_list = np.argsort(packed[packed >= 0]).astype(np.uint32)
        _, order = sort_by_group(place_of_list[closest])
        return search, order

    def _try_probes(self, search: _Search, rows: Array) -> tuple[Array, Array, Array]:
        """Search some rows exactly, and give the squared distance of each one's last neighbour.

        Also give the recall and the points compared, by the number of lists probed.
        """
        lists = self._lists
        list_sizes = np.bincount(lists.list_of_point)
        centres = self._pack(lists.centres)

        def try_rows(rows: Array) -> tuple[Array, Array, Array]:
            _, true = search.answer(rows)
            probes = scan(search.standardised(rows), centres, len(list_sizes)).indices
            turn_of_list = np.argsort(probes, axis=1)
            turns = np.take_along_axis(turn_of_list, lists.list_of_point[true.indices], axis=1)
            return true.squares[:, -1:], turns, list_sizes[probes]

        tried = self._work.map(try_rows, self._tasks(rows, _LEAST_TRIED))
        farthest, turns, sizes = map(np.concatenate, zip(*tried, strict=True))
        recall = np.cumsum(np.bincount(turns.ravel(), minlength=len(list_sizes))) / turns.size
        return farthest, recall, np.cumsum(sizes.mean(axis=0))

    def _run(self, search: _Search, order: Array, stage: str | None = None) -> Best:
        """Answer all queries. Only a search that reports its progress is worth sending to Dask."""
        on_dask = stage is not None and self._work.client is not None
        least = max(len(order) // _MOST_DASK_TASKS, _LEAST_QUERIES) if on_dask else _LEAST_QUERIES
        tasks = self._tasks(order, least)

        shape = (len(order), search.levels[-1].k)
        best = Best(np.empty(shape, np.float32), np.empty(shape, np.int32))
        n_done = count(1)

        def store(answer: tuple[Array, Best]) -> None:
            rows, found = answer
            best.squares[rows] = found.squares
            best.indices[rows] = found.indices
            if stage is not None:
                self._work.report(stage, next(n_done) / len(tasks))

        if on_dask:
            with DaskPool(search, self._work) as pool:
                pool.run(_Search.answer, tasks, store)
        else:
            self._work.map(lambda rows: store(search.answer(rows)), tasks)
        return best


def _centre_and_scale(points: Array) -> tuple[Array, float]:
    """Choose how to bring points into the range in which float32 holds their squares."""
    sample = evenly_spaced(points, _TRIAL_QUERIES)
    # float32 data are used as they are. Others are centred, or they could lose their differences.
    centre = np.zeros(points.shape[1]) if points.dtype == np.float32 else np.median(sample, axis=0)

    # The scale is a typical point's, so that an extreme one spoils no other.
    sizes = np.abs(sample - centre).max(axis=1)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else np.abs(points - centre).max()
    _, exponent = np.frexp(typical)
    return centre, 2.0 ** np.clip(-exponent, -1000, 1000)  # A power of 2 rounds nothing.


def unit_rows(points: Array) -> Array:
    """Scale points to length 1, so that Euclidean distance ranks them by angle. 0 stays 0."""
    # Dividing by the largest entry first keeps the squares in range.
    largest = np.abs(points).max(axis=1, keepdims=True)
    points = points / np.maximum(largest, np.finfo(points.dtype).tiny)
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)


@kernel
def _measure_again(queries: Array, points: Array, indices: Array, distances: Array) -> None:
    """Compute the kept distances in float64, and mend their order where that changes it."""
    for row in range(len(indices)):
        for column in range(indices.shape[1]):
            point = indices[row, column]

            # Scale by a power of 2, so that the squares neither overflow nor vanish.
            largest = 1e-300
            for axis in range(points.shape[1]):
                largest = max(largest, abs(queries[row, axis] - points[point, axis]))
            scale = math.ldexp(1.0, -math.frexp(largest)[1])
            total = 0.0
            for axis in range(points.shape[1]):
                total += ((queries[row, axis] - points[point, axis]) * scale) ** 2
            distance = np.sqrt(total) / scale

            # Insertion sort
            place = column
            while place and distances[row, place - 1] > distance:
                distances[row, place] = distances[row, place - 1]
                indices[row, place] = indices[row, place - 1]
                place -= 1
            distances[row, place] = distance
            indices[row, place] = point
