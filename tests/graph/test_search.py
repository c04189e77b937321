import os
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import KEY, blobs
from scipy.spatial.distance import cdist

import ffc
from ffc._graph.search import Index
from ffc._graph.tiles import scan
from ffc._runtime.threads import Work


@pytest.fixture
def _approximate(monkeypatch):
    monkeypatch.setattr("ffc._graph.search.EXACT_PAIRS", 0)


@pytest.fixture
def compared(monkeypatch):
    """The number of points that each scan compares its queries with."""
    counts = []

    def counting(queries, panels, k, probes=None):
        sizes = np.add.reduceat((panels.indices >= 0).sum(axis=1), panels.bounds[:-1])
        counts.append(len(queries) * sizes.sum() if probes is None else sizes[probes].sum())
        return scan(queries, panels, k, probes)

    monkeypatch.setattr("ffc._graph.search.scan", counting)
    return counts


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
def test_lists_save_work_and_can_fill_any_k(compared):
    index = Index(points := awkward("flat"), Work())
    index.nearest(points, 15)
    assert sum(compared) < 0.4 * 6000**2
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
def test_cells_without_structure_get_their_true_neighbours():
    adata = blobs([6000], dims=100, graph=False)
    ffc.pp.neighbors(adata)
    assert recall_of(adata) > 0.99


def recall_of(adata):
    points = adata.obsm["X_pca"]
    bound = np.sort(cdist(points[:300], points), axis=1)[:, 14:15] * (1 + 1e-5)
    return np.mean(adata.obsp["distances"][:300].data.reshape(300, 14) <= bound)


@pytest.fixture
def _many_cells(monkeypatch):
    """Let a few thousand cells count as very many."""
    for name, value in {"EXACT_PAIRS": 0, "MANY_POINTS": 2000, "_MOST_COMPARED": 400}.items():
        monkeypatch.setattr(f"ffc._graph.search.{name}", value)


@pytest.mark.usefixtures("_many_cells")
def test_four_times_the_cells_take_little_more_work_each(compared):
    work_per_cell = []
    for n in (8000, 32_000):
        compared.clear()
        Index(blobs([n], graph=False).obsm["X_pca"], Work(), capped=True).nearest_others(14)
        work_per_cell.append(sum(compared) / n)
    assert work_per_cell[1] < 1.7 * work_per_cell[0]


@pytest.mark.usefixtures("_many_cells")
def test_a_capped_search_says_what_it_found_and_keeps_rare_types(monkeypatch):
    said = []
    monkeypatch.setattr("ffc._runtime.messages.warning", said.append)
    adata = blobs([5000, 3000, 20], dims=30, graph=False)

    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)

    logged = int(re.search(r"about (\d+)%", said.pop())[1]) / 100
    assert recall_of(adata) == pytest.approx(logged, abs=0.1)
    assert logged < 0.8
    assert adata.obs[KEY].to_list() == adata.obs["truth"].to_list()

    ffc.pp.neighbors(adata, recall=0.9)
    assert recall_of(adata) > 0.86
    with pytest.raises(ValueError, match="up to 1"):
        ffc.pp.neighbors(adata, recall=95)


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
from ffc._graph.search import Index
from ffc._runtime.threads import Work
points = np.random.default_rng(0).normal(size=(300, 9))
expected = cdist(points, points).argsort(1)[:, :5]
assert (Index(points, Work()).nearest(points, 5).indices == expected).all()
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    for node in ("wide", "narrow"):
        assert subprocess.run([sys.executable, "-c", script, node], env=environment).returncode == 0


@pytest.mark.parametrize("sizes", [(300, 4), (10, 200, 30), (50, 50)])
def test_mutual_pairs_are_those_of_all_distances(sizes):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    points = rng.normal(size=(len(groups), 5))
    is_other = groups[:, None] != groups
    ranks = np.where(is_other, cdist(points, points), np.inf).argsort(axis=1).argsort(axis=1)
    is_chosen = (ranks < 6) & is_other

    pairs = Index(points, Work(2)).mutual_pairs(groups, 6)
    np.testing.assert_array_equal(pairs.toarray(), is_chosen & is_chosen.T)
