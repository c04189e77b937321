"""Cool fires cut a graph into small patches. Renumbering then keeps a patch together in memory.

A temperature c is held here as its *strictness*, `n / (c * D²)` for mean degree D, which depends on
neither the number of cells nor the scale of the weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._graph.graph import Graph
from .._graph.labels import intersect, label_groups, sort_by_group
from .._graph.parts import FEW_DIMENSIONS, as_matrix, clustering_coefficient, contract
from .._graph.search import EXACT_PAIRS
from .._graph.weights import N_NEIGHBORS
from .._runtime.kernel import Array, kernel, prefetch, prefetch_row
from .._runtime.rows import row_blocks
from .._runtime.threads import Work
from .fire import burn_all
from .moves import move_nodes, spread

# A wide graph keeps this many of each cell's edges. With those that others keep, that is about as
# many as scanpy's default gives.
_STRONGEST = 10
# Cells per patch, over the effective number of neighbours.
_PATCH_SIZE = 0.8
# A seed with more than this share of its degree already burnt burns alone.
_SMOTHER = 0.4
# No cell's degree counts for more than this times the mean, or hubs would carry a fire across.
_DEGREE_CAP = 0.8
# Past this many cells, patches grow with the graph,
_LARGE_GRAPH = 8_000
# up to this many times. A hotter young fire could jump one edge and swallow a rare type.
_MOST_GROWTH = 8

# The share of its degree that a cell pays to be in a patch of the usual size.
_PATCH_PRICE = 0.3
# The price of any later local move, over the strictness.
_PRICE = 2.5
# The first strictness, over the cube root of the number of patches.
_FIRST = 0.08
# The temperature doubles until so few fires are left, or up to this strictness.
_FEW_FIRES = 2000
_FINE = 0.25
# Then it rises by this factor,
_STEP = 1.25
# to this strictness, unless the fire runs away before.
_LAST = 0.06
# Cutting one population of noise reaches under this modularity, over the root of the neighbours.
_NOISE = 1.45
# A fire has run away once it has lost this share of the modularity that it had above noise.
_RUNAWAY = 0.1
# A fire that gives more than this share of its weight to others is no cluster.
_DUST = 0.5
# Over this modularity a graph is clean, and an embedding shows where a fire went too far.
_CLEAN = 0.8
# In up to about seven dimensions a graph has no hubs (Radovanović et al. 2010): its degrees vary
# by under this share. Cosine distances give that too, but close few triangles.
_EVEN_DEGREES = 0.27


class Kindling(NamedTuple):
    """A graph whose cells are numbered patch by patch.

    Isolated cells come last, and are no part of `graph`, so that no later step counts them.
    """

    graph: Graph
    cells: Array  # The original number of each cell,
    new_numbers: Array  # and the new number of each original one.
    patches: Array

    @property
    def n_isolated(self) -> int:
        """The number of cells that `graph` lacks."""
        return len(self.cells) - self.graph.n

    def restore(self, values: Array, isolated: Array | int = 0) -> Array:
        """Put per-cell values back in the original order."""
        if self.n_isolated:
            values = np.append(values, np.full(self.n_isolated, isolated, values.dtype))
        return values[self.new_numbers]

    def arrange(self, values: Array) -> Array:
        """Put per-cell values in the order of `graph`."""
        return values[self.cells[: self.graph.n]]

    def with_isolated(self) -> Kindling:
        """Take the isolated cells into the graph."""
        indptr = np.pad(self.graph.indptr, (0, self.n_isolated), "edge")
        degree = np.pad(self.graph.degree, (0, self.n_isolated))
        return self._replace(graph=self.graph._replace(indptr=indptr, degree=degree))


def effective_neighbors(graph: Graph) -> float:
    """Count a typical cell's neighbours so that faint edges hardly matter. At least 1."""
    if not len(graph.weights):
        return 1.0
    squares = np.einsum("i,i", graph.weights, graph.weights, dtype=np.float64)
    return max(float(graph.degree.sum() ** 2 / graph.n_linked / squares), 1.0)


def thinned(graph: Graph, work: Work) -> sp.csr_matrix | None:
    """Keep each cell's strongest edges, with all ties, if it has more than scanpy's default allows.

    The weak edges of a wide neighbourhood reach other types, and a fire would cross along them.
    """
    if len(graph.indices) <= 2 * N_NEIGHBORS * graph.n_linked:
        return None

    least = np.empty(graph.n, graph.weights.dtype)

    def find_least(rows: tuple[int, int]) -> None:
        strongest = np.empty(_STRONGEST, graph.weights.dtype)
        _least_of_strongest(graph, rows[0], rows[1], strongest, least)

    work.map(find_least, row_blocks(graph.indptr, work.n_jobs))

    # An edge stays if it is among the strongest at either end.
    is_kept = graph.weights >= least[graph.indices]
    is_kept |= graph.weights >= np.repeat(least, np.diff(graph.indptr))
    if is_kept.all():
        return None
    matrix = as_matrix(graph).copy()
    matrix.data *= is_kept
    matrix.eliminate_zeros()
    return matrix


