"""The kernels against the paper's equations."""

import numpy as np
import oracle
import pytest
from helpers import fitted, random_graph
from sklearn.metrics import adjusted_rand_score


@pytest.mark.parametrize("c", [0.2, 1, 3, 10])
@pytest.mark.parametrize(("seed", "density"), [(0, 0.05), (1, 0.12), (2, 0.12), (3, 1.0)])
def test_labels_and_trace(seed, density, c):
    A = random_graph(seed, density=density)
    c /= 1 + 30 * (density == 1)  # There every cell has some heat, which tests the choice of seeds.
    model = fitted(A, flavor="paper", fire_temp=c, n_trials=0, random_state=seed)
    labels, order, heat = model.labels_, model.order_, model.heat_
    fires, waves, heats = oracle.cluster(A, c, order.argmin())
    assert adjusted_rand_score(fires, labels) == 1
    assert sorted(order) == list(range(len(A)))
    sequence = [(fires[cell], waves[cell]) for cell in np.argsort(order)]
    assert sequence == sorted(sequence)
    np.testing.assert_allclose(heat[waves > 0], heats[waves > 0], rtol=1e-6)
    np.testing.assert_allclose(heat[waves == 0], c * A.max(axis=1)[waves == 0], rtol=1e-6)


def test_the_threshold_is_strict():
    A = np.array([[0, 1], [1, 0]])
    counts = [fitted(A, flavor="paper", fire_temp=c).n_clusters_ for c in (1.0, 1.0 + 1e-12)]
    assert counts == [2, 1]


@pytest.mark.parametrize("seed", range(3))
def test_trials(seed):
    A = random_graph(seed)
    model = fitted(A, flavor="paper", fire_temp=1.0, n_trials=2 * len(A), random_state=seed)
    counts = 2 * oracle.counts(A, 1.0, model.labels_)
    np.testing.assert_array_equal(model.visits_, counts.sum(axis=1))
    np.testing.assert_allclose(
        model.posterior_.toarray(), counts / counts.sum(axis=1)[:, None], 1e-6
    )
