"""Place cells in a layout among their neighbours, which are in it already."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from .weights import rows_to_one

# Weights are raised to this power, which keeps cells from crowding the middle of their cluster.
_SHARPNESS = 3
# The weight of a neighbour in another cluster. A mean over two clusters would fall between them.
_OTHER_CLUSTER = 1e-9


def place_among(
    layout: Array, weights: sp.csr_matrix, *, clusters: Array, drawn_clusters: Array
) -> tuple[Array, Array]:
    """Average the places of each cell's neighbours. Also return a mask of the cells that have any.

    `weights` is cells x cells of the layout, and `drawn_clusters` are the clusters of the latter.
    """
    is_drawn = np.isfinite(layout.sum(axis=1))
    edges = weights.tocoo()
    same_cluster = drawn_clusters[edges.col] == clusters[edges.row]
    sharpened = edges.data**_SHARPNESS * np.where(same_cluster, 1, _OTHER_CLUSTER)
    sharpened *= is_drawn[edges.col]

    neighbors = rows_to_one(sp.csr_matrix((sharpened, (edges.row, edges.col)), edges.shape))
    return neighbors @ np.where(is_drawn[:, None], layout, 0), neighbors @ is_drawn > 0
