import numpy as np
from helpers import blobs

from ffc._core.graph.search import Index
from ffc._core.mapping.batch import group_means
from ffc._core.mapping.correction import correct
from ffc._core.runtime.work import Work


def test_local_rounds_remove_what_one_shift_cannot():
    reference, query = (blobs([200] * 3, dims=5, seed=seed, graph=False).obsm["X_pca"] for seed in (0, 1))
    types = np.arange(600) // 200
    query[:, 4] += np.array([2.0, 0, -2])[types]
    moved = correct(Index(reference, Work()), query, types, 20, Work())
    before, after = (np.abs(group_means(points[:, 4], types)).max() for points in (moved.shifted, moved.points))
    assert after < 0.6 * before
