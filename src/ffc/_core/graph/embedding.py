"""Find an embedding that explains a graph: one in which its edges join near neighbours."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..runtime.compiling import Array
from .loading import Graph
from .search import unit_rows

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


def explaining(graph: Graph, candidates: Iterable[Embedding]) -> tuple[Embedding | None, bool]:
    """Return the first candidate that explains the graph or is forced, and whether it explains it."""
    if not len(graph.indices):
        return None, False
    for candidate in candidates:
        if candidate.certain:
            return candidate, True
        width = candidate.points.shape[1]
        forms = [candidate._replace(n_dims=min(candidate.n_dims or width, width))]
        if candidate.n_dims is None:
            forms += [candidate._replace(n_dims=fewer) for fewer in _WIDTHS if fewer < width]
            forms += [form._replace(cosine=True) for form in forms if width > 2]
        reaches = [_reaches(graph, form) for form in forms]
        best = int(np.argmin([np.log1p(_HITS * reach).mean() for reach in reaches]))
        if np.mean(reaches[best] <= 1) >= _MOSTLY:
            return forms[best], True
        if candidate.forced:
            return forms[0], False
    return None, False


def _reaches(graph: Graph, embedding: Embedding) -> Array:
    """For a sample of edges, count the cells that are nearer than the other end, over the most allowed."""
    rng, neighborhood = np.random.default_rng(0), len(graph.indices) / graph.n
    allowed = max(neighborhood + 2, min(_REACH * neighborhood, _WIDEST * graph.n))
    edges = rng.integers(len(graph.indices), size=_EDGES).astype(np.uint32)
    cells = np.concatenate([np.searchsorted(graph.indptr, edges, side="right") - 1, graph.indices[edges]])
    others = np.sort(rng.choice(graph.n, min(int(graph.n * _HITS / allowed) + 1, graph.n), replace=False))
    ends = embedding.coordinates(cells).astype(np.float64)
    centre = ends.mean(axis=0)
    unit = np.abs(ends - centre).max() or 1.0
    ends = (ends - centre) / unit
    # |x - e|² < length² is -2 x·e + |x|² < length² - |e|². A tie counts as nearer, or a constant would pass.
    lengths = np.tile(np.square(ends[:_EDGES] - ends[_EDGES:]).sum(axis=1), 2)
    bounds, nearer = lengths - np.square(ends).sum(axis=1) + 1e-12, np.zeros(len(ends))
    for block in np.array_split(others, len(others) // 1000 + 1):
        points = (embedding.coordinates(block) - centre) / unit
        nearer += np.count_nonzero(points @ (-2 * ends.T) + np.square(points).sum(axis=1)[:, None] < bounds, axis=0)
    return nearer.reshape(2, -1).min(axis=0) * graph.n / len(others) / allowed
