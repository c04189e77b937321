"""The best way to cut a group of cells in two: proposed on its own axes, chosen by the graph."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.labels import evenly_spaced
from .._graph.layout import spectral_coordinates
from .._graph.parts import Part, as_matrix, components, divide
from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .evidence import (
    FITTED_CELLS,
    Boundary,
    Separation,
    Whitened,
    leak,
    measure_scores,
    separate,
    valleys,
)
from .moves import move_nodes

# Proposals use this many leading axes. The rest are mostly noise for one lineage.
_AXES = 6
# The axes of each round of fitting a proposal, with `None` for all. More rounds fit noise.
_ROUNDS = (_AXES, _AXES, None, None)
# Local moves tidy the boundary, and this price keeps a side from melting away.
_MOVE_PRICE = 0.3

_PIECES = 6
_KMEANS_ROUNDS = 3


class Split(NamedTuple):
    """A part, and the side of each of its cells."""

    part: Part
    side: Array
    boundary: Boundary

    def halves(self) -> list[Part]:
        """Make the two sides parts of their own."""
        return divide(self.part.graph, self.side, self.part.cells)


class _Cuts(NamedTuple):
    """Some planes through the sampled cells."""

    sides: Array  # Cuts x sampled cells
    directions: Array  # Dimensions x cuts
    thresholds: Array
    valleys: Array


class Splitter:
    """Bisects the parts of one graph, in its embedding or else in their spectral coordinates."""

    def __init__(self, graph: Graph, points: Array | None, min_size: int, work: Work) -> None:
        self.graph = graph
        self.points = points
        self.min_size = min_size
        self.work = work
        self._total_degree = float(graph.degree.sum()) or 1.0

    def split(self, part: Part) -> Split | None:
        """Cut a part into two sides of at least `min_size`, which are connected if it is."""
        n_cells = len(part.cells)
        if n_cells < 2 * self.min_size:
            return None
        if self.points is None:
            points = spectral_coordinates(as_matrix(part.graph))
        else:
            points = self.points.take(part.cells, axis=0)
        axes = Whitened(evenly_spaced(points, 2 * FITTED_CELLS))

        for proposal in self._proposals(part.graph, points, axes):
            side = _make_connected(part.graph, proposal)
            if self.min_size <= np.count_nonzero(side) <= n_cells - self.min_size:
                contact = float(self._contacts(part.graph, side, n_cuts=1)[0])
                return Split(part, side, Boundary(contact, self._separation(points, axes, side)))
        return None

    def _separation(self, points: Array, axes: Whitened, side: Array) -> Separation:
        spectral = self.points is None
        is_second = side > 0
        if len(points) > FITTED_CELLS:
            first = np.flatnonzero(~is_second)
            return separate(points, first, np.flatnonzero(is_second), spectral=spectral)

        # The axes are those of all cells already, and need not be found again.
        scores, _ = axes.discriminate(is_second[None])
        return measure_scores(scores[0], is_second, points.shape[1], spectral=spectral)

    def _proposals(self, graph: Graph, points: Array, axes: Whitened) -> Iterator[Array]:
        """Yield sides, the least leaky first."""
        leading = np.ascontiguousarray(axes.whitened[:, :_AXES] * axes.spread[:_AXES])
        is_sampled = len(leading) < graph.n
        cuts = self._fit_cuts(leading, axes)

        # Bit c of a cell's mask is its side of cut c, so that one pass weighs all cuts.
        bits = np.uint32(1) << np.arange(len(cuts.sides), dtype=np.uint32)
        masks = np.empty(graph.n, np.uint32)
        if is_sampled:
            centred = points - axes.centre.astype(points.dtype)
            masks[:] = (centred @ cuts.directions.astype(points.dtype) > cuts.thresholds) @ bits
        else:
            masks[:] = bits @ cuts.sides

        leaks = leak(self._contacts(graph, masks, n_cuts=len(bits)), cuts.valleys)
        for cut in np.argsort(leaks, kind="stable"):
            side = (masks >> np.uint32(cut)) & np.uint32(1)
            yield move_nodes(graph, side, _MOVE_PRICE, self.work)

        # Where moves melt every side, as in a clique, any count of clusters must stay reachable.
        first_axis = points[:, 0] if is_sampled else leading[:, 0]
        rank = np.argsort(np.argsort(first_axis, kind="stable"))
        yield (rank >= graph.n // 2).astype(np.uint32)

    def _fit_cuts(self, leading: Array, axes: Whitened) -> _Cuts:
        """Start from rough cuts, and fit a discriminant to each for a few rounds."""
        # Each eigenvector of a graph is a cut already.
        sides = leading.T > 0 if self.points is None else kmeans_masks(leading)
        n_cells = len(leading)
        least_side = max(min(self.min_size, n_cells // 4), 1)

        for n_axes in _ROUNDS:
            sizes = sides.sum(axis=1)
            kept = sides[np.minimum(sizes, n_cells - sizes) >= least_side]
            scores, directions = axes.discriminate(kept, n_axes)

            # Cut halfway between the means of the two sides.
            n_high = kept.sum(axis=1)
            sum_high = (scores * kept).sum(axis=1)
            sum_low = scores.sum(axis=1) - sum_high
            thresholds = (sum_high / n_high + sum_low / (n_cells - n_high)) / 2
            sides = scores > thresholds[:, None]
        return _Cuts(sides, directions, thresholds, valleys(scores, kept)[:, 0])

    def _contacts(self, graph: Graph, masks: Array, n_cuts: int) -> Array:
        """Compute `Boundary.contact` for each cut, whose sides are the bits of `masks`."""
        between = np.zeros(n_cuts)
        side_degree = np.zeros(n_cuts)
        _weigh_cuts(graph, masks, between, side_degree)

        product = side_degree * (graph.degree.sum() - side_degree)
        contacts = np.full(n_cuts, np.inf)
        return np.divide(between * self._total_degree, product, out=contacts, where=product > 1e-9)


def _make_connected(graph: Graph, side: Array) -> Array:
    """Hand all but the largest component of each side, in turn, to the other."""
    side = side.copy()
    for number in (0, 1):
        component = components(graph, side)
        if component.max() < 2:
            break
        on_side = side == number
        largest = np.bincount(component[on_side], minlength=1).argmax()
        side[on_side & (component != largest)] = 1 - number
    return side


@kernel
def _weigh_cuts(graph: Graph, masks: Array, between: Array, side_degree: Array) -> None:
    """For each bit, sum the weight of the edges that leave its side, and the degrees on it."""
    indptr, indices, weights, _ = graph
    for cell, mask in enumerate(masks):
        for bit in range(len(side_degree)):
            side_degree[bit] += graph.degree[cell] * ((mask >> bit) & 1)
        for edge in range(indptr[cell], indptr[cell + 1]):
            leaving = mask & ~masks[indices[edge]]
            if leaving:
                for bit in range(len(between)):
                    between[bit] += weights[edge] * ((leaving >> bit) & 1)


def kmeans_masks(points: Array) -> Array:
    """Cut points into a few pieces, and return pieces x points masks."""
    n_points, n_axes = points.shape
    labels = np.zeros(n_points, np.uint32)
    centres = np.zeros((_PIECES, n_axes))
    squares = np.zeros((_PIECES, n_axes))
    sizes = np.zeros(_PIECES)
    scratch = np.empty((2, n_points))
    # With axes as rows, the inner loops run along memory and are vectorised.
    _kmeans(np.ascontiguousarray(points.T), labels, centres, squares, sizes, scratch)
    return labels == np.arange(_PIECES)[:, None]


@kernel
def _kmeans(
    axes: Array, labels: Array, centres: Array, squares: Array, sizes: Array, scratch: Array
) -> None:
    """Halve the widest piece, run a few rounds of k-means, and repeat."""
    for n_pieces in range(2, len(centres) + 1):
        _find_centres(axes, labels, n_pieces, centres, sizes)
        _halve_widest(axes, labels, centres, squares, n_pieces - 1)
        for _ in range(_KMEANS_ROUNDS):
            _find_centres(axes, labels, n_pieces, centres, sizes)
            _assign(axes, labels, n_pieces, centres, scratch[0], scratch[1])


@kernel
def _find_centres(axes: Array, labels: Array, n_pieces: int, centres: Array, sizes: Array) -> None:
    """Average the points of each piece. An empty piece has its centre at 0."""
    for piece in range(n_pieces):
        sizes[piece] = 1e-9
        for axis in range(len(axes)):
            centres[piece, axis] = 0
    for point, piece in enumerate(labels):
        sizes[piece] += 1
        for axis in range(len(axes)):
            centres[piece, axis] += axes[axis, point]
    for piece in range(n_pieces):
        for axis in range(len(axes)):
            centres[piece, axis] /= sizes[piece]


@kernel
def _assign(
    axes: Array, labels: Array, n_pieces: int, centres: Array, least: Array, distances: Array
) -> None:
    """Give each point to its nearest centre."""
    for piece in range(n_pieces):
        for point in range(len(labels)):
            distances[point] = 0
        for axis in range(len(axes)):
            centre = centres[piece, axis]
            for point in range(len(labels)):
                distances[point] += (axes[axis, point] - centre) ** 2

        # Both values are always written, so that this loop has no branch.
        for point in range(len(labels)):
            is_nearer = (distances[point] < least[point]) | (piece == 0)
            least[point] = distances[point] if is_nearer else least[point]
            labels[point] = piece if is_nearer else labels[point]


@kernel
def _halve_widest(axes: Array, labels: Array, centres: Array, squares: Array, new: int) -> None:
    """Give the label `new` to the upper half of the widest piece, along its widest axis."""
    for piece in range(new):
        for axis in range(len(axes)):
            squares[piece, axis] = 0
    for point, piece in enumerate(labels):
        for axis in range(len(axes)):
            squares[piece, axis] += (axes[axis, point] - centres[piece, axis]) ** 2

    widest = 0
    along = 0
    for piece in range(new):
        for axis in range(len(axes)):
            if squares[piece, axis] > squares[widest, along]:
                widest = piece
                along = axis

    for point in range(len(labels)):
        if labels[point] == widest and axes[along, point] > centres[widest, along]:
            labels[point] = new
