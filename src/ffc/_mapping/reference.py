"""A reference: all that is fitted to it once, and how it is recognised later."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.embedding import embedding_key, read_embedding
from .._data.handle import Data, Handle, in_memory, is_mudata
from .._data.inputs import graph_behind
from .._data.keys import UMAP_KEY
from .._data.names import GeneNames
from .._data.upgrade import read_record
from .._fire.confidence import Discriminant
from .._genes.scale import Genes
from .._graph.labels import NO_LABEL, n_groups, one_hot
from .._graph.search import Index, unit_rows
from .._graph.weights import N_NEIGHBORS, vote_weights
from .._runtime.arguments import is_whole
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .axes import AxesSummary
from .classify import Classifier, ReferenceGenes, fit_powers
from .paper import PaperRule
from .project import Projection

# This many cells stand for a large reference.
KEPT = 20_000

# Labels with fewer cells, as in a table of bulk profiles, do not show how much a type varies.
LEAST_CELLS = 3

# A cell's mean degree in UMAP's graph, over the log2 of the number of neighbours,
_UMAP_DEGREE = 1.55
# is right to within these factors.
_LEAST_UMAP_SCALE = 0.6
_MOST_UMAP_SCALE = 1.6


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


class Reference(NamedTuple):
    """Cells with one labelling or more. The first holds the clusters."""

    points: Array
    spacing: Array  # Each cell's mean distance to its neighbours.
    classifiers: list[Classifier]  # On the embedding.
    genes: ReferenceGenes | None = None
    paper: PaperRule | None = None

    @property
    def clusters(self) -> Array:
        """Each cell's cluster."""
        return self.classifiers[0].labels

    @property
    def finest(self) -> int:
        """The place of the labelling with most labels, against which new types are judged."""
        return int(np.argmax([classifier.n_labels for classifier in self.classifiers]))

    @property
    def shows_spread(self) -> bool:
        """Whether its labels have enough cells to tell a new type from a known one's variation."""
        labels = self.classifiers[self.finest].labels
        sizes = np.bincount(labels[labels >= 0])
        return bool(np.median(sizes[sizes > 0]) >= LEAST_CELLS)


def fit_reference(
    points: Array, labellings: list[Array], genes: Genes | None, paper: PaperRule | None, work: Work
) -> Reference:
    """Fit a classifier for each labelling."""
    work.report("preparing the reference", 0)
    near = Index(points, work).nearest_others(N_NEIGHBORS)
    votes = vote_weights(near, len(points))

    def fit(labels: Array) -> Classifier:
        membership = one_hot(labels, n_groups(labels))

        def held_out_odds(trained: Array, tested: Array) -> Array:
            return Discriminant.fit(points[trained], membership[trained])(points[tested])

        powers, error = fit_powers(labels, votes, held_out_odds)
        return Classifier(labels, Discriminant.fit(points, membership), powers, error)

    return Reference(
        points,
        spacing=near.distances.mean(axis=1),
        classifiers=[fit(labels) for labels in labellings],
        genes=None if genes is None else ReferenceGenes.fit(genes, labellings, work),
        paper=paper,
    )


def parents(fine: Array, coarse: Array) -> Array | None:
    """Find the coarse label of each fine one, if no cell contradicts it."""
    has_fine = fine >= 0
    has_both = has_fine & (coarse >= 0)
    parent = np.full(n_groups(fine), NO_LABEL)
    parent[fine[has_both]] = coarse[has_both]

    is_nested = (parent[fine[has_fine]] == coarse[has_fine]).all()
    return parent if is_nested and (parent >= 0).all() else None


def open_pair(query: Data, reference: Data, mod: str | None) -> tuple[Handle, Handle]:
    """Open both objects. `mod` applies to whichever is a MuData."""
    has_mudata = is_mudata(query) or is_mudata(reference)

    def open_one(data: Data, name: str) -> Handle:
        # With no MuData at all, `mod` is passed on so that it is refused.
        return Handle(data, None if has_mudata and not is_mudata(data) else mod, name=name)

    query_handle = open_one(query, "query")
    reference_handle = open_one(reference, "reference")
    if query_handle.target is reference_handle.target:
        raise ValueError(
            "The query and the reference are the same object, and a reference is never changed."
        )
    if query_handle.target.n_obs == 0:
        raise ValueError("The query has no cells.")
    if reference_handle.target.n_obs == 0:
        raise ValueError("The reference has no cells.")
    if reference_handle.target.n_obs == 1:
        raise ValueError("The reference has one cell. It needs at least two.")
    return query_handle, reference_handle


def read_paper_rule(handle: Handle, key: str) -> tuple[PaperRule | None, list[str]]:
    """Gather what the paper's rule needs, if the reference has that flavor, and what to warn of."""
    params = read_record(handle, key).get("params", {})
    if params.get("flavor") != "paper" or "fire_temp" not in params:
        return None, []
    temperature = float(params["fire_temp"])

    graph = graph_behind(handle, key)
    recorded = graph.param("n_neighbors")
    # scanpy's `n_neighbors` counts the cell itself.
    n_neighbors = max(int(recorded), 2) if is_whole(recorded) else N_NEIGHBORS + 1
    scale = 1.0
    if graph.matrix is not None:
        mean_degree = float(in_memory(graph.matrix).sum()) / handle.target.n_obs
        scale = float(mean_degree / (_UMAP_DEGREE * np.log2(n_neighbors)))

    if graph.param("method") in ("umap", None) and _LEAST_UMAP_SCALE < scale < _MOST_UMAP_SCALE:
        return PaperRule(temperature, n_neighbors, scale=1.0), []
    return PaperRule(temperature, n_neighbors, scale), [
        "The reference's graph does not have UMAP's weights, which the paper's rule gives to new "
        f"cells. They were multiplied by {scale:.3g} to match it, so which cells are novel is "
        "approximate."
    ]


def read_umap(handle: Handle) -> Array | None:
    """Read the object's UMAP, if it has one. Cells without a place have NaN."""
    if not embedding_key(handle.target, UMAP_KEY):
        return None
    layout = read_embedding(handle, UMAP_KEY)
    if layout.shape[1] < 2 or not np.isfinite(layout).all(axis=1).any():
        return None
    return layout


def fingerprint(reference: Handle, column: str, rep: str, n_dims: int | None = None) -> int:
    """Reduce the reference's cells, labels and coordinates to a checksum, in whatever order."""
    target = reference.target
    table = pd.DataFrame(
        {"cell": target.obs_names.to_numpy(object), "label": reference.labels(column)}
    )
    if rep in target.obsm:
        points = read_embedding(reference, rep)[:, :n_dims].astype(np.float32)
        table = table.join(pd.DataFrame(points))
    row_hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return int(row_hashes.sum() >> np.uint64(33))  # So that it fits an int32.


def is_unchanged(reference: Handle, column: str, rep: str, recorded: int) -> bool:
    """Compare a `fingerprint`. Up to format 4, it held the first dimension alone."""
    return any(recorded == fingerprint(reference, column, rep, n_dims) for n_dims in (None, 1))
