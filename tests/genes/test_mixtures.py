import numpy as np
import pytest

from ffc._genes.contrast import Contrast
from ffc._genes.explain import find_mixtures
from ffc._genes.sums import Sums
from ffc._runtime.threads import Work

NONE = [-1, -1]


def profile(first=1.0, second=1.0, own=1.0):
    """Mean counts of 300 genes, of which three runs of 20 are markers."""
    return np.repeat([first, second, own, 1.0], [20, 20, 20, 240])


def parents_of_third(third, size=100, high=30):
    """Draw two types of 300 cells and a third cluster, and return the two that it lies between."""
    rng = np.random.default_rng(0)
    profiles = [profile(first=high), profile(second=high), third]
    sizes = np.array([300, 300, size])

    # Each cluster's table holds the genes' sums, their sums of squares, and their detections.
    tables = []
    for means, n_cells in zip(profiles, sizes, strict=True):
        logs = np.log1p(rng.poisson(means, (n_cells, 300)))
        tables.append([logs.sum(axis=0), np.square(logs).sum(axis=0), (logs > 0).sum(axis=0)])
    sums = Sums(sizes, np.array(tables))

    contrast = Contrast(
        noise=0.05, logged=True, counted=np.ones(300, bool), n_seen=300, least_rise=np.zeros(300)
    )
    parents = find_mixtures(sums, contrast, Work())
    return parents[2].tolist()


@pytest.mark.parametrize(
    ("third", "options", "expected"),
    [
        (profile(15, 15), {}, [0, 1]),
        (profile(15, 15, own=4), {}, NONE),
        (profile(15, 15), {"size": 1000}, NONE),
        (profile(1.6, 1.6), {"high": 2.2}, NONE),
    ],
    ids=["doublets", "with genes of its own", "commoner than both", "between two close types"],
)
def test_only_a_rare_cluster_with_both_types_markers_is_a_mixture(third, options, expected):
    assert parents_of_third(third, **options) == expected
