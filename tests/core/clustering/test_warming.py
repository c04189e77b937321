import numpy as np
import pytest
from helpers import typed_graph
from sklearn.metrics import adjusted_rand_score

from ffc._core.clustering.coarsening import Coarsening
from ffc._core.clustering.warming import Warming
from ffc._core.graph.labels import lift
from ffc._core.graph.loading import load_graph
from ffc._core.options import Options
from ffc._core.pipeline import Pipeline
from ffc._core.runtime.work import Work


def cluster(graph, n_jobs=2, **options):
    return Pipeline(graph, Options(**options), Work(n_jobs)).cluster()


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
    method = Pipeline(typed_graph([1500, 500], dims=3)[1], Options(), Work())
    counts = [method.labels(method.temperature() * factor).max() + 1 for factor in (1e-5, 0.1, 0.4, 1, 1e4)]
    assert counts == sorted(set(counts), reverse=True)
    assert (counts[0], counts[-1]) == (2000, 1)


def test_the_most_typical_run_is_kept(monkeypatch):
    truth, graph = typed_graph([200, 200], stray=0)
    drafts = iter([np.arange(400) % 2, *[truth] * 6])
    monkeypatch.setattr(Coarsening, "draft", lambda run, _: lift(next(drafts), run.kindling.place))
    monkeypatch.setattr(Coarsening, "finish", lambda _, draft, __: draft)
    assert adjusted_rand_score(truth, Warming(load_graph(graph, Work(), exact=False)[0], 0, Work()).labels(30)) == 1
