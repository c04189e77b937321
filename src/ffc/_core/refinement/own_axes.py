"""Each cluster's own principal axes, on the genes that vary inside it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..expression.axes import fit_axes, half_scaling, regress_out
from ..expression.genes import Genes
from ..expression.scale import Block
from ..expression.variable import variable_genes
from ..graph.labels import compact, evenly_spaced, n_groups, one_hot
from ..runtime.compiling import Array
from ..runtime.work import Work

_GENES = 500
_AXES = 10
# A gene must be in this many cells.
_LEAST_CELLS = 3
# The genes and axes come from this many of a cluster's cells,
_SAMPLE = 3000
# and about this many such cells are in memory at a time.
_LOADED = 50_000


def own_points(genes: Genes, clusters: Sequence[Array], batches: Array, work: Work) -> list[Array]:
    """Place the cells of each cluster on its own axes, free of depth and of each batch's mean."""
    samples = [evenly_spaced(cells, _SAMPLE) for cells in clusters]
    turns = np.cumsum([len(sample) for sample in samples]) // _LOADED
    loadings: list[sp.csr_matrix] = []
    for turn in np.unique(turns):
        loaded = [samples[cluster] for cluster in np.flatnonzero(turns == turn)]
        loadings += _fit_loadings(genes, loaded, batches, work)

    cells = np.concatenate(clusters)
    owners = np.repeat(np.arange(len(clusters)), [len(cluster) for cluster in clusters])
    scores = np.empty((len(cells), _AXES))
    depth = np.empty(len(cells))
    stage = "placing cells on their own axes"
    for positions, block in genes.map(
        partial(_project, loadings), cells, owners, work=work, stage=stage
    ):
        scores[positions], depth[positions] = block

    points = []
    for rows in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(owners)) + 1):
        covariates = _covariates(depth[rows], batches[cells[rows]])
        points.append(regress_out(scores[rows], covariates).astype(np.float32))
    return points


def _fit_loadings(
    genes: Genes, samples: list[Array], batches: Array, work: Work
) -> list[sp.csr_matrix]:
    """Return genes x axes for each sample of cells."""
    cells = np.concatenate(samples)
    bounds = np.cumsum([0, *(len(sample) for sample in samples)])
    all_values, depth = genes.read(cells, work, "choosing each cluster's genes")

    def fit(number: int) -> sp.csr_matrix:
        rows = slice(bounds[number], bounds[number + 1])
        values = all_values[rows]
        chosen, variance = variable_genes(
            values,
            _GENES,
            allowed=~genes.ignored,
            least_cells=_LEAST_CELLS,
            batches=compact(batches[cells[rows]]),
        )

        loadings = np.zeros((genes.n_genes, _AXES), np.float32)
        if len(chosen):
            axes = fit_axes(
                values[:, chosen],
                _AXES,
                weights=half_scaling(variance),
                covariates=_covariates(depth[rows], batches[cells[rows]]),
                work=work,
            )
            loadings[chosen, : len(axes.variance)] = axes.loadings
        return sp.csr_matrix(loadings)

    return work.map(fit, range(len(samples)))


def _covariates(depth: Array, batches: Array) -> Array:
    """Give each batch a column, and one to the logarithm of depth."""
    batches = compact(batches)
    return np.column_stack([one_hot(batches, n_groups(batches)).toarray(), np.log1p(depth)])


def _project(loadings: list[sp.csr_matrix], block: Block, owners: Array) -> tuple[Array, Array]:
    scores = np.empty((len(owners), _AXES))
    for owner in np.unique(owners):
        scores[owners == owner] = block.values[owners == owner] @ loadings[owner].toarray()
    return scores, block.depth
