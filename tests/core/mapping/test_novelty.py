import numpy as np
import pytest

from ffc._core.mapping.batch import cluster_alone
from ffc._core.mapping.novelty import _spacing_at_reference_density
from ffc._core.runtime.work import Work


def test_a_dense_query_is_measured_at_the_density_of_the_reference():
    """In a plane, nine times the cells lie three times as close."""
    rng = np.random.default_rng(0)
    reference, query = (
        cluster_alone(rng.random((n_cells, 2), np.float32), 0, Work()) for n_cells in (300, 2700)
    )

    spacing = _spacing_at_reference_density(query, 9, Work())

    assert query.spacing.mean() == pytest.approx(reference.spacing.mean() / 3, rel=0.1)
    assert spacing.mean() == pytest.approx(reference.spacing.mean(), rel=0.1)
