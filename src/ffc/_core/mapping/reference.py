"""All that mapping needs of a reference, fitted once."""

from typing import NamedTuple

import numpy as np

from ..graph.labels import NO_LABEL, members, n_groups
from ..graph.search import Index
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import K
from .paper_rule import PaperRule
from .votes import Voter, fit_voters

KEPT = 20_000  # Cells that stand for a large reference,
_LEAST = 100  # and how many of each label are kept beside those.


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


def sample_cells(n: int, labellings: list[Array], count: int) -> Array:
    """Choose about `count` of `n` cells in rising order, with enough of each label."""
    order = np.random.default_rng(0).permutation(n)
    chosen = [order[:count]]
    for labels in labellings if count < n else ():
        bounds, places = members((labels[order] + 1).astype(np.uint32))
        chosen += [order[own[:_LEAST]] for own in np.split(places, bounds[1:-1])[1:]]
    return np.unique(np.concatenate(chosen))


def parents(fine: Array, coarse: Array) -> Array | None:
    """Find the coarse label of each fine one, if no cell contradicts it."""
    both, found = (fine >= 0) & (coarse >= 0), np.full(n_groups(fine), NO_LABEL)
    found[fine[both]] = coarse[both]
    return found if (found[fine[fine >= 0]] == coarse[fine >= 0]).all() and (found >= 0).all() else None
