"""The rules of evidence: what measurements of two sides show, and what follows from that.

docs/method.md gives the reasons. Nothing else compares a valley, a dip or an excess with a threshold.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.compiling import Array
from .separation import FITTED, Separation

EVIDENCE = ("none", "gradient", "gap")
UNJUDGED, NONE, GRADIENT, GAP = range(-1, 3)

_DIP = 2.5  # Standard errors by which density falls in a gap. Searching one Gaussian for a dip rarely finds that,
_SURE_DIP = 4.0  # but hundreds of searches do, and so do eigenvectors, which draw one population toward two poles.
_DEEP_IN_GRAPH = 0.2  # Along those, a gap also falls to under this share of its lower peak.
_EXCESS = 1.6  # Over the root of the number of cells: more excess than a search finds in noise.
_LEAK = 1.5  # No cluster is opened across a gap that leaks more.
# Close types overlap, and leave a gradient with a shallow valley. It counts if modularity would cut there too.
_SHALLOW, _CONTACT = 0.9, 0.75
_LEAST_VALLEY = 0.03  # Added to a valley, so that the graph still ranks boundaries that are all empty.
_MOST_SINGLES = 50  # Clusters that are each tried against the rest of a group. Each takes a pass over all of it.
_CELLS_PER_DIMENSION = 2  # With fewer, a plane parts almost any two groups, and nothing can be told.


class Boundary(NamedTuple):
    """What lies between two groups of cells."""

    contact: float  # The weight between them, over what their degrees would give in a random graph.
    separation: Separation

    @property
    def leak(self) -> float:
        """How weak the boundary is, by both measures. Clusters are opened and joined in this order."""
        return leak(self.contact, self.separation.valley)


def leak(contact: Any, valley: Any) -> Any:
    """See `Boundary.leak`."""
    return contact * (valley + _LEAST_VALLEY)


def level(found: Separation, *, doubted: bool = False) -> int:
    """Judge one pair of sides. A graph alone shows gaps, but cannot tell a gradient from none."""
    if found.excess is None:
        return GAP if found.valley < _DEEP_IN_GRAPH and found.dip > _SURE_DIP else UNJUDGED
    if found.dip > _DIP:
        return GAP if found.dip > _SURE_DIP or not doubted else NONE
    return GRADIENT if found.excess > _EXCESS / np.sqrt(min(found.n_cells, FITTED)) else NONE


def opens(boundary: Boundary) -> bool:
    """Say whether the default clusters are cut here: across a gap, or a gradient with some valley."""
    found = level(boundary.separation)
    if found == GAP:
        return boundary.leak < _LEAK
    return found == GRADIENT and boundary.separation.valley < _SHALLOW and boundary.contact < _CONTACT


def is_one_population(sizes: Array, first: Array, n_dims: int, measure: Callable[[Array], Separation]) -> bool:
    """Test some clusters: neither those of the mask `first`, nor any one, may show evidence against the rest."""
    if sizes.sum() < _CELLS_PER_DIMENSION * n_dims:
        return False
    # Large clusters go first: they are thinned the most, and so are the quickest to try.
    singles = (
        np.arange(len(sizes)) == one for one in np.argsort(-sizes, kind="stable")[:_MOST_SINGLES] if len(sizes) > 2
    )
    return level(measure(first)) == NONE and all(level(measure(single)) == NONE for single in singles)


def tree_levels(node: Array, found: Sequence[Separation], whole: Array) -> Array:
    """Judge a tree's splits, striking out what the search for a split would find in one population.

    Split s opens `node[s]`. The first are joins of given clusters, and `whole` marks those within one population.
    Below a split with no evidence, a gap must be sure, and on a graph alone it cannot be. A gradient needs such a
    gap somewhere in that population, because a slice of a Gaussian is no Gaussian, and would pass for one.
    """
    levels, (doubted, has_gap, inside) = np.empty(len(node), np.int8), np.zeros((3, 2 * len(node) + 1), bool)
    children = [slice(2 * split + 1, 2 * split + 3) for split in range(len(node))]
    for split, (parent, own) in enumerate(zip(node, found, strict=True)):
        if split < len(whole):
            void = whole[split]
        else:
            void = own.n_cells < _CELLS_PER_DIMENSION * own.n_dims or (own.excess is None and doubted[parent])
        levels[split] = level(own, doubted=doubted[parent]) if not void else UNJUDGED if own.excess is None else NONE
        doubted[children[split]] = levels[split] <= NONE or (doubted[parent] and levels[split] != GAP)
    for split in reversed(range(len(node))):
        has_gap[node[split]] = levels[split] == GAP or has_gap[children[split]].any()
    for split, parent in enumerate(node):
        inside[children[split]] = inside[parent] or (levels[split] == NONE and not has_gap[parent])
    return np.where(inside[node], NONE, levels).astype(np.int8)