@kernel
def _least_of_strongest(
    graph: Graph, start: int, stop: int, strongest: Array, least: Array
) -> None:
    """Find the least of each row's strongest weights. `strongest` holds those in rising order."""
    for row in range(start, stop):
        for place in range(len(strongest)):
            strongest[place] = 0
        for weight in graph.weights[graph.indptr[row] : graph.indptr[row + 1]]:
            if weight <= strongest[0]:
                continue
            place = 0
            while place + 1 < len(strongest) and strongest[place + 1] < weight:
                strongest[place] = strongest[place + 1]
                place += 1
            strongest[place] = weight
        least[row] = strongest[0]


def patch_size(graph: Graph) -> float:
    """Choose how many cells a cool fire should burn."""
    growth = min(max(graph.n_linked / _LARGE_GRAPH, 1), _MOST_GROWTH)
    return _PATCH_SIZE * effective_neighbors(graph) * growth


def kindle(graph: Graph, order: Array, start: float, work: Work) -> Kindling:
    """Burn the graph so cool that a fire stops near `patch_size` cells, and renumber it.

    Seeds and numbers follow `order`. All later steps work on the result, and so never see the order
    of the rows. The first fire is lit at the share `start` of that order.
    """
    work.report("finding patches", 0.05)
    linked, isolated = np.split(order, [graph.n_linked])
    linked = np.roll(linked, -int(start * len(linked)))
    mean_degree = graph.degree.sum() / len(linked)
    temperature = patch_size(graph) / (float(mean_degree) or 1.0) ** 2
    cap = _DEGREE_CAP * temperature * mean_degree
    patches = burn_all(graph, temperature, linked, smother=_SMOTHER, cap=cap).labels

    work.report("finding patches", 0.2)
    _, by_patch = sort_by_group(patches[linked])
    linked = linked[by_patch]
    cells = np.append(linked, isolated)
    new_numbers = np.empty_like(order)
    new_numbers[cells] = np.arange(graph.n, dtype=np.uint32)
    renumbered = _renumbered(graph, linked, new_numbers, work)
    return Kindling(renumbered, cells, new_numbers, patches[linked])


def _renumbered(graph: Graph, cells: Array, new_numbers: Array, work: Work) -> Graph:
    result = Graph(
        indptr=np.zeros(len(cells) + 1, np.uint32),
        indices=np.empty_like(graph.indices),
        weights=np.empty_like(graph.weights),
        degree=graph.degree[cells],
    )
    np.cumsum(np.diff(graph.indptr)[cells], out=result.indptr[1:])
    blocks = row_blocks(result.indptr, work.n_jobs)
    work.map(
        lambda block: _copy_rows(graph, cells, new_numbers, block[0], block[1], result), blocks
    )

    # The order of a row's edges decides exact ties. A graph too large to be exact is spared this.
    if result.n**2 <= EXACT_PAIRS:
        as_matrix(result).sort_indices()
    return result


@kernel
def _copy_rows(
    graph: Graph, cells: Array, new_numbers: Array, start: int, stop: int, result: Graph
) -> None:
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
        result.indices[edge] = new_numbers[result.indices[edge]]


def warm(kindling: Kindling, work: Work, *, has_embedding: bool) -> tuple[Array, float]:
    """Label the kindling's cells, and return the temperature that was reached.

    If the graph `has_embedding`, the second look can both join and open the clusters afterwards.
    """
    graph = kindling.graph
    if not len(graph.indices):
        return np.arange(graph.n, dtype=np.uint32), 1.0

    work.report("growing clusters", 0.3)
    price = _PATCH_PRICE * np.sqrt(graph.n / patch_size(graph))
    patches = move_nodes(graph, kindling.patches, price, work, keep_alone=False)
    patches, patch_labels, strictness = _fine_clusters(graph, patches, work)

    work.report("growing clusters", 0.6)
    fine = move_nodes(graph, patch_labels[patches], _PRICE * strictness, work, keep_alone=False)
    pieces = intersect(fine, patches)
    noisy = _noisy_range(graph, has_embedding=has_embedding)
    piece_graph = contract(graph, pieces, work)
    piece_labels = label_groups(fine, pieces)
    piece_labels, strictness = _last_clusters(piece_graph, piece_labels, strictness, noisy, work)

    work.report("growing clusters", 0.8)
    labels = move_nodes(graph, piece_labels[pieces], _PRICE * strictness, work, keep_alone=False)
    return labels, float(graph.n / graph.degree.mean() ** 2 / strictness)


