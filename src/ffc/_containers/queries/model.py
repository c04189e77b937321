"""All that is fitted to a reference, and that `ingest` then only reads."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.graph.search import unit_rows
from ..._core.mapping.reference import Reference
from ..._core.runtime.compiling import Array
from ..inputs.features import GeneNames
from .projection import Projection
from .shared_axes import AxesSummary


class Space(NamedTuple):
    """The reference's embedding, and the part of it in which neighbours are sought."""

    rep: str
    width: int
    n_dims: int
    metric: str
    # Whether genes give its coordinates exactly, as they do for a PCA with loadings.
    exact: bool
    # The principal axes of a wide, sparse X.
    axes: Array | None = None
    # The names of its columns, if they have any.
    names: Array | None = None

    @property
    def is_angular(self) -> bool:
        """Whether neighbours are found by angle."""
        return self.metric in ("cosine", "correlation")

    def reduce(self, points: Array) -> Array:
        """Give coordinates whose Euclidean neighbours are those of the reference's graph."""
        leading = self._leading(points)
        if self.is_angular:
            return unit_rows(leading - self._row_centres(leading))
        return leading

    def restore(self, moved: Array, points: Array) -> Array:
        """Carry a move of the reduced `points` back to the whole embedding."""
        leading = self._leading(points)
        if self.is_angular:
            centres = self._row_centres(leading)
            lengths = np.linalg.norm(leading - centres, axis=1, keepdims=True)
            moved = moved * lengths + centres
        if self.axes is not None:
            shift = (moved - leading) @ self.axes
            return points + shift.astype(points.dtype)
        return np.hstack([moved, points[:, self.n_dims :]])

    def _leading(self, points: Any) -> Array:
        if self.axes is None:
            return points[:, : self.n_dims]
        return points @ self.axes.T

    def _row_centres(self, points: Array) -> Array:
        """Return what is taken off each row: its mean for a correlation, and 0 for a cosine."""
        return points.mean(axis=1, keepdims=True) * (self.metric == "correlation")


class Prepared(NamedTuple):
    """The models of one reference, and what they carry over to a query."""

    reference: Reference
    space: Space
    # The column of `obs` behind each classifier. The first holds the clusters.
    voted: list[str]
    # For each of those, a checksum of the whole reference.
    fingerprints: list[int]
    n_cells: int
    projection: Projection | None
    # Why there is no projection, if there is none.
    no_projection: str
    # All genes of `reference.genes`, if it has any.
    gene_names: GeneNames | None
    axes_summary: AxesSummary | None
    cautions: list[str]
    # The columns of `obs` and the UMAP, of the cells that were kept.
    columns: pd.DataFrame
    layout: Array | None
