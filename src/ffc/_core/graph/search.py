"""Exact nearest neighbours, and affinities from their distances."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from ..runtime.work import Work

_CHUNK = 4096


class Neighbors(NamedTuple):
    """For each point, its nearest neighbours in order of distance."""

    distances: Array
    indices: Array

    def first(self, k: int) -> "Neighbors":
        """Keep the nearest `k`."""
        return Neighbors(self.distances[:, :k], self.indices[:, :k])

    def matrix(self, weights: Array, n_columns: int) -> sp.csr_matrix:
        """Put a weight for each neighbour in a sparse matrix."""
        n, k = self.indices.shape
        return sp.csr_matrix((weights.ravel(), self.indices.flatten(), np.arange(n + 1) * k), (n, n_columns))


class Index:
    """Points that can be searched, by Euclidean distance."""

    def __init__(self, points: Array, work: Work) -> None:
        from sklearn.neighbors import NearestNeighbors

        self.points, self._work = points, work
        algorithm = "kd_tree" if points.shape[1] <= 10 else "brute"
        self._search = NearestNeighbors(algorithm=algorithm).fit(points)

    def nearest(self, points: Array, k: int) -> Neighbors:
        """Find up to `k` neighbours of each of `points`."""
        parts = []
        for start in range(0, len(points), _CHUNK):
            self._work.check()
            chunk = points[start : start + _CHUNK].astype(self.points.dtype, copy=False)
            with _thread_pools().limit(limits=self._work.n_jobs, user_api="openmp"):
                parts.append(self._search.kneighbors(chunk, min(k, len(self.points))))
        return Neighbors(*map(np.concatenate, zip(*parts, strict=True)))

    def nearest_others(self, rows: Array, k: int) -> Neighbors:
        """Find up to `k` neighbours of some of the indexed points, leaving out the point itself."""
        distances, indices = self.nearest(self.points[rows], k + 1)
        other = indices != rows[:, None]
        other[other.all(axis=1), -1] = False  # Identical points crowded the point itself out.
        return Neighbors(distances[other].reshape(len(rows), -1), indices[other].reshape(len(rows), -1))


@cache
def _thread_pools() -> Any:
    """Find scikit-learn's OpenMP pool, which its own `n_jobs` does not bound. Call after importing it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def unit_rows(points: Array) -> Array:
    """Scale points to length 1, so that Euclidean distance ranks them by angle. A point at 0 stays there."""
    points = points / np.maximum(np.abs(points).max(axis=1, keepdims=True), np.finfo(points.dtype).tiny)
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
