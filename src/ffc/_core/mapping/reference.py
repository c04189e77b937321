"""A clustered reference, as arrays."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiling import Array


class PaperRule(NamedTuple):
    """What the paper's rule needs to know of the reference's graph."""

    temperature: float
    n_neighbors: int
    scale: float  # Its weights over UMAP's.


class Reference(NamedTuple):
    """What is needed of a clustered reference."""

    points: Array
    labels: Array  # -1 for a cell without one
    n_labels: int
    paper: PaperRule | None = None


def sampled(n: int, most: int, seed: int) -> Array:
    """Draw up to `most` of `n` rows, in order."""
    return np.sort(np.random.default_rng(seed).permutation(n)[:most])
