"""Groups of nodes: as graphs of their own, as connected components, and as single nodes."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import AHEAD, Array, kernel, prefetch, prefetch_row
from .._runtime.rows import row_blocks, stack_indptrs, stack_rows
from .._runtime.threads import Work
from .graph import Graph
from .labels import sort_by_group

# Enough nodes to know the share of closed triangles to a hundredth or two.
_SAMPLED_NODES = 500
# Where this share of triangles closes, a graph has few dimensions, and no noise to see through.
FEW_DIMENSIONS = 0.2

_NODES_WORTH_A_THREAD = 10_000


class Part(NamedTuple):
    """Some cells, and the edges among them. Degrees stay those of the whole graph."""

    cells: Array
    graph: Graph


def divide(graph: Graph, labels: Array, work: Work, cells: Array | None = None) -> list[Part]:
    """Make a part of each group. `cells` names the graph's nodes, if it is a part itself."""
    bounds, nodes = sort_by_group(labels)
    row_in_part = np.empty(graph.n, np.uint32)
    row_in_part[nodes] = np.arange(graph.n, dtype=np.uint32) - bounds[labels[nodes]]

    edges_per_node = np.diff(graph.indptr)

    def inner_rows(block: tuple[int, int]) -> Graph:
        own = nodes[block[0] : block[1]]
        # The kernel may write one edge past the last.
        rows = _room_for(graph, len(own), n_edges=int(edges_per_node[own].sum()) + 1)
        _copy_inner_edges(graph, labels, own, row_in_part, rows)
        return rows

    # All parts share one set of buffers.
    blocks = row_blocks(graph.indptr, work.n_jobs)
    inner = _stacked(work.map(inner_rows, blocks), work)

    sorted_cells = nodes if cells is None else cells[nodes]
    parts = []
    for start, stop in pairwise(bounds.tolist()):
        indptr = inner.indptr[start : stop + 1]
        edges = slice(indptr[0], indptr[-1])
        subgraph = Graph(
            indptr=indptr - indptr[0],
            indices=inner.indices[edges],
            weights=inner.weights[edges],
            degree=inner.degree[start:stop],
        )
        parts.append(Part(sorted_cells[start:stop], subgraph))
    return parts


def _room_for(graph: Graph, n_rows: int, *, n_edges: int) -> Graph:
    """Allocate some rows, with weights of the type that `graph` has."""
    return Graph(
        indptr=np.zeros(n_rows + 1, np.uint32),
        indices=np.empty(n_edges, np.uint32),
        weights=np.empty(n_edges, graph.weights.dtype),
        degree=np.zeros(n_rows),
    )


def _stacked(blocks: list[Graph], work: Work) -> Graph:
    """Join blocks of rows, without the room that they have left unused."""
    return Graph(
        indptr=stack_indptrs([block.indptr for block in blocks], np.uint32),
        indices=stack_rows([block.indices[: block.indptr[-1]] for block in blocks], work),
        weights=stack_rows([block.weights[: block.indptr[-1]] for block in blocks], work),
        degree=np.concatenate([block.degree for block in blocks]),
    )


def components(graph: Graph, labels: Array) -> Array:
    """Label the connected components of all groups, in the order of their first nodes."""
    component = np.zeros(graph.n, np.uint32)
    queue = np.empty(graph.n + 1, np.uint32)
    _number_components(graph, labels.copy(), queue, component)
    return component


def as_matrix(graph: Graph) -> sp.csr_matrix:
    """View a graph as a scipy matrix, which needs signed indices."""
    if len(graph.indices) < 2**31:
        indices = graph.indices.view(np.int32)
        indptr = graph.indptr.view(np.int32)
    else:
        indices = graph.indices.astype(np.int64)
        indptr = graph.indptr.astype(np.int64)
    return sp.csr_matrix((graph.weights, indices, indptr), shape=(graph.n, graph.n))


def clustering_coefficient(graph: Graph) -> float:
    """Estimate how often two neighbours of a cell are neighbours too. Dimensions lower it."""
    sample = np.unique(np.linspace(0, graph.n - 1, _SAMPLED_NODES).astype(np.uint32))
    return _mean_closed_share(graph, sample, np.zeros(graph.n, np.bool_))


