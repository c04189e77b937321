"""A linear discriminant between all clusters, which sees through the noise that blurs a graph."""

from typing import NamedTuple, Self

import numpy as np

from ..graph.labels import group_means, spaced
from ..runtime.compiling import Array

_FITTED = 30_000  # Cells that the covariance comes from.
_RIDGE = 0.01  # Added to it, as a share of its mean variance.


class Discriminant(NamedTuple):
    """The clusters' centres, in coordinates in which their pooled spread is 1 in every direction."""

    origin: Array
    whitening: Array
    centres: Array

    @classmethod
    def fit(cls, points: Array, labels: Array) -> Self:
        """Fit it to the cells that have a label."""
        centres, rows = group_means(points, labels), spaced(np.flatnonzero(labels >= 0), _FITTED)
        residuals, origin = points[rows] - centres[labels[rows]], points[rows].mean(axis=0, dtype=np.float64)
        unit = np.abs(residuals).max() or 1.0  # So that squares stay in range.
        residuals /= unit
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(rows))
        whitening = axes / np.sqrt(np.maximum(variances, 0) + (_RIDGE * variances.mean() or 1.0)) / unit
        return cls(origin, whitening, (centres - origin) @ whitening)

    def squares(self, points: Array) -> Array:
        """Compute each point's squared distance from each centre."""
        points = (points - self.origin) @ self.whitening
        lengths = np.square(points).sum(axis=1)[:, None] + np.square(self.centres).sum(axis=1)
        return np.maximum(lengths - 2 * points @ self.centres.T, 0)
