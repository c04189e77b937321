"""Which query cells belong to no type of the reference."""

import numpy as np
from scipy.special import expit

from ..graph.search import Index, Neighbors
from ..runtime.compiling import Array
from ..runtime.work import Work
from .correction import CLOSEST

K = 14
_WEIGHTS, _BIAS = (7.6, -4.2, -9.8), -2.6
_WITHIN = 0.35  # A patch centred this near its reference neighbours, in the reference's spacing, is known.
_BEYOND = 5.0  # A cell further than this is novel, whatever its patch is. More in a noisy query.


def novelty(
    reference: Index, near: Neighbors, query: Array, moved: Array, patches: Array, seed: int, work: Work
) -> Array:
    """Score each cell from 0 to 1. Above a half is novel.

    One cell's distances are mostly noise, so patches are judged, by three ratios: the distance to the
    reference over that to other query cells; the same over the reference's own spacing; and how much
    nearer the closest reference cells are to other query cells. The weights come from a logistic fit
    on leave-one-type-out experiments (see docs/method.md).

    Parameters
    ----------
    reference, near
        The reference, and the moved query's neighbours in it.
    query, moved
        The query before and after correction.
    patches
        Fine clusters of the query alone.
    seed, work
        For sampling, and for the searches.
    """
    n, n_reference = len(query), len(reference.points)
    tiny = np.finfo(np.float32).tiny
    outward = near.distances[:, :K].mean(axis=1)
    nearest, place = np.unique(near.indices[:, 0], return_inverse=True)
    spacing = reference.nearest_others(nearest, K).distances.mean(axis=1)[place]
    # Among identical reference cells the spacing is 0, and any distance would be infinitely far.
    spacing = np.maximum(spacing, 0.25 * np.median(spacing)) + tiny
    stranded = outward > _BEYOND * np.clip(np.median(outward / spacing), 1, 2.5) * spacing
    if n <= K:
        return stranded.astype(np.float64)

    # A query denser than the reference would look far from it everywhere, so compare at equal sizes.
    sample = np.sort(np.random.default_rng(seed).permutation(n)[: max(n_reference, K + 1)])
    own = Index(query[sample], work).nearest(query, K + 1).distances
    inward = np.where(np.isin(np.arange(n), sample), own[:, 1:].mean(axis=1), own[:, :-1].mean(axis=1))
    closest, place = np.unique(near.indices[:, :CLOSEST], return_inverse=True)
    rank = max(round(6 * np.sqrt(len(sample) / n_reference)), 1)
    back = Index(moved[sample], work).nearest(reference.points[closest], rank).distances[:, -1]
    claim = np.minimum((back[place.reshape(n, -1)] + tiny) / (near.distances[:, :CLOSEST] + tiny), 1).mean(axis=1)

    def mean(values: Array) -> Array:
        return np.bincount(patches, values) / np.bincount(patches) + tiny

    apart, distant, claimed = mean(outward) / mean(inward), mean(outward) / mean(spacing), mean(claim)
    score = expit(np.log([apart, distant, claimed]).T @ _WEIGHTS + _BIAS)
    # A known type that is far more common in the query scores high too, but lies amid the reference.
    around = near.first(K)
    pull = around.matrix(np.full(around.indices.shape, 1 / around.indices.shape[1], moved.dtype), n_reference)
    offset = np.linalg.norm([mean(axis) for axis in (pull @ reference.points - moved).T], axis=0)
    return np.where(stranded, 1.0, np.where(offset > _WITHIN * mean(spacing), score, 0.0)[patches])