def _fine_clusters(graph: Graph, patches: Array, work: Work) -> tuple[Array, Array, float]:
    """Double the temperature while the fires are many, but not past `_FINE`.

    Return each cell's patch, each patch's fine cluster, and the strictness that was reached.
    """
    fires = contract(graph, patches, work)
    strictness = max(_FIRST * float(np.cbrt(fires.n)), _FINE)
    while True:
        alone = np.arange(fires.n, dtype=np.uint32)
        labels, fires = _step(fires, alone, fires, strictness, work)
        if fires.n <= _FEW_FIRES or strictness == _FINE:
            return patches, labels, strictness
        # These merges are for good, which makes all later steps cheaper.
        patches = labels[patches]
        strictness = max(strictness / 2, _FINE)


def _last_clusters(
    graph: Graph, labels: Array, strictness: float, noisy: tuple[float, float], work: Work
) -> tuple[Array, float]:
    """Warm fine clusters to `_LAST` until no more merge, or to the step before the fire runs away.

    Between noisy types even true boundaries leak, and a hot fire crosses them all. That shows as a
    fall of modularity. It counts only if the best modularity was in the `noisy` range. Each round
    of merging is judged by itself, since a large graph is still dust when `_LAST` is reached.
    """
    noise, clean = noisy
    fires = contract(graph, labels, work)
    best = _modularity(fires)
    while True:
        hotter = max(strictness / _STEP, _LAST)
        merged, merged_fires = _step(graph, labels, fires, hotter, work)
        modularity = _modularity(merged_fires)
        best = max(best, modularity)
        if noise < best < clean and best - modularity > _RUNAWAY * (best - noise):
            return _without_dust(graph, labels, fires, strictness, work), strictness
        if hotter == _LAST and merged_fires.n == fires.n:
            return merged, hotter
        labels, fires, strictness = merged, merged_fires, hotter


def _without_dust(
    graph: Graph, labels: Array, fires: Graph, strictness: float, work: Work
) -> Array:
    """Join each fire that leaks most of its weight to the one that it has most contact with.

    In a large, noisy graph the fire runs away while many cells are still in such specks. Contact
    favours no large fire, so the specks of one type find each other. In a very noisy graph whole
    types leak that much, so this too stops before it runs away.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import

    while True:
        weights = as_matrix(fires)
        leaked = weights.sum(axis=1).A1
        dust = np.flatnonzero(leaked > _DUST * fires.degree)
        if not len(dust):
            return labels

        contact = weights[dust].multiply(1 / fires.degree)
        partners = contact.argmax(axis=1).A1
        links = sp.csr_matrix((np.ones(len(dust)), (dust, partners)), weights.shape)
        _, merged = connected_components(links, directed=False)
        joined = move_nodes(graph, merged.astype(np.uint32)[labels], _PRICE * strictness, work)
        joined_fires = contract(graph, joined, work)
        if _modularity(joined_fires) < (1 - _RUNAWAY) * _modularity(fires):
            return labels
        labels, fires = joined, joined_fires


def _noisy_range(graph: Graph, *, has_embedding: bool) -> tuple[float, float]:
    """Give the modularities between which a graph may hold noisy types."""
    noise = _NOISE / np.sqrt(effective_neighbors(graph))
    if has_embedding:
        return noise, _CLEAN

    # In few dimensions any slicing of one population has a high modularity, and would stay.
    has_even_degrees = graph.degree.std() < _EVEN_DEGREES * graph.degree.mean()
    if has_even_degrees and clustering_coefficient(graph) > FEW_DIMENSIONS:
        return 1.0, 1.0
    return noise, 1.0


def _modularity(fires: Graph) -> float:
    """Measure the share of weight within fires, less what a random graph would give."""
    total_degree = fires.degree.sum()
    leak = fires.weights.sum(dtype=np.float64) / total_degree
    return float(1 - leak - np.square(fires.degree / total_degree).sum())


def _step(
    graph: Graph, labels: Array, fires: Graph, strictness: float, work: Work
) -> tuple[Array, Graph]:
    """Spread between the `fires` of `labels`, and move nodes. Return the new labels and fires."""
    merged = spread(fires, strictness, work)
    labels = move_nodes(graph, merged[labels], _PRICE * strictness, work)
    return labels, contract(graph, labels, work)
