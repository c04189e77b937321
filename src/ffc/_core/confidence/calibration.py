"""From smoothed visits to the chance of landing in each cluster, if the cell were measured again.

The powers were fitted to molecules split in two on 5 public sets, and held on 21 others.
"""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel
from ..runtime.work import Work, row_blocks
from .discriminant import Discriminant

_POWER_ALONE = 1.5  # Of the visits, on a graph alone.
_POWER, _POWER_OF_ODDS = 1.1, 0.5  # Of the visits and of the discriminant's log odds, with an embedding.


def calibrate(weights: sp.csr_matrix, labels: Array, points: Array | None, work: Work) -> None:
    """Sharpen cells x labels `weights` in place. A cell's own label, if it has any, is first in its row."""
    np.power(weights.data, np.float32(_POWER_ALONE if points is None else _POWER), out=weights.data)
    if points is None or not weights.nnz:
        return
    origin, whitening, centres = Discriminant.fit(points, labels)
    slopes, sizes = centres @ whitening.T, np.maximum(np.bincount(labels[labels >= 0]), 1)
    offsets = np.log(sizes) / 2 - slopes @ origin - np.square(centres).sum(axis=1) / 2
    # A centre is drawn toward its own cells. This is what leaving a cell out takes from its log odds, on average.
    optimism = points.shape[1] / (2 * sizes)
    rows = weights.indptr.astype(np.int64), weights.indices.astype(np.int32, copy=False), weights.data
    blocks = row_blocks(weights.indptr, work.n_jobs, least=50_000)
    work.map(lambda block: _weigh_rivals(*rows, points, slopes, offsets, optimism, block[0], block[1]), blocks)


@kernel
def _weigh_rivals(
    indptr: Array,
    indices: Array,
    data: Array,
    points: Array,
    slopes: Array,
    offsets: Array,
    optimism: Array,
    start: int,
    stop: int,
) -> None:
    """Weigh each row's later entries by their log odds against its first. Real tails are heavy, so those are damped."""
    for cell in range(start, stop):
        for entry in range(indptr[cell] + 1, indptr[cell + 1]):
            own, rival = indices[indptr[cell]], indices[entry]
            odds = offsets[rival] - offsets[own] + optimism[rival] + optimism[own]
            for axis in range(points.shape[1]):
                odds += (slopes[rival, axis] - slopes[own, axis]) * points[cell, axis]
            factor = (1 + abs(odds)) ** _POWER_OF_ODDS
            data[entry] *= factor if odds > 0 else 1 / factor
