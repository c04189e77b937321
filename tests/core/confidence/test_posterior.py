import numpy as np
import scipy.sparse as sp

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


def test_a_rare_visit_from_another_cluster_is_dropped(monkeypatch):
    labels = np.arange(60) // 20
    counts = 100 * np.eye(3, dtype=np.int32)[labels]
    counts[:, 2] += 2 * (labels == 0)

    def count_visits(fires, plan, *_):
        local = np.empty_like(counts)
        seeds = plan.between(0, 60)
        local[seeds.cells] = counts[20 * seeds.labels]
        return sp.csr_matrix(local), 300

    monkeypatch.setattr("ffc._core.confidence.posterior.count_visits", count_visits)
    posterior = confidence(np.kron(np.eye(3), np.ones((20, 20))), labels).posterior.toarray()
    np.testing.assert_array_equal(posterior, np.eye(3)[labels])
