from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from ffc._mapping.placing import place


def test_a_cell_between_two_clusters_is_drawn_in_its_own():
    reference = SimpleNamespace(clusters=np.array([0, 1]))
    mapped = SimpleNamespace(
        votes=sp.csr_matrix([[0.5, 0.5]]),
        labellings=[SimpleNamespace(nearest=np.array([1]))],
        is_novel=np.array([False]),
    )
    layout = np.array([[0.0, 0.0], [10.0, 20.0]])

    np.testing.assert_allclose(place(layout, reference, mapped), [[10, 20]], atol=1e-4)
