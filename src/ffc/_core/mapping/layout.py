"""A place for new cells in the reference's 2-D or 3-D layout, which stays as it is."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..graph.labels import n_groups
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from .query import MappedQuery
from .reference import Reference

# Votes are raised to this power, which keeps cells from crowding the middle of their cluster.
_SHARPNESS = 3
# The weight of a neighbour in another cluster. A mean over two clusters would fall between them.
_OTHER_CLUSTER = 1e-9
# A new cluster may be put at this many spots along each axis.
_GRID = 60
# The rest are shares of the layout's span. A cluster as large as the reference has this radius,
_RADIUS = 0.25
# but no radius passes these bounds.
_LEAST_RADIUS = 0.01
_MOST_RADIUS = 0.12
# This much is left between a new cluster and the rest.
_MARGIN = 0.04


def place(layout: Array, reference: Reference, mapped: MappedQuery) -> Array:
    """Put a known cell among its neighbours of the same cluster, and a new cluster in a gap."""
    is_drawn = np.isfinite(layout.sum(axis=1))
    votes = mapped.votes.tocoo()
    same_cluster = reference.clusters[votes.col] == mapped.labellings[0].nearest[votes.row]
    weights = votes.data**_SHARPNESS * np.where(same_cluster, 1, _OTHER_CLUSTER)
    weights *= is_drawn[votes.col]
    neighbors = rows_to_one(sp.csr_matrix((weights, (votes.row, votes.col)), votes.shape))

    placed = neighbors @ np.where(is_drawn[:, None], layout, 0)
    has_no_place = (neighbors @ is_drawn == 0) & ~mapped.is_novel
    placed[has_no_place] = np.nan

    if mapped.is_novel.any():
        _move_into_gaps(placed, layout[is_drawn, :2], mapped)
    return placed.astype(np.float32)


def _move_into_gaps(placed: Array, taken: Array, mapped: MappedQuery) -> None:
    """Move each new cluster to the free spot that is nearest to its neighbours."""
    span = float(np.ptp(taken, axis=0).max()) or 1.0
    ticks = [
        np.linspace(low - span / 2, high + span / 2, _GRID)
        for low, high in zip(taken.min(axis=0), taken.max(axis=0), strict=True)
    ]
    spots = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    room, _ = KDTree(taken).query(spots)

    for cluster in range(n_groups(mapped.new_clusters)):
        cells = np.flatnonzero(mapped.new_clusters == cluster)
        radius = _RADIUS * np.sqrt(len(cells) / len(taken))
        radius = span * np.clip(radius, _LEAST_RADIUS, _MOST_RADIUS)

        free_spots = spots[room >= min(radius + _MARGIN * span, room.max())]
        wanted = placed[cells, :2].mean(axis=0)
        spot = free_spots[np.linalg.norm(free_spots - wanted, axis=1).argmin()]

        placed[cells, :2] = spot + radius * _flattened(mapped.points[cells])
        room = np.minimum(room, np.linalg.norm(spots - spot, axis=1) - radius)


def _flattened(points: Array) -> Array:
    """Project points on their two main axes, inside the unit disc."""
    left, singular_values, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    flat = np.zeros((len(points), 2))
    flat[:, : len(singular_values)] = (left * singular_values)[:, :2]
    return np.tanh(flat / (2 * flat.std() or 1.0)) / np.sqrt(2)
