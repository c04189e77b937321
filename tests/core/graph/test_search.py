import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import KEY, blobs
from scipy.spatial.distance import cdist

import ffc
from ffc._core.graph.search import Index
from ffc._core.runtime.work import Work


@pytest.fixture
def _approximate(monkeypatch):
    monkeypatch.setattr("ffc._core.graph.search.EXACT_PAIRS", 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "dims", "k"), [(2, 1, 5), (33, 3, 32), (700, 50, 14)])
def test_small_data_is_exact(n, dims, k, dtype):
    points = np.random.default_rng(0).normal(size=(n, dims)).astype(dtype)
    near, distances = Index(points, Work(2)).nearest_others(k), cdist(points, points)
    np.testing.assert_array_equal(near.indices, distances.argsort(axis=1)[:, 1 : k + 1])
    np.testing.assert_allclose(near.distances, np.sort(distances, axis=1)[:, 1 : k + 1], rtol=1e-5)


def awkward(kind):
    rng, dims = np.random.default_rng(0), {"flat": 2, "wide": 500}.get(kind, 20)
    points = 3 * rng.normal(size=(8, dims))[rng.integers(8, size=6000)] + rng.normal(
        size=(6000, dims)
    )
    if kind == "identical":
        points[100:3000] = points[0]
    elif kind == "rare":
        points[:20] = 40 + rng.normal(size=(20, dims))
    elif kind == "ties":
        points = (points > 0).astype(float)
    return {
        "far": points + 1e9,
        "tiny": points * 1e-40,
        "huge": (points * 1e30).astype(np.float32),
    }.get(kind, points)


@pytest.mark.usefixtures("_approximate")
@pytest.mark.parametrize(
    "kind", ["flat", "wide", "identical", "rare", "ties", "far", "tiny", "huge"]
)
def test_recall_and_threads(kind):
    points = awkward(kind)
    one, three = (Index(points, Work(n_jobs)).nearest_others(14) for n_jobs in (1, 3))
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


@pytest.mark.parametrize("k", [33, 400])
def test_many_neighbours_come_in_order(k):
    points = np.random.default_rng(0).normal(size=(600, 5)).astype(np.float32)
    found = Index(points, Work()).nearest_others(k).distances
    np.testing.assert_allclose(
        found, np.sort(cdist(points, points), axis=1)[:, 1 : k + 1], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("dtype", "extreme"), [(np.float32, 1e36), (np.float64, 1e36), (np.float64, 1e250)]
)
def test_one_extreme_value_spoils_no_other_cell(dtype, extreme):
    adata = blobs([200, 200], 3.0, graph=False)
    adata.obsm["X_pca"] = adata.obsm["X_pca"].astype(dtype)
    results = []
    for value in (30, extreme):
        adata.obsm["X_pca"][0, 3] = value
        ffc.pp.neighbors(adata)
        results.append(
            (
                adata.obsp["distances"][1:].indices,
                ffc.tl.forest_fire(adata, copy=True).obs[f"{KEY}_pep"],
            )
        )
    np.testing.assert_array_equal(results[0][0], results[1][0])
    assert results[1][1].mean() == pytest.approx(results[0][1].mean(), abs=0.01)
    assert adata.obsp["distances"][0].data.max() == pytest.approx(extreme)


@pytest.mark.usefixtures("_approximate")
def test_a_low_recall_is_mended_or_warned_of(monkeypatch):
    adata = blobs([6000], dims=100, graph=False)
    found = ffc.pp.neighbors(adata, copy=True).obsp["distances"][:50].indices.reshape(50, 14)
    assert (
        np.mean(
            found == cdist(adata.obsm["X_pca"][:50], adata.obsm["X_pca"]).argsort(axis=1)[:, 1:15]
        )
        > 0.99
    )
    for name in ("_MOST_COMPARED", "_CHEAP_PROBES"):
        monkeypatch.setattr(f"ffc._core.graph.search.{name}", 10)
    with pytest.warns(UserWarning, match="% of the true neighbours"):
        ffc.pp.neighbors(adata)


def test_a_graph_past_the_limit_is_refused_before_the_search():
    with pytest.raises(ValueError, match="past the limit"):
        ffc.pp.neighbors(blobs([100_000], dims=2, graph=False), 50_000)


@pytest.mark.slow
def test_a_portable_cache_serves_another_processor(tmp_path):
    script = """
import sys, numpy as np
from llvmlite import binding
features = binding.get_host_cpu_features()
features["avx512f"] = sys.argv[1] == "wide"
binding.get_host_cpu_features = lambda: features
from scipy.spatial.distance import cdist
from ffc._core.graph.search import Index
from ffc._core.runtime.work import Work
points = np.random.default_rng(0).normal(size=(300, 9))
expected = cdist(points, points).argsort(1)[:, :5]
assert (Index(points, Work()).nearest(points, 5).indices == expected).all()
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    for node in ("wide", "narrow"):
        assert subprocess.run([sys.executable, "-c", script, node], env=environment).returncode == 0
