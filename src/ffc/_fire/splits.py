"""The best way to cut a group of cells in two: proposed on its own axes, chosen by the graph."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
# Axes have no order if the first spreads under this many times as far as the middle one.
_ORDERED = 2
# The axes of each round of fitting a proposal, with `None` for all. More rounds fit noise.
_ROUNDS = (_AXES, _AXES, None, None)
# Local moves tidy the boundary, and this price keeps a side from melting away.
_MOVE_PRICE = 0.3

# k-means starts on both sides of this many axes. It only proposes cuts,
_KMEANS_AXES = 3
# so it ends once a round brings the cells nearer by less than this share of their spread.
_KMEANS_GAIN = 0.02


class Split(NamedTuple):
    """A part, and the side of each of its cells."""

    part: Part
    side: Array
    boundary: Boundary

    def halves(self, work: Work) -> list[Part]:
        """Make the two sides parts of their own."""
        return divide(self.part.graph, self.side, work, self.part.cells)


class Leaf(NamedTuple):
    """A cluster, and its best split if it has one."""

    cells: Array
    split: Split | None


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

    def leaves(self, parts: Sequence[Part]) -> list[Leaf]:
        """Find the best split of each part."""
        return self.work.map(lambda part: Leaf(part.cells, self.split(part)), parts)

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

        # The axes of a standardised embedding have no order. The graph's eigenvectors have one.
        is_most = not is_sampled and 2 * graph.n > self.graph.n
        if self.points is None:
            rough_cuts = leading.T > 0  # Each eigenvector is a cut already.
        elif is_most and axes.spread[0] < _ORDERED * np.median(axes.spread):
            rough_cuts = kmeans_masks(spectral_coordinates(as_matrix(graph))[:, :_AXES])
        else:
            rough_cuts = kmeans_masks(leading)
        cuts = self._fit_cuts(rough_cuts, axes)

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

    def _fit_cuts(self, sides: Array, axes: Whitened) -> _Cuts:
        """Start from rough cuts, and fit a discriminant to each for a few rounds."""
        n_cells = sides.shape[1]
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
    """Cut points on their principal axes into a few pieces, and return pieces x points masks."""
    from scipy.cluster.vq import kmeans, vq  # Slow to import

    points = points / (points.std() or 1.0)
    starts = np.diag(points.std(axis=0))[:_KMEANS_AXES]
    starts = np.concatenate([starts, -starts])
    # Unlike `kmeans2`, this drops an empty piece without a warning.
    centres, _ = kmeans(points, starts, thresh=_KMEANS_GAIN, check_finite=False)
    pieces, _ = vq(points, centres, check_finite=False)
    return pieces == np.arange(len(centres))[:, None]
