"""One batch of the query, clustered on its own, where no batch effect can interfere."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.labels import n_groups, one_hot
from ..graph.loading import load_graph
from ..graph.search import Index
from ..graph.weights import adaptive_graph, rows_to_one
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
    hierarchy = Hierarchy(load_graph(graph, work, exact=False)[0], points, None, seed, work)
    clusters, patches = (hierarchy.labels(hierarchy.auto_temperature() / by) for by in (1, _PATCH_RESOLUTION))
    return Batch(points, graph, near.distances.sum(axis=1) / max(near.distances.shape[1], 1), clusters, patches)


def group_means(values: Array, groups: Array) -> Array:
    """Average rows by group. An empty group gets 0."""
    return rows_to_one(one_hot(groups, n_groups(groups)).T.tocsr().astype(np.float64)) @ values
