import numpy as np
import pytest

from ffc._genes.naming import refined_names
from ffc._genes.opening import Group
from ffc._graph.labels import NO_LABEL


def group(name, *parts):
    return Group(np.arange(0), name, parts=list(parts))


@pytest.mark.parametrize(
    ("other", "clusters", "expected"),
    [
        ("5", [0, 1, 2, 3], ["3,0,0", "3,0,1", "3,1", "5"]),
        ("5", [0, 0, 0, 1], ["3", "5"]),
        ("5", [0, 0, 0, 0], ["3+5"]),
        ("5", [0, 0, 1, 1], ["3,0", "3,1+5"]),
        ("5", [0, 1, 0, 2], ["3,0,0+3,1", "3,0,1", "5"]),
        ("5", [NO_LABEL, 0, NO_LABEL, 1], ["3", "5"]),
        ("5", [NO_LABEL, NO_LABEL, NO_LABEL, 0], ["5"]),
        ("3,0", [0, 0, 1, 2], ["3,0'", "3,1", "3,0"]),
    ],
)
def test_pieces_that_end_together_keep_the_name_of_their_whole(other, clusters, expected):
    opened = group("3", group("3,0", group("3,0,0"), group("3,0,1")), group("3,1"))
    groups = [opened, group(other)]
    pieces = [piece for whole in groups for piece in whole.leaves()]
    assert refined_names(groups, dict(zip(pieces, clusters, strict=True)), []) == expected


def test_rare_types_are_counted_within_their_parent_and_take_no_given_name():
    groups = [group("3"), group("5"), group("5,rare0")]
    clusters = {whole: number for number, whole in enumerate(groups)}
    names = refined_names(groups, clusters, ["3", "5", "5,rare0", "3", "5", "3"])
    assert names == ["3", "5", "5,rare0", "3,rare0", "5,rare0'", "3,rare1"]
