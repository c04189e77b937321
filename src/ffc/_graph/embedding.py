"""Find an embedding that explains a graph: one in which its edges join near neighbours."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from .._runtime.kernel import Array
from .._runtime.rows import row_slices
from .._runtime.threads import Work
from .graph import Graph
from .labels import evenly_spaced
from .search import unit_rows
from .tiles import MAX_COORDINATE

# Twice as many axes as people keep of a PCA. A wider embedding is reduced to them.
MOST_AXES = 100
# No cell lies further from the centre than this share of a Gaussian's cells would.
_WITHIN_REACH = 0.99
# This many edges are sampled. They tell a share of 0.9 from one of 0.75.
_SAMPLED_EDGES = 150
# An edge is short if, from one of its ends, under this many neighbourhoods of cells are nearer,
_NEIGHBORHOODS = 3
# and, unless that is less than one neighbourhood, under this share of all cells.
_MOST_NEARER_SHARE = 0.1
# Cells are sampled so that about this many of the sample lie within that limit.
_SAMPLED_NEARER = 12
# An embedding explains a graph if this share of the edges is short in it.
_SHORT_SHARE = 0.9
# Numbers of PCs that people choose, and that Seurat does not record.
_USUAL_WIDTHS = (5, 10, 15, 20, 25, 30, 40, 50)


class Embedding(NamedTuple):
    """Coordinates, and how a graph may have been built on them."""

    name: str
    points: Array
    n_dims: int | None = None  # `None` if unknown.
    cosine: bool = False
    forced: bool = False  # The user named it, so it serves even if it does not explain the graph.
    certain: bool = False  # We built the graph on it.

    def subset(self, cells: Array) -> "Embedding":
        """Keep only some cells."""
        return self._replace(points=self.points[cells])

    def coordinates(self, rows: Array | slice = slice(None)) -> Array:
        """Return coordinates in which Euclidean neighbours are the graph's."""
        points = self.points[rows, : self.n_dims]
        return unit_rows(points) if self.cosine else points

    def robust_coordinates(self, rows: Array, work: Work) -> Array:
        """Return `coordinates` with far cells drawn in, and on principal axes if they are wide."""
        sample = self.coordinates(evenly_spaced(rows, 20 * MOST_AXES))
        reach = _Reach.of(sample)
        centre = axes = None
        if sample.shape[1] > MOST_AXES:
            sample = reach.draw_in(sample)
            centre = sample.mean(axis=0)
            _, _, components = np.linalg.svd(sample - centre, full_matrices=False)
            axes = components[:MOST_AXES].T
        width = sample.shape[1] if axes is None else axes.shape[1]
        robust = np.empty((len(rows), width), sample.dtype)

        def fill(block: slice) -> None:
            points = reach.draw_in(self.coordinates(rows[block]))
            robust[block] = points if axes is None else (points - centre) @ axes

        work.map(fill, row_slices(len(rows), sample.shape[1]))
        return robust


class _Reach(NamedTuple):
    """A sphere around the cells. Heavy tails would be all the variance that a cluster shows."""

    centre: Array
    radius: float

    @classmethod
    def of(cls, sample: Array) -> Self:
        """Find how far a Gaussian with the same median distance from its centre would reach."""
        centre = np.median(sample, axis=0)
        offsets = sample.astype(np.float64) - centre
        distances = _lengths(offsets)
        typical = np.median(distances)
        if not typical > 0:
            return cls(centre, np.inf)

        # Distances vary less in more dimensions. Those are counted so that weak ones hardly matter.
        directions = offsets[distances > 0] / distances[distances > 0, None]
        n_dims = len(directions) ** 2 / np.square(directions.T @ directions).sum()
        ratio = chdtri(n_dims, 1 - _WITHIN_REACH) / chdtri(n_dims, 0.5)
        return cls(centre, float(typical * np.sqrt(ratio)))

    def draw_in(self, points: Array) -> Array:
        """Centre `points` in place, and move those outside the sphere straight onto it."""
        points -= self.centre
        distances = _lengths(points)
        is_far = distances > self.radius
        points[is_far] *= (self.radius / distances[is_far])[:, None]
        return points


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


