import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from ffc._graph.labels import adjusted_rand_index


def test_agreement_is_the_adjusted_rand_index():
    first, second = np.random.default_rng(0).integers(4, size=(2, 200), dtype=np.uint32)
    second[:100] = first[:100]
    assert adjusted_rand_index(first, second) == pytest.approx(adjusted_rand_score(first, second))
