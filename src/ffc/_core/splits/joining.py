"""Clusters joined two by two, across the weakest boundary first."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..graph.contraction import contract
from ..graph.labels import compact, members, n_groups
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .evidence import Boundary
from .separation import Separation, separate

_NO_CONTACT = Separation(0.0, np.inf, None, 0)
_UNMEASURED = Separation(1.0, 0.0, None, 0)
_MOST_PLACED = 2000  # Islands. Comparing the centres of more would take memory by their square.


class Join(NamedTuple):
    """Two nodes that become one. The clusters are the first nodes, and each join makes the next."""

    first: int
    second: int
    boundary: Boundary


def neighbor_weights(between: Graph) -> list[dict[int, float]]:
    """List each node's neighbours, with the weight to each."""
    indices, weights = between.indices.tolist(), between.weights.tolist()
    return [dict(zip(indices[a:b], weights[a:b], strict=True)) for a, b in pairwise(between.indptr.tolist())]


def merge_neighbors(near: list[dict[int, float]], source: int, target: int) -> None:
    """Give the edges of `source` to `target`."""
    own = near[target]
    for other, weight in near[source].items():
        del (theirs := near[other])[source]
        if other != target:
            theirs[target] = own[other] = own.get(other, 0.0) + weight
    near[source] = {}


def join_up(graph: Graph, labels: Array, points: Array | None, work: Work, *, islands: bool = False) -> list[Join]:
    """Join clusters until none touch; with `islands`, until one is left.

    A valley can only lower a pair's leak. So a pair is measured only when, with none, it would be next.
    """
    between, total = contract(graph, labels, work), float(graph.degree.sum()) or 1.0
    near, degree = neighbor_weights(between), between.degree.tolist()
    bounds, ordered = members(labels)
    cells = dict(enumerate(np.split(ordered, bounds[1:-1])))
    queue: list[tuple[float, int, int, Boundary]] = []
    joins: list[Join] = []
    waiting: dict[int, list[int]] = {}  # Each node's older neighbours that are still to be offered, the best last.

    def offer(first: int, second: int, separation: Separation = _UNMEASURED) -> None:
        boundary = Boundary(near[first][second] * total / (degree[first] * degree[second]), separation)
        heapq.heappush(queue, (-boundary.leak, first, second, boundary))

    def offer_next(node: int) -> None:
        own = near[node]
        if node not in waiting:
            waiting[node] = sorted((other for other in own if other < node), key=lambda o: own[o] / degree[o])
        while waiting[node]:
            if (other := waiting[node].pop()) in own:
                return offer(other, node)

    def join(first: int, second: int, boundary: Boundary) -> int:
        node = len(near)
        joins.append(Join(first, second, boundary))
        cells[node] = np.concatenate([cells.pop(first), cells.pop(second)])
        degree.append(degree[first] + degree[second])
        near.append({})
        for child in (first, second):
            merge_neighbors(near, child, node)
            del waiting[child]
        offer_next(node)
        return node

    for node in range(between.n):
        offer_next(node)
    while queue:
        _, first, second, boundary = heapq.heappop(queue)
        if second in cells and boundary.separation is _UNMEASURED:
            offer_next(second)
        if first not in cells or second not in cells:
            continue
        work.report("comparing clusters", len(joins) / between.n)
        if boundary.separation is _UNMEASURED and points is not None:
            offer(first, second, separate(points, cells[first], cells[second]))
        else:
            join(first, second, boundary)
    if islands and len(cells) > 1:
        nodes = list(cells)
        for first, second in _island_pairs(list(cells.values()), points):
            nodes.append(join(nodes[first], nodes[second], Boundary(0.0, _NO_CONTACT)))
    return joins


def _island_pairs(islands: list[Array], points: Array | None) -> list[tuple[int, int]]:
    """Order the joins of groups that share no edge: by their centres, or without those, smallest first."""
    if points is not None and len(islands) <= _MOST_PLACED:
        from scipy.cluster.hierarchy import linkage

        centres = np.array([points[cells].mean(axis=0) for cells in islands])
        return [(int(first), int(second)) for first, second in linkage(centres, "average")[:, :2]]
    sizes = sorted((len(cells), node) for node, cells in enumerate(islands))
    pairs: list[tuple[int, int]] = []
    while len(sizes) > 1:
        (size, first), (other, second) = heapq.heappop(sizes), heapq.heappop(sizes)
        heapq.heappush(sizes, (size + other, len(islands) + len(pairs)))
        pairs.append((first, second))
    return pairs


def clusters_below(count: int, joins: Sequence[Join]) -> list[Array]:
    """List the clusters under each node."""
    below = [np.array([cluster]) for cluster in range(count)]
    for join in joins:
        below.append(np.concatenate([below[join.first], below[join.second]]))
    return below


def apply_joins(labels: Array, joins: Sequence[Join], chosen: Iterable[bool]) -> Array:
    """Merge the clusters under each chosen join."""
    count = n_groups(labels)
    owner, merged = np.arange(count + len(joins), dtype=np.uint32), [False] * count + list(chosen)
    for node, (first, second, _) in reversed(list(enumerate(joins, count))):
        if merged[node]:
            owner[[first, second]], merged[first], merged[second] = owner[node], True, True
    return compact(owner[:count])[labels]


def absorb_small(graph: Graph, labels: Array, min_size: int, work: Work) -> Array:
    """Give each cluster of under `min_size` cells, smallest first, to the neighbour that it touches most."""
    sizes = np.bincount(labels).tolist()
    queue = sorted((size, node) for node, size in enumerate(sizes) if size < min_size)
    if not queue:
        return labels
    near, moves = neighbor_weights(contract(graph, labels, work)), []
    while queue:
        size, node = heapq.heappop(queue)
        if size == sizes[node] and near[node]:
            target = max(near[node], key=near[node].__getitem__)
            merge_neighbors(near, node, target)
            moves.append((node, target))
            sizes[target] += size
            if sizes[target] < min_size:
                heapq.heappush(queue, (sizes[target], target))
    owner = np.arange(len(sizes), dtype=np.uint32)
    for node, target in reversed(moves):
        owner[node] = owner[target]
    return compact(owner)[labels]
