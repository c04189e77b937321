"""A linear discriminant between all clusters, which sees through the noise that blurs a graph."""

from typing import NamedTuple, Self

import numpy as np

from ..graph.labels import evenly_spaced, group_means
from ..runtime.compiling import Array

# The covariance comes from this many cells.
_FITTED_CELLS = 30_000
# This share of its mean variance is added to it.
_RIDGE = 0.01


class Discriminant(NamedTuple):
    """The clusters' centres, in coordinates in which their pooled spread is 1 every way."""

    origin: Array
    whitening: Array
    centres: Array

    @classmethod
    def fit(cls, points: Array, labels: Array) -> Self:
        """Fit it to the cells that have a label."""
        centres = group_means(points, labels)
        rows = evenly_spaced(np.flatnonzero(labels >= 0), _FITTED_CELLS)
        origin = points[rows].mean(axis=0, dtype=np.float64)

        residuals = points[rows] - centres[labels[rows]]
        unit = np.abs(residuals).max() or 1.0  # So that squares stay in range.
        residuals /= unit
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(rows))

        ridge = _RIDGE * variances.mean() or 1.0
        whitening = axes / np.sqrt(np.maximum(variances, 0) + ridge) / unit
        return cls(origin, whitening, (centres - origin) @ whitening)

    def squared_distances(self, points: Array) -> Array:
        """Compute each point's squared distance from each centre."""
        points = (points - self.origin) @ self.whitening
        lengths = np.square(points).sum(axis=1)[:, None] + np.square(self.centres).sum(axis=1)
        return np.maximum(lengths - 2 * points @ self.centres.T, 0)
