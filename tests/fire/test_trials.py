import numpy as np
import oracle
import pytest
from helpers import random_graph

from ffc._fire.pipeline import Options, new_pipeline
from ffc._runtime.threads import Work


@pytest.mark.parametrize("seed", range(3))
def test_trials(seed):
    A = random_graph(seed)
    result = new_pipeline(
        A, Options("paper", 1.0, n_trials=2 * len(A), seed=seed), Work(2)
    ).cluster()
    counts = 2 * oracle.counts(A, 1.0, result.burnt.labels)
    np.testing.assert_array_equal(result.confidence.visits, counts.sum(axis=1))
    np.testing.assert_allclose(
        result.confidence.posterior.toarray(), counts / counts.sum(axis=1)[:, None], 1e-6
    )
