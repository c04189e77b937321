import numpy as np
from helpers import blobs

from ffc._core.graph.labels import group_means
from ffc._core.graph.search import Index
from ffc._core.mapping.correction import correct, correct_on_sample
from ffc._core.runtime.work import Work


def test_local_rounds_remove_what_one_shift_cannot():
    reference, query = (
        blobs([200] * 3, dims=5, seed=seed, graph=False).obsm["X_pca"] for seed in (0, 1)
    )
    types = np.arange(600) // 200
    query[:, 4] += np.array([2.0, 0, -2])[types]
    moved = correct(Index(reference, Work()), query, types, 20, Work())
    before, after = (np.ptp(group_means(points[:, 4], types)) for points in (query, moved.points))
    assert after < 0.6 * before


def test_cells_outside_the_sample_move_with_it(monkeypatch):
    monkeypatch.setattr("ffc._core.mapping.correction._SAMPLE", 300)
    reference, query = (
        blobs([400] * 3, dims=5, seed=seed, graph=False).obsm["X_pca"] for seed in (0, 1)
    )
    types = np.arange(1200) // 400
    query[:, 4] += np.array([5.0, 4, 3])[types]
    moved = correct_on_sample(Index(reference, Work()), query, types, k=20, seed=0, work=Work())
    assert np.abs(group_means(moved.points[:, 4], types)).max() < 1  # A fifth of the largest shift
