"""Find an embedding that explains a graph: one in which its edges join near neighbours."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..runtime.compiling import Array
from .labels import spaced
from .loading import Graph
from .search import unit_rows
from .tiles import REACH

MOST_AXES = 100  # Twice as many as people keep of a PCA. A wider embedding is reduced to them.
_WILD = 5  # Coordinates are cut off at this many times the range of nearly all of them.
_EDGES = 150  # Sampled. They tell a share of 0.9 from one of 0.75.
_REACH = 3  # An edge is near if, from one of its ends, under this many neighbourhoods of cells are nearer,
_WIDEST = 0.1  # and, unless that is less than one neighbourhood, under this share of all cells.
_HITS = 12  # Cells are sampled so that about this many of the sample lie within that reach.
_MOSTLY = 0.9  # The share of edges that must be near.
_WIDTHS = (5, 10, 15, 20, 25, 30, 40, 50)  # Numbers of PCs that people choose, and Seurat does not record.


class Embedding(NamedTuple):
    """Coordinates, and how a graph may have been built on them."""

    name: str
    points: Array
    n_dims: int | None = None  # `None` if unknown.
    cosine: bool = False
    forced: bool = False  # The user named it, so it serves even if it does not explain the graph.
    certain: bool = False  # We built the graph on it.

    def coordinates(self, rows: Array | slice = slice(None)) -> Array:
        """Return coordinates in which Euclidean neighbours are the graph's."""
        points = self.points[rows, : self.n_dims]
        return unit_rows(points) if self.cosine else points

    def narrowed(self, rows: Array) -> Array:
        """Return the `coordinates` of some rows, less extreme values, and on their principal axes if they are wide."""
        sample = self.coordinates(spaced(rows, 20 * MOST_AXES))
        low, high = np.quantile(sample[:: len(sample) // 500 + 1], [0.005, 0.995], method="nearest").astype(np.float64)
        # One wild value would otherwise be all the variance that its cluster, or a discriminant, can see.
        bounds = (low - _WILD * (high - low), high + _WILD * (high - low)) if high > low else (-np.inf, np.inf)

        def tamed(points: Array) -> Array:
            with np.errstate(over="ignore"):
                return np.clip(points, *np.array(bounds).astype(points.dtype), out=points)

        if sample.shape[1] <= MOST_AXES:
            return tamed(self.coordinates(rows))
        centre = tamed(sample).mean(axis=0)
        axes = np.linalg.svd(sample - centre, full_matrices=False)[2][:MOST_AXES].T
        blocks = np.array_split(rows, len(rows) // len(sample))
        return np.concatenate([(tamed(self.coordinates(block)) - centre) @ axes for block in blocks])


def explaining(graph: Graph, order: Array, candidates: Iterable[Embedding]) -> tuple[Embedding | None, bool]:
    """Choose an embedding, and say whether it explains the graph. `order` is the graph's `content_order`.

    A recorded one is taken if it does. Of the others the best is, because an uncorrected PCA can nearly explain
    a graph that was built on its corrected form.
    """
    if not len(graph.indices):
        return None, False
    least, best, forced = np.inf, None, None
    for candidate in candidates:
        if candidate.certain:
            return candidate, True
        forms = _forms(candidate)
        forced = forms[0] if candidate.forced else forced
        for form in forms:
            reaches = _reaches(graph, order, form)
            if np.mean(reaches <= 1) >= _MOSTLY and (far := np.log1p(_HITS * reaches).mean()) < least:
                least, best = far, form
        if best is not None and candidate.n_dims is not None:
            break
    return best._replace(forced=False) if best else forced, best is not None


def _forms(candidate: Embedding) -> list[Embedding]:
    """List the ways in which a graph may have been built on an embedding."""
    if candidate.n_dims is not None:
        return [candidate]
    width = candidate.points.shape[1]
    forms = [candidate._replace(n_dims=count) for count in (width, *(fewer for fewer in _WIDTHS if fewer < width))]
    return forms + [form._replace(cosine=True) for form in forms if width > 2]


def _reaches(graph: Graph, order: Array, embedding: Embedding) -> Array:
    """For a sample of edges, count the cells that are nearer than the other end, over the most allowed."""
    rng, neighborhood = np.random.default_rng(0), len(graph.indices) / graph.n
    allowed = max(neighborhood + 2, min(_REACH * neighborhood, _WIDEST * graph.n))
    firsts = order[rng.integers(np.count_nonzero(graph.degree), size=_EDGES)]  # Isolated cells come last.
    around = (graph.indices[graph.indptr[cell] : graph.indptr[cell + 1]] for cell in firsts)
    seconds = [near[np.argsort(graph.degree[near])[rng.integers(len(near))]] for near in around]
    cells, others = np.append(firsts, seconds), np.sort(spaced(order, graph.n * _HITS / allowed + 1))
    ends = embedding.coordinates(cells).astype(np.float64)
    centre = np.median(ends, axis=0)
    unit = np.median(np.abs(ends - centre).max(axis=1)) or np.abs(ends - centre).max() or 1.0
    ends = np.clip((ends - centre) / unit, -REACH, REACH)
    # |x - e|² < length² is -2 x·e + |x|² < length² - |e|². A tie counts as nearer, or a constant would pass.
    lengths = np.tile(np.square(ends[:_EDGES] - ends[_EDGES:]).sum(axis=1), 2)
    bounds, nearer = lengths - np.square(ends).sum(axis=1) + 1e-12, np.zeros(len(ends))
    for block in np.array_split(others, len(others) // 1000 + 1):
        points = np.clip((embedding.coordinates(block) - centre) / unit, -REACH, REACH)
        nearer += np.count_nonzero(points @ (-2 * ends.T) + np.square(points).sum(axis=1)[:, None] < bounds, axis=0)
    return nearer.reshape(2, -1).min(axis=0) * graph.n / len(others) / allowed
