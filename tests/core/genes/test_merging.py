import numpy as np

from ffc._core.genes.markers import Contrast
from ffc._core.genes.merging import merge_alike
from ffc._core.genes.sums import Sums
from ffc._core.runtime.work import Work


def test_a_joined_group_is_scored_again():
    """The small group is like both others. Joined to one, it no longer bridges the two."""
    sizes = np.array([100, 10_000, 10_000])
    means = np.array([[0.0], [-0.4], [0.5]])
    genes = sizes[:, None, None] * np.stack([means, np.square(means), np.ones((3, 1))], axis=1)
    contrast = Contrast(noise=1.0, logged=False, counted=np.ones(1, bool))

    assert merge_alike(Sums(sizes, genes), contrast, 0.7, Work()).tolist() == [0, 0, 1]
