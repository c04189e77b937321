"""New cells on the reference's UMAP."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._graph.labels import n_groups
from .._graph.layout import flattened, place_among
from .._runtime.kernel import Array
from .query import MappedQuery
from .reference import Reference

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
    placed, has_place = place_among(
        layout,
        mapped.votes,
        clusters=mapped.labellings[0].nearest,
        drawn_clusters=reference.clusters,
    )
    placed[~has_place & ~mapped.is_novel] = np.nan

    if mapped.is_novel.any():
        _move_into_gaps(placed, layout[np.isfinite(layout.sum(axis=1)), :2], mapped)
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

        flat = flattened(mapped.points[cells])
        in_unit_disc = np.tanh(flat / (2 * flat.std() or 1.0)) / np.sqrt(2)
        placed[cells, :2] = spot + radius * in_unit_disc
        room = np.minimum(room, np.linalg.norm(spots - spot, axis=1) - radius)