@kernel
def _copy_inner_edges(
    graph: Graph, labels: Array, nodes: Array, row_in_part: Array, inner: Graph
) -> None:
    """Fill `inner` with the rows of `nodes`, less the edges that leave their group."""
    indptr, indices, weights, degree = graph
    filled = np.uint64(0)
    for row, node in enumerate(nodes):
        prefetch_row(indices, weights, indptr[nodes[min(row + 6, len(nodes) - 1)]])
        for edge in range(indptr[node], indptr[node + 1]):
            # Every edge is written, but only an inner one is kept. That needs no branch.
            other = indices[edge]
            inner.indices[filled] = row_in_part[other]
            inner.weights[filled] = weights[edge]
            filled += np.uint64(labels[other] == labels[node])
        inner.indptr[row + 1] = filled
        inner.degree[row] = degree[node]


@kernel
def _number_components(graph: Graph, labels: Array, queue: Array, component: Array) -> None:
    """Search breadth first from each node not yet reached. A reached node loses its label."""
    indptr, indices, _, _ = graph
    reached = np.uint32(0xFFFFFFFF)
    count = 0
    for first in range(len(labels)):
        label = labels[first]
        if label == reached:
            continue

        queue[0] = first
        labels[first] = reached
        head = 0
        tail = 1
        while head < tail:
            prefetch(indptr, queue[min(head + 12, tail - 1)])
            prefetch_row(indices, indices, indptr[queue[min(head + 6, tail - 1)]])
            node = queue[head]
            component[node] = count
            head += 1
            for edge in range(indptr[node], indptr[node + 1]):
                if labels[indices[edge]] == label:
                    labels[indices[edge]] = reached
                    queue[tail] = indices[edge]
                    tail += 1
        count += 1


@kernel
def _mean_closed_share(graph: Graph, sample: Array, is_neighbor: Array) -> float:
    """Average, over some nodes, the share of pairs of their neighbours that an edge joins."""
    indptr, indices, _, _ = graph
    total = 0.0
    for node in sample:
        neighbors = indices[indptr[node] : indptr[node + 1]]
        for other in neighbors:
            is_neighbor[other] = True

        n_closed = 0
        for other in neighbors:
            for edge in range(indptr[other], indptr[other + 1]):
                n_closed += is_neighbor[indices[edge]]
        total += n_closed / max(len(neighbors) * (len(neighbors) - 1), 1)

        for other in neighbors:
            is_neighbor[other] = False
    return total / len(sample)


def contract(graph: Graph, labels: Array, work: Work) -> Graph:
    """Make each group of nodes one node, summing the weights between groups."""
    bounds, nodes = sort_by_group(labels)
    n_groups = len(bounds) - 1
    edges_per_node = np.diff(graph.indptr)

    def group_rows(block: tuple[int, int]) -> Graph:
        first, stop = block
        n_edges = int(edges_per_node[nodes[bounds[first] : bounds[stop]]].sum())
        rows = _room_for(graph, stop - first, n_edges=min(n_edges, (stop - first) * n_groups))
        sums = np.zeros(n_groups)
        seen = np.empty(n_groups + 1, np.uint32)
        _contract(graph, labels, bounds, nodes, sums, seen, first, rows)
        return rows

    blocks = row_blocks(bounds, work.n_jobs, least=_NODES_WORTH_A_THREAD)
    return _stacked(work.map(group_rows, blocks), work)


@kernel
def _contract(
    graph: Graph,
    labels: Array,
    bounds: Array,
    nodes: Array,
    sums: Array,
    seen: Array,
    first: int,
    result: Graph,
) -> None:
    """Fill `result` with the unsorted rows of the groups from `first` on."""
    indptr, indices, weights, degree = graph
    last_node = len(nodes) - 1
    last_edge = np.uint64(len(indices) - 1)
    filled = 0
    for row in range(len(result.degree)):
        group = first + row
        n_seen = np.uint64(0)
        for position in range(np.int64(bounds[group]), np.int64(bounds[group + 1])):
            prefetch_row(indices, weights, indptr[nodes[min(position + 4, last_node)]])
            node = nodes[position]
            result.degree[row] += degree[node]
            for edge in range(indptr[node], indptr[node + 1]):
                prefetch(labels, indices[min(edge + AHEAD, last_edge)])
                other = labels[indices[edge]]
                # Every group is written, but only a new one is kept. That needs no branch.
                seen[n_seen] = other
                n_seen += np.uint64(sums[other] == 0)
                sums[other] += weights[edge]

        for other in seen[:n_seen]:
            if other != group:
                result.indices[filled] = other
                result.weights[filled] = sums[other]
                filled += 1
            sums[other] = 0
        result.indptr[row + 1] = filled
