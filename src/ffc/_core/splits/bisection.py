"""The best way to cut a group of cells in two: proposed on its own principal axes, and chosen by the graph."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..clustering.local_moves import move_nodes
from ..graph.labels import spaced
from ..graph.loading import Graph
from ..graph.parts import Part, as_matrix, components, divide
from ..graph.spectral import spectral_coordinates
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work
from .evidence import Boundary, leak
from .separation import FITTED, Axes, measured, separate, valleys

_AXES = 6  # Proposals use these leading axes. The rest are mostly noise for one lineage.
_PIECES, _KMEANS_ROUNDS = 6, 3  # Each piece of k-means proposes itself against the rest.
_ROUNDS = (_AXES, _AXES, None, None)  # The axes of each round of fitting a proposal. More rounds fit noise.
_MOVE_PRICE = 0.3  # Local moves tidy the boundary, and this price keeps a side from melting.


class Split(NamedTuple):
    """A part, and the side of each of its cells."""

    part: Part
    side: Array
    boundary: Boundary

    def halves(self) -> list[Part]:
        """Make the two sides parts of their own."""
        return divide(self.part.graph, self.side, self.part.cells)


class Splitter:
    """Bisects the parts of one graph, in its embedding or else in each part's spectral coordinates."""

    def __init__(self, graph: Graph, points: Array | None, min_size: int, work: Work) -> None:
        self.graph, self.points, self.min_size, self.work = graph, points, min_size, work
        self.total = float(graph.degree.sum()) or 1.0

    def split(self, part: Part) -> Split | None:
        """Cut a part into two sides of at least `min_size`, which are connected if it is."""
        graph, n = part.graph, len(part.cells)
        if n < 2 * self.min_size:
            return None
        points = spectral_coordinates(as_matrix(graph)) if self.points is None else self.points.take(part.cells, axis=0)
        axes, spectral = Axes(spaced(points, 2 * FITTED)), self.points is None
        for side in self._proposals(graph, points, axes):
            if self.min_size <= np.count_nonzero(side := _connected(graph, side)) <= n - self.min_size:
                if n <= FITTED:  # The axes are those of all cells already.
                    separation = measured(
                        axes.discriminate(side[None] > 0)[0][0], side > 0, points.shape[1], spectral=spectral
                    )
                else:
                    separation = separate(points, np.flatnonzero(side == 0), np.flatnonzero(side), spectral=spectral)
                return Split(part, side, Boundary(float(self._contacts(graph, side, 1)[0]), separation))
        return None

    def _proposals(self, graph: Graph, points: Array, axes: Axes) -> Iterator[Array]:
        """Yield sides, best first."""
        leading = np.ascontiguousarray(axes.whitened[:, :_AXES] * axes.spread[:_AXES])
        # Each eigenvector of a graph is a cut already.
        sides, least = (
            leading.T > 0 if self.points is None else _pieces(leading),
            max(min(self.min_size, len(leading) // 4), 1),
        )
        for n_axes in _ROUNDS:
            counts = sides.sum(axis=1)
            fitted = sides[np.minimum(counts, len(leading) - counts) >= least]
            scores, directions = axes.discriminate(fitted, n_axes)
            high, count = (scores * fitted).sum(axis=1), fitted.sum(axis=1)
            place = (high / count + (scores.sum(axis=1) - high) / (len(leading) - count)) / 2
            sides = scores > place[:, None]
        valley = valleys(scores, fitted)[:, 0]

        bits, masks = np.uint32(1) << np.arange(len(sides), dtype=np.uint32), np.empty(graph.n, np.uint32)
        if len(leading) == graph.n:
            masks[:] = bits @ sides
        else:
            masks[:] = ((points - axes.centre.astype(points.dtype)) @ directions.astype(points.dtype) > place) @ bits
        for best in np.argsort(leak(self._contacts(graph, masks, len(bits)), valley), kind="stable"):
            side = (masks >> np.uint32(best)) & np.uint32(1)
            yield move_nodes(graph, side, _MOVE_PRICE, self.work)
        # Where moves melt every side, as in a clique, any count of clusters must still be reachable.
        order = np.argsort(leading[:, 0] if len(leading) == graph.n else points[:, 0], kind="stable")
        yield (np.argsort(order) >= graph.n // 2).astype(np.uint32)

    def _contacts(self, graph: Graph, masks: Array, count: int) -> Array:
        """Compute `Boundary.contact` for each of `count` cuts, whose sides are the bits of `masks`."""
        between, degree = np.zeros((2, count))
        _weigh_cuts(graph, masks, between, degree)
        product = degree * (graph.degree.sum() - degree)
        return np.divide(between * self.total, product, out=np.full(count, np.inf), where=product > 1e-9)


def _connected(graph: Graph, side: Array) -> Array:
    """Hand the stray components of each side in turn to the other."""
    side = side.copy()
    for own in (0, 1):
        found = components(graph, side)
        if found.max() < 2:
            break
        sizes = np.bincount(found[side == own], minlength=1)
        side[(side == own) & (found != sizes.argmax())] = 1 - own
    return side


def _pieces(points: Array) -> Array:
    """Return a mask for each piece of k-means. It starts from halvings, so nothing is random."""
    labels, (centres, squares) = np.zeros(len(points), np.uint32), np.zeros((2, _PIECES, points.shape[1]))
    _k_means(np.ascontiguousarray(points.T), labels, centres, squares, np.zeros(_PIECES), np.empty((2, len(points))))
    return labels == np.arange(_PIECES)[:, None]


@kernel
def _k_means(axes: Array, labels: Array, centres: Array, squares: Array, sizes: Array, scratch: Array) -> None:
    """Halve the widest piece along its widest axis, run a few rounds of k-means, and repeat. `axes` is axes x cells."""
    least, distances = scratch[0], scratch[1]
    for count in range(2, len(centres) + 1):
        for turn in range(_KMEANS_ROUNDS + 1):
            for piece in range(count):
                sizes[piece] = 1e-9
                for axis in range(len(axes)):
                    centres[piece, axis] = squares[piece, axis] = 0
            for cell, piece in enumerate(labels):
                sizes[piece] += 1
                for axis in range(len(axes)):
                    centres[piece, axis] += axes[axis, cell]
            for piece in range(count):
                for axis in range(len(axes)):
                    centres[piece, axis] /= sizes[piece]
            if turn == 0:
                _halve_widest(axes, labels, centres, squares, count - 1)
                continue
            for piece in range(count):
                for cell in range(len(labels)):
                    distances[cell] = 0
                for axis in range(len(axes)):
                    centre = centres[piece, axis]
                    for cell in range(len(labels)):
                        distances[cell] += (axes[axis, cell] - centre) ** 2
                for cell in range(len(labels)):
                    nearer = (distances[cell] < least[cell]) | (piece == 0)
                    least[cell] = distances[cell] if nearer else least[cell]
                    labels[cell] = piece if nearer else labels[cell]


@kernel
def _halve_widest(axes: Array, labels: Array, centres: Array, squares: Array, new: int) -> None:
    """Give the upper half of the widest piece the label `new`."""
    widest, along = 0, 0
    for cell, label in enumerate(labels):
        for axis in range(len(axes)):
            squares[label, axis] += (axes[axis, cell] - centres[label, axis]) ** 2
    for piece in range(new):
        for axis in range(len(axes)):
            if squares[piece, axis] > squares[widest, along]:
                widest, along = piece, axis
    for cell in range(len(labels)):
        if labels[cell] == widest and axes[along, cell] > centres[widest, along]:
            labels[cell] = new


@kernel
def _weigh_cuts(graph: Graph, masks: Array, between: Array, degree: Array) -> None:
    """For each bit, sum the weight of the edges that leave its side, and the degrees on that side."""
    indptr, indices, weights, _ = graph
    for cell, mask in enumerate(masks):
        for bit in range(len(degree)):
            degree[bit] += graph.degree[cell] * ((mask >> bit) & 1)
        for edge in range(indptr[cell], indptr[cell + 1]):
            leaving = mask & ~masks[indices[edge]]
            if leaving:
                for bit in range(len(between)):
                    between[bit] += weights[edge] * ((leaving >> bit) & 1)
