import numpy as np
import pytest
import scipy.sparse as sp
from helpers import random_graph, typed_graph
from sklearn.metrics import adjusted_rand_score

from ffc._core.drift import WIDTH, drift
from ffc._core.graph import load_graph
from ffc._core.groups import agreement
from ffc._core.method import Method
from ffc._core.options import Options
from ffc._core.patches import contract
from ffc._core.posterior import one_hot
from ffc._core.work import Work


def cluster(graph, n_jobs=2, **options):
    return Method(graph, Options(**options), Work(n_jobs)).cluster()


@pytest.fixture(scope="module")
def atlas():
    return typed_graph([50_000, 30_000, 20_000, 200, 100, 60, 30, 30, 30], stray=0.005)


def test_rare_types_stay_separate_and_confident(atlas):
    truth, graph = atlas
    result = cluster(graph)
    assert adjusted_rand_score(truth, result.burnt.labels) > 0.99
    for kind in range(3, 9):
        own = result.burnt.labels == np.bincount(result.burnt.labels[truth == kind]).argmax()
        assert np.sum(own & (truth == kind)) >= 0.9 * np.sum(own | (truth == kind))
        assert np.median(result.confidence.pep[truth == kind]) < 0.1
    assert np.median(result.confidence.visits) >= 30


def test_threads_change_no_bit_of_a_large_graph(atlas):
    one, three = (cluster(atlas[1], n_jobs, n_trials=300) for n_jobs in (1, 3))
    for first, second in zip([*one.burnt, *one.confidence[1:]], [*three.burnt, *three.confidence[1:]], strict=True):
        np.testing.assert_array_equal(first, second)
    assert (one.confidence.posterior != three.confidence.posterior).nnz == 0


@pytest.mark.parametrize("dims", [2, 5, 10, 30])
def test_a_blob_is_one_cluster_or_unconfident(dims):
    result = cluster(typed_graph([2000], dims=dims, stray=0)[1])
    assert result.burnt.labels.max() == 0 or np.mean(result.confidence.pep < 0.1) < 0.5


@pytest.mark.parametrize("factor", [1e-9, 0.37, 1000])
def test_the_scale_of_weights_does_not_matter(factor):
    graph = typed_graph([400, 300], dims=2)[1].astype(np.float64)
    plain, scaled = cluster(graph), cluster(graph * factor)
    np.testing.assert_array_equal(plain.burnt.labels, scaled.burnt.labels)
    assert scaled.fire_temp == pytest.approx(plain.fire_temp / factor**2)


def test_hotter_gives_fewer_clusters():
    method = Method(typed_graph([1500, 500], dims=3)[1], Options(), Work())
    counts = [method.labels(method.temperature() * factor).max() + 1 for factor in (1e-4, 0.1, 0.4, 1, 1e4)]
    assert counts == sorted(set(counts), reverse=True)
    assert (counts[0], counts[-1]) == (2000, 1)


def test_contract():
    A, labels = random_graph(0), np.arange(60, dtype=np.uint32) % 7
    small = contract(load_graph(A, Work(), exact=True)[0], labels, Work())
    expected = np.eye(7)[labels].T @ A @ np.eye(7)[labels]
    np.testing.assert_allclose(small.degree, expected.sum(axis=1))
    np.fill_diagonal(expected, 0)
    np.testing.assert_allclose(sp.csr_matrix(small[2::-1], (7, 7)).toarray(), expected)


@pytest.mark.parametrize("n_labels", [3, 40])
def test_drift(n_labels):
    A, labels = random_graph(1, density=0.4), np.arange(60, dtype=np.int32) % n_labels
    start = one_hot(labels, n_labels)
    found = drift(load_graph(A, Work(), exact=False)[0], start, labels, 1, Work()).toarray()
    expected = A @ start / A.sum(axis=1)[:, None]
    kept = np.s_[:] if n_labels <= WIDTH else (np.arange(60), labels)
    np.testing.assert_allclose(found[kept], expected[kept], atol=1e-4)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-4)
    assert np.count_nonzero(found, axis=1).max() <= WIDTH


def test_agreement_is_the_adjusted_rand_index():
    first, second = np.random.default_rng(0).integers(4, size=(2, 200), dtype=np.uint32)
    second[:100] = first[:100]
    assert agreement(first, second) == pytest.approx(adjusted_rand_score(first, second))
