"""Join groups of cells until each has genes of its own against those nearest to it."""

import numpy as np

from ..graph.labels import compact
from ..runtime.compiling import Array
from ..runtime.work import Work
from .markers import Contrast, squared_distances
from .sums import Sums

_NEAREST = 3  # Groups that each is compared with.


def merge_alike(sums: Sums, contrast: Contrast, least: float, work: Work) -> Array:
    """Join the pair of the lowest score while that is under `least`. Return each group's new one. `sums` is used up."""
    count = len(sums.sizes)
    owner, profiles = np.arange(count), sums.means().astype(np.float32)
    distances = squared_distances(profiles)
    scores: dict[tuple[int, int], float] = {}
    while len(left := np.unique(owner)) > 1:
        work.check()
        nearest = np.argsort(distances[left], axis=1, kind="stable")[:, : min(_NEAREST, len(left) - 1)]
        pairs = sorted(
            {(min(a, b), max(a, b)) for a, row in zip(left.tolist(), nearest.tolist(), strict=True) for b in row}
        )
        scores |= {pair: contrast.score(*map(sums.moments, pair)) for pair in pairs if pair not in scores}
        # Of the many pairs that score 0, the nearest go first.
        kept, gone = min(pairs, key=lambda pair: (scores[pair], distances[pair]))
        if scores[kept, gone] >= least:
            break
        owner[owner == gone] = kept
        for part in sums:
            part[kept] += part[gone]
        profiles[kept], others = sums.moments(kept).mean, left[(left != kept) & (left != gone)]
        distances[kept, others] = distances[others, kept] = np.square(profiles[others] - profiles[kept]).sum(axis=1)
        distances[gone] = distances[:, gone] = np.inf
        scores = {pair: score for pair, score in scores.items() if kept not in pair}
    return compact(owner)
