"""All that mapping needs of a reference, fitted once."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import NO_LABEL, n_groups
from ..graph.search import Index
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import N_NEIGHBORS
from .paper_rule import PaperRule
from .votes import Voter, vote_weights

# This many cells stand for a large reference.
KEPT = 20_000


class Reference(NamedTuple):
    """Cells with one labelling or more. The first holds the clusters."""

    points: Array
    spacing: Array  # Each cell's mean distance to its neighbours.
    voters: list[Voter]
    paper: PaperRule | None = None

    @property
    def clusters(self) -> Array:
        """Each cell's cluster."""
        return self.voters[0].labels


def fit_reference(
    points: Array, labellings: list[Array], paper: PaperRule | None, work: Work
) -> Reference:
    """Fit a voter for each labelling."""
    work.report("preparing the reference", 0)
    near = Index(points, work).nearest_others(N_NEIGHBORS)
    weights = vote_weights(near, len(points))
    voters = [Voter.fit(points, labels, weights) for labels in labellings]
    return Reference(points, near.distances.mean(axis=1), voters, paper)


def parents(fine: Array, coarse: Array) -> Array | None:
    """Find the coarse label of each fine one, if no cell contradicts it."""
    has_fine = fine >= 0
    has_both = has_fine & (coarse >= 0)
    parent = np.full(n_groups(fine), NO_LABEL)
    parent[fine[has_both]] = coarse[has_both]

    is_nested = (parent[fine[has_fine]] == coarse[has_fine]).all()
    return parent if is_nested and (parent >= 0).all() else None
