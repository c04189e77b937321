"""A place for new cells in the reference's 2-D or 3-D layout, which stays as it is."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..runtime.compiling import Array
from .query import MappedQuery
from .reference import Reference

_SAMPLE = 20_000


def place(layout: Array, reference: Reference, mapped: MappedQuery) -> Array:
    """Put a known cell among its neighbours of the same cluster, and a new cluster in the nearest gap."""
    links = mapped.votes.tocoo()
    # A mean over two clusters would fall between them. Cubing keeps cells from crowding the middle.
    weights = links.data**3 * np.where(reference.labels[links.col] == mapped.labels[links.row], 1, 1e-9)
    links = sp.csr_matrix((weights, (links.row, links.col)), links.shape)
    placed = np.asarray(links @ layout / links.sum(axis=1))

    taken = layout[:: max(len(layout) // _SAMPLE, 1), :2]
    span = float(np.ptp(taken, axis=0).max()) or 1.0
    axes = [
        np.linspace(low - span / 2, high + span / 2, 60)
        for low, high in zip(taken.min(axis=0), taken.max(axis=0), strict=True)
    ]
    spots = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    room = KDTree(taken).query(spots)[0]
    for label in np.unique(mapped.labels[mapped.labels >= reference.membership.shape[1]]):
        cells = np.flatnonzero(mapped.labels == label)
        radius = span * np.clip(0.25 * np.sqrt(len(cells) / len(layout)), 0.01, 0.12)
        free = room >= min(radius + 0.04 * span, room.max())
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
