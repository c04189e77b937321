"""One batch of the query, clustered on its own, where no batch effect can interfere."""

from typing import NamedTuple

import scipy.sparse as sp

from ..graph.embedding import Embedding
from ..graph.loading import load_graph
from ..graph.ordering import content_order
from ..graph.search import Index
from ..graph.weights import adaptive_graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.hierarchy import Hierarchy

K = 14  # Neighbours in its graph, as in scanpy's.
_PATCH_RESOLUTION = 2.5  # Patches are finer than clusters, so that a close new type gets some to itself.


class Batch(NamedTuple):
    """Cells with their own graph and clusters."""

    points: Array
    graph: sp.csr_matrix
    spacing: Array  # Each cell's mean distance to its neighbours.
    clusters: Array
    patches: Array


def cluster_alone(points: Array, seed: int, work: Work) -> Batch:
    """Build the batch's graph, and cluster it twice."""
    near = Index(points, work).nearest_others(None, K)
    graph = adaptive_graph(near, work)
    loaded = load_graph(graph, work, exact=False)[0]
    hierarchy = Hierarchy(loaded, content_order(loaded), Embedding("", points), None, seed, work)
    clusters, patches = (hierarchy.labels(hierarchy.auto_temperature() / by) for by in (1, _PATCH_RESOLUTION))
    return Batch(points, graph, near.distances.sum(axis=1) / max(near.distances.shape[1], 1), clusters, patches)
