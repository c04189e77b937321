"""The kernels against the paper's equations."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from helpers import random_graph
from sklearn.metrics import adjusted_rand_score

from ffc._core.method import Method
from ffc._core.online import paper_rule
from ffc._core.options import Options
from ffc._core.work import Work


@pytest.mark.parametrize("c", [0.2, 1, 3, 10])
@pytest.mark.parametrize(("seed", "density"), [(0, 0.05), (1, 0.12), (2, 0.12), (3, 1.0)])
def test_labels_and_trace(seed, density, c):
    A = random_graph(seed, density=density)
    c /= 1 + 30 * (density == 1)  # There every cell has some heat, which tests the choice of seeds.
    labels, order, heat = Method(A, Options("paper", c, n_trials=0, seed=seed), Work()).cluster().burnt
    fires, waves, heats = oracle.cluster(A, c, order.argmin())
    assert adjusted_rand_score(fires, labels) == 1
    assert sorted(order) == list(range(len(A)))
    sequence = [(fires[cell], waves[cell]) for cell in np.argsort(order)]
    assert sequence == sorted(sequence)
    np.testing.assert_allclose(heat[waves > 0], heats[waves > 0], rtol=1e-6)
    np.testing.assert_allclose(heat[waves == 0], c * A.max(axis=1)[waves == 0], rtol=1e-6)


def test_the_threshold_is_strict():
    A = np.array([[0, 1], [1, 0]])
    counts = [len(set(Method(A, Options("paper"), Work()).labels(c))) for c in (1.0, 1.0 + 1e-12)]
    assert counts == [2, 1]


@pytest.mark.parametrize("seed", range(3))
def test_trials(seed):
    A = random_graph(seed)
    result = Method(A, Options("paper", 1.0, n_trials=2 * len(A), seed=seed), Work(2)).cluster()
    counts = 2 * oracle.counts(A, 1.0, result.burnt.labels)
    np.testing.assert_array_equal(result.confidence.visits, counts.sum(axis=1))
    np.testing.assert_allclose(result.confidence.posterior.toarray(), counts / counts.sum(axis=1)[:, None], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_online_rule(seed):
    A, labels = random_graph(seed, 80), np.arange(50) % 4
    to_reference, among = A[50:, :50], A[50:, 50:]
    found, _ = paper_rule(sp.csr_matrix(to_reference), sp.csr_matrix(among), labels, 4, 2.5, 0, Work())
    expected = oracle.online(to_reference, among, labels, 2.5)
    assert 0 < np.mean(expected < 0) < 1
    np.testing.assert_array_equal(np.where(found < 4, found, -1), expected)
