"""The kernels against the paper's equations."""

import numpy as np
import oracle
import pytest
from helpers import random_graph
from sklearn.metrics import adjusted_rand_score

from ffc._fire.pipeline import Options, new_pipeline
from ffc._runtime.threads import Work


@pytest.mark.parametrize("c", [0.2, 1, 3, 10])
@pytest.mark.parametrize(("seed", "density"), [(0, 0.05), (1, 0.12), (2, 0.12), (3, 1.0)])
def test_labels_and_trace(seed, density, c):
    A = random_graph(seed, density=density)
    c /= 1 + 30 * (density == 1)  # There every cell has some heat, which tests the choice of seeds.
    labels, order, heat = (
        new_pipeline(A, Options("paper", c, n_trials=0, seed=seed), Work()).cluster().burnt
    )
    fires, waves, heats = oracle.cluster(A, c, order.argmin())
    assert adjusted_rand_score(fires, labels) == 1
    assert sorted(order) == list(range(len(A)))
    sequence = [(fires[cell], waves[cell]) for cell in np.argsort(order)]
    assert sequence == sorted(sequence)
    np.testing.assert_allclose(heat[waves > 0], heats[waves > 0], rtol=1e-6)
    np.testing.assert_allclose(heat[waves == 0], c * A.max(axis=1)[waves == 0], rtol=1e-6)


def test_the_threshold_is_strict():
    A = np.array([[0, 1], [1, 0]])
    counts = [
        len(set(new_pipeline(A, Options("paper"), Work()).labels(c))) for c in (1.0, 1.0 + 1e-12)
    ]
    assert counts == [2, 1]
