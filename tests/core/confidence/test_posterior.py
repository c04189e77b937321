import numpy as np

from ffc._core.options import Options
from ffc._core.pipeline import Pipeline
from ffc._core.runtime.work import Work


def confidence(graph, labels):
    return Pipeline(graph, Options(), Work()).confidence(labels, labels.max() + 1, 1.0)


def test_doubt_reaches_cells_behind_the_boundary():
    """On a chain of 12 cliques, cut in the middle, smoothing makes PEP fall step by step."""
    links = np.eye(12) + 0.3 * (np.eye(12, k=1) + np.eye(12, k=-1))
    pep = confidence(np.kron(links, np.ones((5, 5))), np.arange(60) // 30).pep.reshape(12, 5).mean(axis=1)
    assert (np.diff(pep[2:6]) > 0.003).all()
    assert pep[4] > 0.07
