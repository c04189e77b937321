"""Whether a batch holds enough different types to show its batch effect, and whether it is one batch."""

import numpy as np

from ..graph.labels import group_means, one_hot
from ..graph.search import unit_rows
from ..runtime.compiling import Array
from .batch import Batch
from .reference import Reference
from .votes import hottest

# The share of the reference's variance between clusters that a batch spans. Simulated batches of one type
# rarely passed this, and mixed ones rarely fell short.
_BROAD = 0.4
_LEAST_CLUSTER = 20  # Cells. The centre of a smaller cluster is too noisy to compare.
_PARALLEL = 0.8  # The cosine between two offsets that are taken for one batch effect.
_MOST_TWINS = 200


def is_broad(reference: Reference, batch: Batch, landing: Array) -> bool:
    """Test whether a batch's own clusters, and those that its cells land on, lie as far apart as types do.

    Mutual pairs always exist, so a batch of one type would be moved onto whatever is nearest. Only a shift that
    several separate types share is a batch effect. `landing` is each cell's nearest reference cell.
    """
    labels = (reference.voters[0].labels + 1).astype(np.uint32)
    centres = group_means(reference.points, labels)
    own = _spread(group_means(batch.points, batch.clusters), batch.clusters)
    whole = _spread(centres, labels)
    return bool(whole > 0 and min(own, _spread(centres, labels[landing])) >= _BROAD * whole)


def _spread(centres: Array, labels: Array) -> float:
    shares = np.bincount(labels, minlength=len(centres)) / len(labels)
    return float(shares @ np.square(centres - shares @ centres).sum(axis=1))


def has_twins(reference: Reference, batch: Batch, landing: Array) -> bool:
    """Test for several batches in one: types that each come as two clusters, apart by the same offset."""
    centres, sizes = group_means(batch.points, batch.clusters), np.bincount(batch.clusters)
    homes = hottest(
        one_hot(batch.clusters, len(sizes)).T
        @ one_hot(reference.voters[0].labels[landing], len(reference.voters[0].discriminant.centres))
    )
    large = np.flatnonzero((sizes >= _LEAST_CLUSTER) & (homes >= 0))[:_MOST_TWINS]
    first, second = large[np.array(np.nonzero(np.triu(homes[large, None] == homes[large], 1)))]
    offsets = centres[first] - centres[second]
    # Within its own spacing, or in two dimensions, pieces of one type can line up by chance.
    apart = np.linalg.norm(offsets, axis=1) > np.median(batch.spacing)
    if apart.sum() < 2 or centres.shape[1] <= 3:
        return False
    directions, home = unit_rows(offsets[apart]), homes[first[apart]]
    return bool(((np.abs(directions @ directions.T) > _PARALLEL) & (home[:, None] != home)).any())
