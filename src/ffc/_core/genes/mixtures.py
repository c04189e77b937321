"""Clusters that lie between two others and have nothing of their own: doublets, or a transition.

The idea is that of `findDoubletClusters` in scDblFinder (Germain et al. 2021).
"""

import numpy as np

from ..graph.labels import NO_LABEL
from ..runtime.compiling import Array
from ..runtime.work import Work
from .markers import Contrast, top_genes
from .sums import Sums

# A mixture leaves under this share of the squared error that the best single cluster leaves.
_LEFT_BY_MIXTURE = 0.55
# Its genes above both parents score under this,
_OWN_SCORE = 1.0
# and those that it takes from each parent score over this.
_TAKEN_SCORE = 2.0
# Profiles are compared over this many genes, with this many of the nearest clusters.
_GENES = 2000
_CANDIDATES = 50


def find_mixtures(sums: Sums, contrast: Contrast, work: Work) -> Array:
    """Return, for each cluster, the two that it lies between, or `NO_LABEL` twice."""
    n_clusters = len(sums.sizes)
    if not contrast.logged or n_clusters < 3:
        return np.full((n_clusters, 2), NO_LABEL)

    logs = contrast.profiles(sums)
    profiles = np.expm1(logs[:, top_genes(logs.var(axis=0), _GENES)])
    profiles /= np.maximum(profiles.sum(axis=1, keepdims=True), 1e-12)

    def judge(cluster: int) -> tuple[int, int]:
        # Doublets are rarer than either of their types.
        larger = np.flatnonzero(sums.sizes >= sums.sizes[cluster])
        parents = _best_pair(profiles, cluster, larger[larger != cluster])
        if parents is None or not _takes_from_both(sums, cluster, parents, contrast):
            return NO_LABEL, NO_LABEL
        return parents

    return np.array(work.map(judge, range(n_clusters)))


def _best_pair(profiles: Array, cluster: int, others: Array) -> tuple[int, int] | None:
    """Find the pair whose weighted mean fits a profile, if it fits far better than any one."""
    if len(others) < 2:
        return None
    target = profiles[cluster]
    poisson_weights = 1 / np.sqrt(target + target.mean())
    errors = (profiles[others] - target) * poisson_weights
    nearest = np.argsort(np.square(errors).sum(axis=1), kind="stable")[:_CANDIDATES]
    products = errors[nearest] @ errors[nearest].T

    # The error of a * first + (1 - a) * second is a parabola in a.
    single = products.diagonal()
    apart = np.maximum(single[:, None] + single - 2 * products, 1e-30)
    share = np.clip((single - products) / apart, 0, 1)
    mixed = single - 2 * share * (single - products) + np.square(share) * apart

    first, second = np.unravel_index(mixed.argmin(), mixed.shape)
    if mixed[first, second] >= _LEFT_BY_MIXTURE * single.min():
        return None
    low, high = sorted(others[nearest[[first, second]]].tolist())
    return low, high


def _takes_from_both(
    sums: Sums, cluster: int, parents: tuple[int, int], contrast: Contrast
) -> bool:
    first, second = (sums.moments(parent) for parent in parents)
    above_first, _ = contrast.sure_effects(sums.moments(cluster), first)
    above_second, _ = contrast.sure_effects(sums.moments(cluster), second)
    if contrast.side_score(np.minimum(above_first, above_second)) >= _OWN_SCORE:
        return False

    first_markers, second_markers = contrast.sure_effects(first, second)
    from_first = contrast.side_score(above_second * (first_markers > 0))
    from_second = contrast.side_score(above_first * (second_markers > 0))
    return min(from_first, from_second) > _TAKEN_SCORE
