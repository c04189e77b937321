"""Whether a batch holds enough types to show its batch effect, and whether it is one batch."""

import numpy as np

from ..graph.labels import group_means, one_hot
from ..graph.search import unit_rows
from ..runtime.compiling import Array
from .batch import Batch
from .reference import Reference
from .votes import row_argmax

# A diverse batch spans this share of the variance between the reference's clusters. Simulated
# batches of one type rarely passed it, and mixed ones rarely fell short.
_DIVERSE = 0.4
# The centre of a cluster with fewer cells is too noisy to compare.
_LEAST_CLUSTER = 20
# Two offsets with this cosine are taken for one batch effect.
_PARALLEL = 0.8
_MOST_COMPARED = 200


def is_diverse(reference: Reference, batch: Batch, nearest_cell: Array) -> bool:
    """Test whether a batch's clusters, and those that it lands on, lie as far apart as types do.

    Mutual pairs always exist, so a batch of one type would be moved onto whatever is nearest. Only
    a shift that several separate types share is a batch effect. `nearest_cell` is each query
    cell's nearest in the reference.
    """
    labels = (reference.clusters + 1).astype(np.uint32)  # Unlabelled cells become a group.
    centres = group_means(reference.points, labels)

    in_reference = _variance_between(centres, labels)
    in_batch = _variance_between(group_means(batch.points, batch.clusters), batch.clusters)
    landed_on = _variance_between(centres, labels[nearest_cell])
    return bool(in_reference > 0 and min(in_batch, landed_on) >= _DIVERSE * in_reference)


def _variance_between(centres: Array, labels: Array) -> float:
    shares = np.bincount(labels, minlength=len(centres)) / len(labels)
    mean = shares @ centres
    return float(shares @ np.square(centres - mean).sum(axis=1))


def holds_several_batches(reference: Reference, batch: Batch, nearest_cell: Array) -> bool:
    """Test for types that each come as two clusters, apart by the same offset."""
    centres = group_means(batch.points, batch.clusters)
    sizes = np.bincount(batch.clusters)
    n_known = reference.voters[0].n_labels
    landings = one_hot(reference.clusters[nearest_cell], n_known)
    type_of_cluster = row_argmax(one_hot(batch.clusters, len(sizes)).T @ landings)

    # Pair the large clusters that land on one type.
    large = np.flatnonzero((sizes >= _LEAST_CLUSTER) & (type_of_cluster >= 0))[:_MOST_COMPARED]
    same_type = type_of_cluster[large, None] == type_of_cluster[large]
    rows, columns = np.nonzero(np.triu(same_type, 1))
    offsets = centres[large[rows]] - centres[large[columns]]
    types = type_of_cluster[large[rows]]

    # Within its own spacing, or in few dimensions, pieces of one type can line up by chance.
    is_apart = np.linalg.norm(offsets, axis=1) > np.median(batch.spacing)
    if is_apart.sum() < 2 or centres.shape[1] <= 3:
        return False
    directions = unit_rows(offsets[is_apart])
    types = types[is_apart]

    is_parallel = np.abs(directions @ directions.T) > _PARALLEL
    return bool((is_parallel & (types[:, None] != types)).any())
