"""A clustered reference, as arrays."""

from typing import NamedTuple

import scipy.sparse as sp

from ..runtime.compiling import Array


class Reference(NamedTuple):
    """What is needed of a clustered reference."""

    points: Array
    labels: Array  # -1 for a cell without one
    membership: sp.csr_matrix  # Cells x clusters: the posterior, or the labels alone.
    n_neighbors: int
    paper_temperature: float | None  # Set if the paper's rule applies.
