import numpy as np

from ffc._core.graph.search import Index
from ffc._core.mapping.votes import Voters
from ffc._core.runtime.work import Work


def test_neighbours_by_angle_outweigh_a_central_hub():
    """A query that is drawn toward the centre is nearest to the cells there, but points at its own type."""
    rng = np.random.default_rng(0)
    points = np.repeat([10.0, -10, 0], 100)[:, None] * np.eye(20)[0] + 0.3 * rng.normal(size=(300, 20))
    votes = Voters(Index(points, Work()), 0, Work()).votes(0.2 * points[:100])
    np.testing.assert_allclose(votes[:, :100].sum(axis=1), 1 / 3)
