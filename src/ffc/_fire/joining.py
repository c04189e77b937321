"""Clusters joined two by two, across the weakest boundary first."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import compact, n_groups, split_by_group
from .._graph.parts import contract
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .evidence import Boundary, Separation, is_one_population, separate

_NO_CONTACT = Separation(valley=0.0, dip=np.inf, excess=None, n_cells=0)
_UNMEASURED = Separation(valley=1.0, dip=0.0, excess=None, n_cells=0)
# Comparing the centres of more islands would take memory by their square.
_MOST_ISLANDS_COMPARED = 2000


class Join(NamedTuple):
    """Two nodes that become one. The clusters are the first nodes, and each join makes the next."""

    first: int
    second: int
    boundary: Boundary


def join_up(
    graph: Graph, labels: Array, points: Array | None, work: Work, *, islands: bool = False
) -> list[Join]:
    """Join clusters until none touch; with `islands`, until one is left."""
    joiner = _Joiner(graph, labels, work)
    joiner.join_touching(points)
    if islands:
        joiner.join_islands(points)
    return joiner.joins


class _Joiner:
    """The nodes that are left, and a queue of the boundaries between them, the leakiest first."""

    def __init__(self, graph: Graph, labels: Array, work: Work) -> None:
        cluster_graph = contract(graph, labels, work)
        self.joins: list[Join] = []
        self._work = work
        self._n_clusters = cluster_graph.n
        self._total_degree = float(graph.degree.sum()) or 1.0
        self._degree = cluster_graph.degree.tolist()
        self._neighbors = _neighbor_weights(cluster_graph)
        self._cells = dict(enumerate(split_by_group(labels)))
        self._queue: list[tuple[float, int, int, Boundary]] = []
        # A node queues one unmeasured boundary at a time. These are its others, the best last.
        self._unqueued: dict[int, list[int]] = {}
        self._measured: dict[tuple[int, int], Separation] = {}

    def join_touching(self, points: Array | None) -> None:
        """Join until no two nodes touch.

        A valley can only lower a leak, so a pair is measured only when it would otherwise be next.
        """
        for node in range(self._n_clusters):
            self._queue_next(node)

        while self._queue:
            _, first, second, boundary = heapq.heappop(self._queue)
            is_unmeasured = boundary.separation is _UNMEASURED
            if second in self._cells and is_unmeasured:
                self._queue_next(second)
            if first not in self._cells or second not in self._cells:
                continue

            self._work.report("comparing clusters", len(self.joins) / self._n_clusters)
            if is_unmeasured and points is not None:
                if (first, second) not in self._measured:
                    self._measure_ahead((first, second), points)
                self._queue_pair(first, second, self._measured.pop((first, second)))
            else:
                self._join(first, second, boundary)

    def _measure_ahead(self, needed: tuple[int, int], points: Array) -> None:
        """Measure a pair. Other threads meanwhile take those that are likely to come next."""
        pairs = [needed]
        for _, first, second, boundary in heapq.nsmallest(self._work.n_jobs - 1, self._queue):
            is_left = first in self._cells and second in self._cells
            if is_left and boundary.separation is _UNMEASURED:
                pairs.append((first, second))
        pairs = [pair for pair in pairs if pair not in self._measured]

        def measure(pair: tuple[int, int]) -> Separation:
            return separate(points, self._cells[pair[0]], self._cells[pair[1]])

        self._measured.update(zip(pairs, self._work.map(measure, pairs), strict=True))

    def join_islands(self, points: Array | None) -> None:
        """Join the nodes that share no edge."""
        if len(self._cells) < 2:
            return
        nodes = list(self._cells)
        for first, second in _island_pairs(list(self._cells.values()), points):
            nodes.append(self._join(nodes[first], nodes[second], Boundary(0.0, _NO_CONTACT)))

    def _queue_pair(self, first: int, second: int, separation: Separation) -> None:
        weight = self._neighbors[first][second]
        contact = weight * self._total_degree / (self._degree[first] * self._degree[second])
        boundary = Boundary(contact, separation)
        heapq.heappush(self._queue, (-boundary.leak, first, second, boundary))

    def _queue_next(self, node: int) -> None:
        """Queue the node's boundary with the older neighbour that it has most contact with."""
        weights = self._neighbors[node]
        if node not in self._unqueued:
            older = [other for other in weights if other < node]
            older.sort(key=lambda other: weights[other] / self._degree[other])
            self._unqueued[node] = older

        while self._unqueued[node]:
            other = self._unqueued[node].pop()
            if other in weights:  # It has not been joined meanwhile.
                self._queue_pair(other, node, _UNMEASURED)
                return

    def _join(self, first: int, second: int, boundary: Boundary) -> int:
        """Make a new node of two, and return its number."""
        node = len(self._neighbors)
        self.joins.append(Join(first, second, boundary))
        self._cells[node] = np.concatenate([self._cells.pop(first), self._cells.pop(second)])
        self._degree.append(self._degree[first] + self._degree[second])
        self._neighbors.append({})
        for child in (first, second):
            _move_edges(self._neighbors, source=child, target=node)
            del self._unqueued[child]
        self._queue_next(node)
        return node


def _neighbor_weights(graph: Graph) -> list[dict[int, float]]:
    """List each node's neighbours, with the weight to each."""
    indices = graph.indices.tolist()
    weights = graph.weights.tolist()
    return [
        dict(zip(indices[start:stop], weights[start:stop], strict=True))
        for start, stop in pairwise(graph.indptr.tolist())
    ]


