import numpy as np
import pytest

from ffc._fire.evidence import (
    GAP,
    GRADIENT,
    NONE,
    UNJUDGED,
    Boundary,
    Separation,
    level,
    opens,
    tree_levels,
)

WEAK_GAP, SURE_GAP = Separation(0.6, 3.0, 0.2, 1000, 10), Separation(0.1, 8.0, 0.3, 1000, 10)
SLOPE, FLAT = Separation(1.0, 0.0, 0.2, 1000, 10), Separation(1.0, 0.0, 0.01, 1000, 10)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (WEAK_GAP, GAP),
        (SLOPE, GRADIENT),
        (FLAT, NONE),
        (SLOPE._replace(n_cells=30), NONE),
        (FLAT._replace(n_cells=10**6), NONE),
        (WEAK_GAP._replace(excess=None), UNJUDGED),
        (SURE_GAP._replace(excess=None), GAP),
        (SURE_GAP._replace(excess=None, valley=0.5), UNJUDGED),
    ],
)
def test_levels(found, expected):
    assert level(found) == expected


@pytest.mark.parametrize("doubted", [False, True])
@pytest.mark.parametrize("found", [SLOPE, FLAT])
def test_a_deeper_dip_never_gives_a_lower_verdict(found, doubted):
    levels = [level(found._replace(dip=dip), doubted=doubted) for dip in np.arange(0, 6, 0.1)]
    assert levels == sorted(levels)


def test_a_shallow_valley_opens_a_cluster_and_a_tail_or_a_leaky_gap_does_not():
    shallow = SLOPE._replace(valley=0.85)
    cases = ((0.4, shallow), (2.0, WEAK_GAP), (2.0, shallow), (0.4, SLOPE), (9.0, WEAK_GAP))
    assert [opens(Boundary(*case)) for case in cases] == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        ([FLAT, WEAK_GAP, SLOPE], [NONE, NONE, NONE]),
        ([FLAT, SLOPE, SURE_GAP], [NONE, GRADIENT, GAP]),
        ([SLOPE, WEAK_GAP, SURE_GAP._replace(n_cells=15)], [GRADIENT, GAP, NONE]),
    ],
)
def test_a_search_inside_one_population_faces_a_higher_bar(chain, expected):
    assert tree_levels(np.array([0, 1, 3]), chain, np.zeros(0, bool)).tolist() == expected
