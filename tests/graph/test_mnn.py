import numpy as np
import pytest
from helpers import blobs

from ffc._graph.labels import group_means
from ffc._graph.mnn import correct
from ffc._runtime.threads import Work

TYPES = np.arange(1200) // 400


def shifted_pair(shifts):
    first, second = (
        blobs([400] * 3, dims=5, seed=seed, graph=False).obsm["X_pca"] for seed in (0, 1)
    )
    second[:, 4] += np.array(shifts)[TYPES]
    return np.concatenate([first, second]), np.repeat(np.uint32([0, 1]), 1200)


def gaps(points):
    return group_means(points[1200:, 4] - points[:1200, 4], TYPES)


def test_rounds_remove_what_one_shift_cannot():
    points, samples = shifted_pair([2.0, 0, -2])
    shifted, moved = (correct(points, samples, n_rounds=n, work=Work()).points for n in (0, 4))
    assert np.ptp(gaps(shifted)) > 3.5
    assert np.ptp(gaps(moved)) < 2


@pytest.mark.parametrize("has_reference", [False, True])
def test_cells_outside_the_fitted_ones_move_with_them(monkeypatch, has_reference):
    monkeypatch.setattr("ffc._graph.mnn._FITTED_CELLS", 600)
    points, samples = shifted_pair([5.0, 4, 3])
    moved = correct(points, samples, n_rounds=3, has_reference=has_reference, work=Work()).points
    assert np.abs(gaps(moved)).max() < 0.8
    assert (moved[:1200] == points[:1200]).all() == has_reference


def test_cells_that_may_not_pair_move_only_with_their_sample():
    points, samples = shifted_pair([0.0, 0, 3])
    may_pair = np.append(np.ones(1200, bool), TYPES < 2)
    moved = correct(points, samples, n_rounds=4, may_pair=may_pair, work=Work()).points
    assert gaps(moved)[2] == pytest.approx(3, abs=0.3)


def test_further_rounds_leave_a_near_type_of_one_sample_where_its_partners_have_settled():
    points = np.random.default_rng(0).normal(size=(1400, 10)).astype(np.float32)
    samples = np.repeat([0, 1], [600, 800]).astype(np.uint32)
    points[600:, 1] += 3
    points[1200:, 0] += 6

    moved = correct(points, samples, n_rounds=2, n_more=10, work=Work()).points
    assert moved[1200:, 0].mean() - moved[600:1200, 0].mean() > 5
