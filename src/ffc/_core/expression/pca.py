"""A PCA of all cells: variable genes and axes from a sample, and then one pass to project."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.labels import compact, evenly_spaced, n_groups, one_hot
from ..runtime.compiling import Array, kernel
from ..runtime.work import Work
from .axes import PrincipalAxes, fit_axes, half_scaling
from .genes import Genes
from .scale import Block
from .sparse import buffers, multiply, take_columns
from .variable import LEAST_CELLS, variable_genes

_GENES = 2000
# The genes and axes come from this many cells, spread evenly, and from those that lead in a gene.
_SAMPLE = 15_000


class NoVariationError(ValueError):
    """All cells have the same values."""


class Pca(NamedTuple):
    """The cells' coordinates, and the way to them from the genes on the common scale."""

    points: Array
    genes: Array  # The columns that were used.
    axes: PrincipalAxes
    total_variance: float  # Of those genes, weighted.
    n_empty: int  # The cells that have no counts.


def fit_pca(genes: Genes, n_comps: int, work: Work, batches: Array | None = None) -> Pca:
    """Compute up to `n_comps` components on the genes that are not ignored.

    With `batches`, genes and axes come from the variation within each. The cells keep their batch's
    offset along those axes, since that may be a difference of types.
    """
    cells = _sample_cells(genes, work)
    values = genes.read(cells, work, "choosing the variable genes").values
    is_filled = (values.getnnz(axis=1) > 0) | (not genes.are_logged)
    if not is_filled.all():
        values = values[is_filled]
    if batches is not None:
        batches = compact(batches[cells[is_filled]])

    n_sampled = values.shape[0]
    chosen = variance = np.arange(0)
    if n_sampled > 1:
        least_cells = min(LEAST_CELLS, n_sampled // 2)
        chosen, variance = variable_genes(
            values, _GENES, allowed=~genes.ignored, least_cells=least_cells, batches=batches
        )
    if not variance.any():
        raise NoVariationError("No gene varies between the cells, so there is no PCA to compute.")

    # Values of another kind are on whatever scale the user chose for them.
    weights = half_scaling(variance) if genes.are_logged else np.ones(len(chosen))
    values = take_columns(values, chosen)
    work.report("finding the axes", 0)
    covariates = None if batches is None else one_hot(batches, n_groups(batches)).toarray()
    n_comps = min(n_comps, n_sampled - 1)
    axes = fit_axes(values, n_comps, weights=weights, covariates=covariates, work=work)
    del values

    points, depth = _project_all(genes, chosen, axes, work)
    is_empty = (depth == 0) & genes.are_logged
    points -= points[~is_empty].mean(axis=0, dtype=np.float64).astype(np.float32)
    total_variance = float(variance @ np.square(weights)) * n_sampled / (n_sampled - 1)
    return Pca(points, chosen, axes, total_variance, n_empty=int(is_empty.sum()))


def _sample_cells(genes: Genes, work: Work) -> Array:
    """Choose cells evenly, and add for each gene the cell that has most of it.

    A rare type leads in its own markers. So it brings about as many cells as it has markers,
    however many cells there are.
    """
    cells = np.arange(genes.matrix.n_cells)
    if len(cells) <= _SAMPLE:
        return cells

    highest = np.zeros(genes.n_genes, np.float32)
    leaders = np.zeros(genes.n_genes, np.intp)
    stage = "looking for rare cells"
    for positions, (values, rows) in genes.map(_leaders, cells, work=work, stage=stage):
        is_higher = values > highest
        highest[is_higher] = values[is_higher]
        leaders[is_higher] = positions[rows[is_higher]]
    return np.union1d(evenly_spaced(cells, _SAMPLE), leaders)


def _leaders(block: Block) -> tuple[Array, Array]:
    """Return each gene's highest value, and the first row that has it."""
    values = block.values
    highest = np.zeros(values.shape[1], np.float32)
    rows = np.zeros(values.shape[1], np.int64)
    _column_maxima(*buffers(values), highest, rows)
    return highest, rows


def _project_all(
    genes: Genes, chosen: Array, axes: PrincipalAxes, work: Work
) -> tuple[Array, Array]:
    """Return each cell's coordinates, not yet centred, and its depth."""
    n_cells = genes.matrix.n_cells
    points = np.empty((n_cells, len(axes.variance)), np.float32)
    depth = np.empty(n_cells)

    project = partial(_project, chosen, axes.loadings)
    blocks = genes.map(project, np.arange(n_cells), work=work, stage="projecting the cells")
    for positions, block in blocks:
        points[positions], depth[positions] = block
    return points, depth


def _project(chosen: Array, loadings: Array, block: Block) -> tuple[Array, Array]:
    return multiply(take_columns(block.values, chosen), loadings), block.depth


@kernel
def _column_maxima(indptr: Array, indices: Array, data: Array, highest: Array, rows: Array) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            if data[entry] > highest[column]:
                highest[column] = data[entry]
                rows[column] = row
