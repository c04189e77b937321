import numpy as np
import pytest
from helpers import random_graph

from ffc._fire.posterior import WIDTH, smooth
from ffc._graph.graph import load_graph
from ffc._graph.labels import one_hot
from ffc._runtime.threads import Work


@pytest.mark.parametrize("n_labels", [3, 40])
def test_smooth(n_labels):
    A, labels = random_graph(1, density=0.4), np.arange(60, dtype=np.int32) % n_labels
    start = one_hot(labels, n_labels)
    found = smooth(load_graph(A, Work(), exact=False)[0], start, labels, 1, Work()).toarray()
    expected = A @ start / A.sum(axis=1)[:, None]
    kept = np.s_[:] if n_labels <= WIDTH else (np.arange(60), labels)
    np.testing.assert_allclose(found[kept], expected[kept], atol=1e-4)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-4)
    assert np.count_nonzero(found, axis=1).max() <= WIDTH
