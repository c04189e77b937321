"""The genes that vary most."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.labels import n_groups, one_hot
from ..runtime.compiling import Array, kernel
from .sparse import buffers

# Added to the variance of log values, or a gene that a handful of cells have would lead.
NOISE = 0.05
# The median variance of this many genes with a like mean is taken for noise.
_ALIKE = 50
# A gene must be in this many cells.
LEAST_CELLS = 3


class VariableGenes(NamedTuple):
    """Some genes in rising order, with the variance of each."""

    genes: Array
    variance: Array


def variable_genes(
    values: sp.csr_matrix,
    count: int,
    *,
    allowed: Array,
    least_cells: float,
    batches: Array | None = None,
) -> VariableGenes:
    """Choose the genes whose variance, within batches, most exceeds that of like genes."""
    n_cells = values.shape[0]
    sums = np.zeros((values.shape[1], 3))
    _, indices, data = buffers(values)
    _sum_columns(indices, data, sums)
    mean, mean_square, share_of_cells = sums.T / n_cells

    if batches is None or n_groups(batches) == 1:
        variance = mean_square - np.square(mean)
    else:
        batch_sums = one_hot(batches, n_groups(batches)).T.tocsr().astype(np.float64) @ values
        between = batch_sums.power(2).T @ (1 / np.bincount(batches))
        variance = mean_square - between / n_cells
    variance = np.maximum(variance, 0)

    genes = np.flatnonzero(allowed & (share_of_cells * n_cells > least_cells - 0.5))
    if len(genes) > count:
        genes = genes[np.argsort(mean[genes], kind="stable")]
        excess = variance[genes] - _medians_of_runs(variance[genes])
        best = np.argsort(-excess / np.sqrt(variance[genes] + NOISE), kind="stable")[:count]
        genes = np.sort(genes[best])
    return VariableGenes(genes, variance[genes])


def _medians_of_runs(values: Array) -> Array:
    """Give each value the median of its run of about `_ALIKE`. The first runs are one longer."""
    length, n_longer = divmod(len(values), len(values) // _ALIKE)
    border = n_longer * (length + 1)
    medians = []
    for runs in (values[:border].reshape(-1, length + 1), values[border:].reshape(-1, length)):
        medians.append(np.repeat(np.median(runs, axis=1), runs.shape[1]))
    return np.concatenate(medians)


@kernel
def _sum_columns(indices: Array, data: Array, sums: Array) -> None:
    """Add up each gene's values, their squares, and the cells that have it."""
    for entry, gene in enumerate(indices):
        value = np.float64(data[entry])
        sums[gene, 0] += value
        sums[gene, 1] += value * value
        sums[gene, 2] += value != 0
