"""Each cluster's own principal axes, on the genes that vary inside it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..expression.axes import fit_axes, half_scaling, regress_out
from ..expression.genes import Genes
from ..expression.matrix import stack_in_order
from ..expression.scale import Block
from ..expression.sparse import multiply, take_columns
from ..expression.variable import LEAST_CELLS, variable_genes
from ..graph.labels import compact, evenly_spaced, n_groups, one_hot
from ..runtime.compiling import Array
from ..runtime.work import Work

_GENES = 500
_AXES = 10
# The genes and axes come from this many of a cluster's cells,
_SAMPLE = 3000
# and about this many such cells are in memory at a time.
_LOADED = 50_000


class _OwnAxes(NamedTuple):
    """The way from the genes to one cluster's axes."""

    genes: Array
    loadings: Array  # Those genes x axes

    def project(self, values: sp.csr_matrix) -> Array:
        """Return cells x axes."""
        return multiply(take_columns(values, self.genes), self.loadings)


def own_points(genes: Genes, clusters: Sequence[Array], batches: Array, work: Work) -> list[Array]:
    """Place the cells of each cluster on its own axes, free of depth and of each batch's mean."""
    scores = np.empty((genes.matrix.n_cells, _AXES), np.float32)
    depth = np.empty(genes.matrix.n_cells)

    # The sampled cells are placed while they are in memory.
    samples = [evenly_spaced(cells, _SAMPLE) for cells in clusters]
    turns = np.cumsum([len(sample) for sample in samples]) // _LOADED
    axes: list[_OwnAxes] = []
    for turn in np.unique(turns):
        loaded = [samples[cluster] for cluster in np.flatnonzero(turns == turn)]
        axes += _fit_samples(genes, loaded, batches, scores=scores, depth=depth, work=work)

    # One more pass places the others.
    rests = [np.setdiff1d(cells, sample) for cells, sample in zip(clusters, samples, strict=True)]
    cells, owners = _listed(rests)
    stage = "placing cells on their own axes"
    for positions, block in genes.map(
        partial(_project, axes), cells, owners, work=work, stage=stage
    ):
        scores[cells[positions]], depth[cells[positions]] = block

    def adjusted(cells: Array) -> Array:
        covariates = _covariates(depth[cells], batches[cells])
        return regress_out(scores[cells], covariates).astype(np.float32)

    return work.map(adjusted, clusters)


def _listed(clusters: Sequence[Array]) -> tuple[Array, Array]:
    """Return the cells of all clusters, and the cluster of each."""
    sizes = [len(cells) for cells in clusters]
    return np.concatenate(clusters), np.repeat(np.arange(len(clusters)), sizes)


def _fit_samples(
    genes: Genes, samples: list[Array], batches: Array, *, scores: Array, depth: Array, work: Work
) -> list[_OwnAxes]:
    """Fit axes to each sample of cells, and fill in those cells' `scores` and `depth`."""
    cells, owners = _listed(samples)
    parts: list[list[tuple[Array, sp.csr_matrix]]] = [[] for _ in samples]
    stage = "choosing each cluster's genes"
    for positions, block in genes.map(_divide, cells, owners, work=work, stage=stage):
        values_of_owner, depth[cells[positions]] = block
        for owner, values in values_of_owner.items():
            parts[owner].append((positions[owners[positions] == owner], values))

    def fit(owner: int) -> _OwnAxes:
        sample = samples[owner]
        values = stack_in_order(parts[owner])
        parts[owner].clear()
        axes = _fit(values, ~genes.ignored, depth[sample], batches[sample], work)
        scores[sample] = axes.project(values)
        return axes

    return work.map(fit, range(len(samples)))


def _fit(
    values: sp.csr_matrix, allowed: Array, depth: Array, batches: Array, work: Work
) -> _OwnAxes:
    chosen, variance = variable_genes(
        values, _GENES, allowed=allowed, least_cells=LEAST_CELLS, batches=compact(batches)
    )
    loadings = np.zeros((len(chosen), _AXES), np.float32)
    if len(chosen):
        axes = fit_axes(
            take_columns(values, chosen),
            _AXES,
            weights=half_scaling(variance),
            covariates=_covariates(depth, batches),
            work=work,
        )
        loadings[:, : len(axes.variance)] = axes.loadings
    return _OwnAxes(chosen, loadings)


def _covariates(depth: Array, batches: Array) -> Array:
    """Give each batch a column, and one to the logarithm of depth."""
    batches = compact(batches)
    return np.column_stack([one_hot(batches, n_groups(batches)).toarray(), np.log1p(depth)])


def _divide(block: Block, owners: Array) -> tuple[dict[int, sp.csr_matrix], Array]:
    """Return the rows of each cluster in a block, and the depth of all."""
    present = np.unique(owners).tolist()
    if len(present) == 1:
        return {present[0]: block.values}, block.depth
    return {owner: block.values[owners == owner] for owner in present}, block.depth


def _project(axes: list[_OwnAxes], block: Block, owners: Array) -> tuple[Array, Array]:
    values_of_owner, depth = _divide(block, owners)
    scores = np.empty((len(owners), _AXES), np.float32)
    for owner, values in values_of_owner.items():
        scores[owners == owner] = axes[owner].project(values)
    return scores, depth
