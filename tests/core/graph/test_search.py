import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ffc._core.graph.search import Index
from ffc._core.runtime.work import Work


@pytest.fixture
def _approximate(monkeypatch):
    monkeypatch.setattr("ffc._core.graph.search.EXACT_PAIRS", 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "dims", "k"), [(2, 1, 5), (33, 3, 32), (700, 50, 14)])
def test_small_data_is_exact(n, dims, k, dtype):
    points = np.random.default_rng(0).normal(size=(n, dims)).astype(dtype)
    near, distances = Index(points, Work(2)).nearest_others(None, k), cdist(points, points)
    np.testing.assert_array_equal(near.indices, distances.argsort(axis=1)[:, 1 : k + 1])
    np.testing.assert_allclose(near.distances, np.sort(distances, axis=1)[:, 1 : k + 1], rtol=1e-5)


def awkward(kind):
    rng, dims = np.random.default_rng(0), {"flat": 2, "wide": 500}.get(kind, 20)
    points = 3 * rng.normal(size=(8, dims))[rng.integers(8, size=6000)] + rng.normal(size=(6000, dims))
    if kind == "identical":
        points[100:3000] = points[0]
    elif kind == "rare":
        points[:20] = 40 + rng.normal(size=(20, dims))
    elif kind == "ties":
        points = (points > 0).astype(float)
    return {"far": points + 1e9, "tiny": points * 1e-40, "huge": (points * 1e30).astype(np.float32)}.get(kind, points)


@pytest.mark.usefixtures("_approximate")
@pytest.mark.parametrize("kind", ["flat", "wide", "identical", "rare", "ties", "far", "tiny", "huge"])
def test_recall_and_threads(kind):
    points = awkward(kind)
    one, three = (Index(points, Work(n_jobs)).nearest_others(None, 14) for n_jobs in (1, 3))
    np.testing.assert_array_equal(one, three)
    bound = np.sort(cdist(points[:200], points), axis=1)[:, 14:15] * (1 + 1e-5)
    assert np.mean(one.distances[:200] <= bound) > 0.96
    assert kind != "rare" or (one.indices[:20] < 20).all()
    assert (np.diff(np.sort(np.column_stack([one.indices, np.arange(6000)]))) > 0).all()


@pytest.mark.usefixtures("_approximate")
def test_lists_save_work_and_can_fill_any_k():
    index = Index(points := awkward("flat"), Work())
    index.nearest(points, 15)
    assert index.n_distances < 0.2 * 6000**2
    assert (index.nearest(points[:50], 5900).indices >= 0).all()
