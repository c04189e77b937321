"""All that mapping needs of a reference, fitted once."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import NO_LABEL, n_groups
from ..graph.search import Index
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import K
from .paper_rule import PaperRule
from .votes import Voter, fit_voters

KEPT = 20_000  # Cells that stand for a large reference.


class Reference(NamedTuple):
    """Cells with one labelling or more. The first holds the clusters."""

    points: Array
    spacing: Array  # Each cell's mean distance to its neighbours.
    voters: list[Voter]
    paper: PaperRule | None = None


def fit_reference(points: Array, labellings: list[Array], paper: PaperRule | None, work: Work) -> Reference:
    """Fit a voter for each labelling."""
    work.report("preparing the reference", 0)
    near = Index(points, work).nearest_others(None, K)
    return Reference(points, near.distances.mean(axis=1), fit_voters(points, labellings, near), paper)


def parents(fine: Array, coarse: Array) -> Array | None:
    """Find the coarse label of each fine one, if no cell contradicts it."""
    both, found = (fine >= 0) & (coarse >= 0), np.full(n_groups(fine), NO_LABEL)
    found[fine[both]] = coarse[both]
    return found if (found[fine[fine >= 0]] == coarse[fine >= 0]).all() and (found >= 0).all() else None