def _move_edges(neighbors: list[dict[int, float]], source: int, target: int) -> None:
    """Give the edges of `source` to `target`."""
    for other, weight in neighbors[source].items():
        del neighbors[other][source]
        if other != target:
            total = neighbors[target].get(other, 0.0) + weight
            neighbors[other][target] = total
            neighbors[target][other] = total
    neighbors[source] = {}


def _island_pairs(islands: list[Array], points: Array | None) -> list[tuple[int, int]]:
    """Order the joins of groups that share no edge: by their centres, or else smallest first."""
    if points is not None and len(islands) <= _MOST_ISLANDS_COMPARED:
        from scipy.cluster.hierarchy import linkage

        centres = np.array([points[cells].mean(axis=0) for cells in islands])
        return [(int(first), int(second)) for first, second in linkage(centres, "average")[:, :2]]

    queue = sorted((len(cells), node) for node, cells in enumerate(islands))
    pairs: list[tuple[int, int]] = []
    while len(queue) > 1:
        first_size, first = heapq.heappop(queue)
        second_size, second = heapq.heappop(queue)
        heapq.heappush(queue, (first_size + second_size, len(islands) + len(pairs)))
        pairs.append((first, second))
    return pairs


def clusters_below(n_clusters: int, joins: Sequence[Join]) -> list[Array]:
    """List the clusters under each node."""
    below = [np.array([cluster]) for cluster in range(n_clusters)]
    for join in joins:
        below.append(np.concatenate([below[join.first], below[join.second]]))
    return below


def from_the_top(n_clusters: int, joins: Sequence[Join]) -> list[tuple[int, Join]]:
    """Pair each join with the node that it makes, the last join first."""
    return list(enumerate(joins, n_clusters))[::-1]


def apply_joins(labels: Array, joins: Sequence[Join], chosen: Iterable[bool]) -> Array:
    """Merge the clusters under each chosen join."""
    n_clusters = n_groups(labels)
    top_node = np.arange(n_clusters + len(joins), dtype=np.uint32)
    is_merged = [False] * n_clusters + list(chosen)
    for node, join in from_the_top(n_clusters, joins):
        if is_merged[node]:
            for child in (join.first, join.second):
                top_node[child] = top_node[node]
                is_merged[child] = True
    return compact(top_node[:n_clusters])[labels]


def absorb_small(graph: Graph, labels: Array, min_size: int, work: Work) -> Array:
    """Give each cluster under `min_size`, smallest first, to the neighbour that it touches most."""
    sizes = np.bincount(labels).tolist()
    queue = sorted((size, cluster) for cluster, size in enumerate(sizes) if size < min_size)
    if not queue:
        return labels

    neighbors = _neighbor_weights(contract(graph, labels, work))
    moves = []
    while queue:
        size, cluster = heapq.heappop(queue)
        has_grown = size != sizes[cluster]
        if has_grown or not neighbors[cluster]:
            continue
        target = max(neighbors[cluster], key=neighbors[cluster].__getitem__)
        _move_edges(neighbors, source=cluster, target=target)
        moves.append((cluster, target))
        sizes[target] += size
        if sizes[target] < min_size:
            heapq.heappush(queue, (sizes[target], target))

    # Backwards, so that a target which moved later is settled first.
    final = np.arange(len(sizes), dtype=np.uint32)
    for cluster, target in reversed(moves):
        final[cluster] = final[target]
    return compact(final)[labels]


def join_populations(graph: Graph, labels: Array, points: Array, work: Work) -> Array:
    """Join each group of touching clusters that one Gaussian would explain."""
    joins = join_up(graph, labels, None, work)
    return apply_joins(labels, joins, within_populations(labels, joins, points, work))


def within_populations(labels: Array, joins: Sequence[Join], points: Array, work: Work) -> Array:
    """Mark the joins that lie within one population.

    That is judged from the top, because a slice of a Gaussian is no Gaussian.
    """
    n_clusters = n_groups(labels)
    cluster_cells = split_by_group(labels)
    below = clusters_below(n_clusters, joins)

    is_within = np.zeros(n_clusters + len(joins), bool)

    def judge(made: tuple[int, Join]) -> bool:
        node, join = made
        if is_within[node] or not join.boundary.contact > 0:
            return False
        clusters = [cluster_cells[cluster] for cluster in below[node]]
        return _are_one_population(points, clusters, len(below[join.first]))

    # Each thread judges a join, though one above it may yet make that needless.
    waiting = from_the_top(n_clusters, joins)
    for start in range(0, len(waiting), work.n_jobs):
        work.report("comparing clusters", start / len(joins))
        batch = waiting[start : start + work.n_jobs]
        for (node, join), is_one in zip(batch, work.map(judge, batch), strict=True):
            is_within[node] |= is_one
            is_within[[join.first, join.second]] = is_within[node]
    return is_within[n_clusters:]


def _are_one_population(points: Array, clusters: list[Array], n_on_first_side: int) -> bool:
    def cells_of(mask: Array) -> Array:
        return np.concatenate([clusters[cluster] for cluster in np.flatnonzero(mask)])

    def measure(mask: Array) -> Separation:
        return separate(points, cells_of(mask), cells_of(~mask))

    sizes = np.array([len(cells) for cells in clusters])
    first_side = np.arange(len(clusters)) < n_on_first_side
    return is_one_population(sizes, first_side, points.shape[1], measure)
