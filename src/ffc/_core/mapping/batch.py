"""One batch of the query, clustered on its own, where no batch effect can interfere."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import pdist

from ..graph.embedding import Embedding
from ..graph.labels import group_means
from ..graph.loading import load_graph
from ..graph.ordering import content_order
from ..graph.search import unit_rows
from ..graph.weights import neighbor_graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.hierarchy import MIN_SIZE, Hierarchy

# Pieces are finer than clusters, so that a close new type gets some to itself.
_PIECE_RESOLUTION = 2
# A diverse batch has two clusters, each with this share of the largest one's cells,
_LEAST_SHARE = 0.05
# that lie this share as far apart as the reference's clusters typically do.
_APART = 0.5
# The centre of a cluster with fewer cells is too noisy to compare.
_LEAST_CLUSTER = 20
# Two offsets with this cosine are taken for one batch effect.
_PARALLEL = 0.8
_MOST_COMPARED = 200


class Batch(NamedTuple):
    """Some cells' own graph, their clusters, and the pieces of those."""

    graph: sp.csr_matrix
    clusters: Array
    pieces: Array


def cluster_alone(points: Array, work: Work) -> Batch:
    """Build the batch's graph, and cluster it."""
    matrix = neighbor_graph(points, work)
    graph, _ = load_graph(matrix, work, exact=False)
    embedding = Embedding("", points)
    hierarchy = Hierarchy(graph, content_order(graph), embedding, min_size=MIN_SIZE, work=work)
    temperature = hierarchy.auto_temperature()
    clusters = hierarchy.labels(temperature)
    return Batch(matrix, clusters, pieces=hierarchy.labels(temperature / _PIECE_RESOLUTION))


def is_diverse(known: Array, labels: Array, points: Array, clusters: Array, landed: Array) -> bool:
    """Test for two clusters that lie as far apart as types, as do the labels they `landed` on.

    Mutual pairs always exist, so a batch of one type would be moved onto whatever is nearest. Only
    a shift that separate types share is a batch effect.
    """
    centres = group_means(known, labels + 1)  # Unlabelled cells become a group.
    between_labels = pdist(centres[np.bincount(labels + 1) > 0])
    is_large = np.bincount(clusters) >= _LEAST_SHARE * np.bincount(clusters).max()
    if not len(between_labels):
        return False
    in_batch = pdist(group_means(points, clusters)[is_large])
    landed_on = pdist(group_means(centres[landed + 1], clusters)[is_large])
    return bool(np.any(np.minimum(in_batch, landed_on) >= _APART * np.median(between_labels)))


def holds_several_batches(points: Array, clusters: Array, labels: Array, spacing: Any) -> bool:
    """Test for labels that each come as two clusters, apart by the same offset."""
    centres = group_means(points, clusters)
    sizes = np.bincount(clusters)
    large = np.flatnonzero(sizes >= _LEAST_CLUSTER)[:_MOST_COMPARED]
    types = np.array([np.bincount(labels[clusters == cluster] + 1).argmax() for cluster in large])

    rows, columns = np.nonzero(np.triu(types[:, None] == types, 1))
    offsets = centres[large[rows]] - centres[large[columns]]

    # Within the cells' spacing, or in few dimensions, pieces of one type can line up by chance.
    is_apart = np.linalg.norm(offsets, axis=1) > spacing
    if is_apart.sum() < 2 or centres.shape[1] <= 3:
        return False
    directions = unit_rows(offsets[is_apart])
    types = types[rows[is_apart]]

    is_parallel = np.abs(directions @ directions.T) > _PARALLEL
    return bool((is_parallel & (types[:, None] != types)).any())
