"""A place for new cells in the reference's 2-D or 3-D layout, which stays as it is."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..graph.labels import n_groups
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from .query import MappedQuery
from .reference import Reference

_GRID = 60  # Spots along each axis, at which a new cluster may be put.
_SHARPNESS = 3  # Votes are raised to this power, which keeps cells from crowding the middle of their cluster.
_OTHER_CLUSTER = 1e-9  # The weight of a neighbour in another cluster. A mean over two would fall between them.
_RADIUS, _RADII = 0.25, (0.01, 0.12)  # For a cluster as large as the reference, and the bounds; in spans.
_MARGIN = 0.04  # Between a new cluster and the rest, in spans.


def place(layout: Array, reference: Reference, mapped: MappedQuery) -> Array:
    """Put a known cell among its neighbours of the same cluster, and a new cluster in the nearest gap."""
    links, drawn = mapped.votes.tocoo(), np.isfinite(layout.sum(axis=1))
    same = reference.voters[0].labels[links.col] == mapped.labellings[0].nearest[links.row]
    weights = links.data**_SHARPNESS * np.where(same, 1, _OTHER_CLUSTER) * drawn[links.col]
    links = rows_to_one(sp.csr_matrix((weights, (links.row, links.col)), links.shape))
    placed = links @ np.where(drawn[:, None], layout, 0)
    placed[(links @ drawn == 0) & (mapped.new < 0)] = np.nan

    if (mapped.new < 0).all():
        return placed.astype(np.float32)

    taken = layout[drawn, :2]
    span = float(np.ptp(taken, axis=0).max()) or 1.0
    axes = [
        np.linspace(low - span / 2, high + span / 2, _GRID)
        for low, high in zip(taken.min(axis=0), taken.max(axis=0), strict=True)
    ]
    spots = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    room = KDTree(taken).query(spots)[0]
    for label in range(n_groups(mapped.new)):
        cells = np.flatnonzero(mapped.new == label)
        radius = span * np.clip(_RADIUS * np.sqrt(len(cells) / len(taken)), *_RADII)
        free = room >= min(radius + _MARGIN * span, room.max())
        spot = spots[free][np.linalg.norm(spots[free] - placed[cells, :2].mean(axis=0), axis=1).argmin()]
        placed[cells, :2] = spot + radius * _flattened(mapped.points[cells])
        room = np.minimum(room, np.linalg.norm(spots - spot, axis=1) - radius)
    return placed.astype(np.float32)


def _flattened(points: Array) -> Array:
    """Project points on their two main axes, inside the unit disc."""
    left, values, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    flat = np.zeros((len(points), 2))
    flat[:, : len(values)] = (left * values)[:, :2]
    return np.tanh(flat / (2 * flat.std() or 1.0)) / np.sqrt(2)