def choose_embedding(
    graph: Graph, order: Array, candidates: Iterable[Embedding], work: Work
) -> tuple[Embedding | None, bool]:
    """Choose an embedding, and say whether it explains the graph.

    A recorded one is taken if it does. Of the others the best is, because an uncorrected PCA can
    nearly explain a graph that was built on its corrected form. `order` is the graph's
    `content_order`.
    """
    if not len(graph.indices):
        return None, False

    order = order[: graph.n_linked]  # Isolated cells come last.
    best = None
    best_length = np.inf
    forced = None
    for candidate in candidates:
        if candidate.certain:
            return candidate, True

        variants = _variants(candidate)
        if candidate.forced:
            forced = variants[0]
        for variant in variants:
            lengths = _edge_lengths(graph, order, variant, work)
            mean_length = np.log1p(_SAMPLED_NEARER * lengths).mean()
            if np.mean(lengths <= 1) >= _SHORT_SHARE and mean_length < best_length:
                best = variant
                best_length = mean_length

        is_recorded = candidate.n_dims is not None
        if best is not None and is_recorded:
            break

    if best is None:
        return forced, False
    return best._replace(forced=False), True


def _variants(candidate: Embedding) -> list[Embedding]:
    """List the widths and metrics with which a graph may have been built on an embedding."""
    if candidate.n_dims is not None:
        return [candidate]

    width = candidate.points.shape[1]
    widths = [width, *(usual for usual in _USUAL_WIDTHS if usual < width)]
    variants = [candidate._replace(n_dims=n_dims) for n_dims in widths]
    if width > 2:
        variants += [variant._replace(cosine=True) for variant in variants]
    return variants


def _edge_lengths(graph: Graph, order: Array, embedding: Embedding, work: Work) -> Array:
    """Measure a sample of edges by rank, so that a short edge has a length of up to 1.

    The rank is the number of cells that are nearer to one end than the other end is.
    """
    neighborhood = len(graph.indices) / len(order)
    most_nearer = min(_NEIGHBORHOODS * neighborhood, _MOST_NEARER_SHARE * len(order))
    most_nearer = max(neighborhood + 2, most_nearer)
    others = np.sort(evenly_spaced(order, len(order) * _SAMPLED_NEARER / most_nearer + 1))

    # Centre and scale, so that squares neither overflow nor lose their differences.
    ends = embedding.coordinates(_sample_edges(graph, order)).astype(np.float64)
    centre = np.median(ends, axis=0)
    offsets = np.abs(ends - centre)
    unit = np.median(offsets.max(axis=1)) or offsets.max() or 1.0

    def standardised(points: Array) -> Array:
        return np.clip((points - centre) / unit, -MAX_COORDINATE, MAX_COORDINATE)

    ends = standardised(ends)
    squared_lengths = np.square(ends[:_SAMPLED_EDGES] - ends[_SAMPLED_EDGES:]).sum(axis=1)

    # |x - end|² < length² is the same as |x|² - 2 x·end < length² - |end|².
    # A tie counts as nearer, or an embedding that is constant would pass.
    limits = np.tile(squared_lengths, 2) - np.square(ends).sum(axis=1) + 1e-12

    def count_nearer(block: slice) -> Array:
        points = standardised(embedding.coordinates(others[block]))
        left_side = points @ (-2 * ends.T) + np.square(points).sum(axis=1)[:, None]
        return np.count_nonzero(left_side < limits, axis=0)

    n_nearer = np.sum(work.map(count_nearer, row_slices(len(others), len(ends))), axis=0)
    from_better_end = n_nearer.reshape(2, -1).min(axis=0)
    return from_better_end * len(order) / len(others) / most_nearer


def _sample_edges(graph: Graph, order: Array) -> Array:
    """Return the first ends of some edges, and then their second ends.

    Both are chosen by degree, so that the order of the rows does not matter.
    """
    rng = np.random.default_rng(0)
    firsts = order[rng.integers(len(order), size=_SAMPLED_EDGES)]

    seconds = []
    for cell in firsts:
        neighbors = graph.indices[graph.indptr[cell] : graph.indptr[cell + 1]]
        by_degree = neighbors[np.argsort(graph.degree[neighbors])]
        seconds.append(by_degree[rng.integers(len(neighbors))])
    return np.append(firsts, seconds)
