"""Groups of nodes as graphs of their own, and their connected components."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel, prefetch, prefetch_row
from .labels import members
from .loading import Graph

_SAMPLED_NODES = 500  # Enough to know the share of closed triangles to a hundredth or two.


class Part(NamedTuple):
    """Some cells, and the edges among them. Degrees stay those of the whole graph."""

    cells: Array
    graph: Graph


def divide(graph: Graph, labels: Array, cells: Array | None = None) -> list[Part]:
    """Make a part of each group. `cells` names the graph's nodes, if it is a part itself."""
    bounds, nodes = members(labels)
    place = np.empty(graph.n, np.uint32)
    place[nodes] = np.arange(graph.n, dtype=np.uint32) - bounds[labels[nodes]]
    spare = len(graph.indices) + 1
    indices, weights = np.empty(spare, np.uint32), np.empty(spare, graph.weights.dtype)
    inner = Graph(np.zeros(graph.n + 1, np.uint32), indices, weights, graph.degree[nodes])
    _copy_inner_edges(graph, labels, nodes, place, inner)
    names, parts = nodes if cells is None else cells[nodes], []
    for start, stop in pairwise(bounds.tolist()):
        indptr = inner.indptr[start : stop + 1]
        edges = slice(indptr[0], indptr[-1])
        own = Graph(indptr - indptr[0], indices[edges], weights[edges], inner.degree[start:stop])
        parts.append(Part(names[start:stop], own))
    return parts


def components(graph: Graph, labels: Array) -> Array:
    """Label the connected components of all groups, in the order of their first nodes."""
    found = np.zeros(graph.n, np.uint32)
    _number_components(graph, labels.copy(), np.empty(graph.n + 1, np.uint32), found)
    return found


def as_matrix(graph: Graph) -> sp.csr_matrix:
    """View a graph as a scipy matrix."""
    small = len(graph.indices) < 2**31
    indices, indptr = (array.view(np.int32) if small else array.astype(np.int64) for array in graph[1::-1])
    return sp.csr_matrix((graph.weights, indices, indptr), shape=(graph.n, graph.n))


def closed_share(graph: Graph) -> float:
    """Estimate how often two neighbours of a cell are neighbours too. It falls as dimensions are added."""
    rows = np.unique(np.linspace(0, graph.n - 1, _SAMPLED_NODES).astype(np.uint32))
    return _closed_share(graph, rows, np.zeros(graph.n, np.bool_))


@kernel
def _copy_inner_edges(graph: Graph, labels: Array, nodes: Array, place: Array, inner: Graph) -> None:
    """Fill `inner` with the rows of `nodes`, less the edges that leave their group."""
    indptr, indices, weights, _ = graph
    filled = np.uint64(0)
    for row, node in enumerate(nodes):
        prefetch_row(indices, weights, indptr[nodes[min(row + 6, len(nodes) - 1)]])
        for edge in range(indptr[node], indptr[node + 1]):
            inner.indices[filled], inner.weights[filled] = place[indices[edge]], weights[edge]
            filled += np.uint64(labels[indices[edge]] == labels[node])
        inner.indptr[row + 1] = filled


@kernel
def _number_components(graph: Graph, labels: Array, queue: Array, found: Array) -> None:
    """Search breadth first from each node not yet reached. A reached node loses its label."""
    indptr, indices, _, _ = graph
    count, reached = 0, np.uint32(0xFFFFFFFF)
    for first in range(len(labels)):
        label = labels[first]
        if label == reached:
            continue
        queue[0], labels[first] = first, reached
        head, tail = 0, 1
        while head < tail:
            prefetch(indptr, queue[min(head + 12, tail - 1)])
            prefetch_row(indices, indices, indptr[queue[min(head + 6, tail - 1)]])
            node = queue[head]
            found[node] = count
            head += 1
            for edge in range(indptr[node], indptr[node + 1]):
                if labels[indices[edge]] == label:
                    labels[indices[edge]] = reached
                    queue[tail] = indices[edge]
                    tail += 1
        count += 1


@kernel
def _closed_share(graph: Graph, rows: Array, marked: Array) -> float:
    """See `closed_share`."""
    indptr, indices, _, _ = graph
    total = 0.0
    for node in rows:
        near, closed = indices[indptr[node] : indptr[node + 1]], 0
        for other in near:
            marked[other] = True
        for other in near:
            for edge in range(indptr[other], indptr[other + 1]):
                closed += marked[indices[edge]]
        for other in near:
            marked[other] = False
        total += closed / max(len(near) * (len(near) - 1), 1)
    return total / len(rows)
