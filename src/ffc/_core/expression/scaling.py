"""Values that `sc.pp.scale` has centred and scaled, gene by gene, and how to undo that."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from ..runtime.work import Work
from .matrix import Matrix
from .storage import Rows

# Undoing a scaling leaves zeros this far off.
NEARLY_ZERO = 0.01


class Scaling(NamedTuple):
    """`clip((x - mean) / std)`."""

    mean: Array
    std: Array
    low: float = -np.inf
    high: float = np.inf

    def apply(self, values: Array) -> Array:
        """Scale values."""
        return np.clip((values - self.mean) / self.std, self.low, self.high)

    def undo(self, values: Array) -> Array:
        """Unscale values. Clipped ones stay short of what they were."""
        return values * self.std + self.mean

    def undo_for_judging(self, values: Array) -> sp.csr_matrix:
        """Unscale a sample, with its zeros restored, and without any value that was clipped."""
        unscaled = self.undo(values)
        is_intact = (np.abs(unscaled) > NEARLY_ZERO) & (values < values.max() - 1e-6)
        return sp.csr_matrix(unscaled * is_intact)

    def with_clipping(self, largest: float, sample: Array) -> "Scaling":
        """Add the clipping. scanpy does not record `max_value`, but a round maximum shows it."""
        is_round = abs(largest - round(largest, 2)) <= 1e-6
        if not is_round or largest <= 0:
            return self
        is_symmetric = sample.min() >= -largest
        return self._replace(low=-largest if is_symmetric else -np.inf, high=largest)


def scaling_behind(sample: Array, mean: Array, std: Array) -> Scaling | None:
    """Return the scaling by recorded means and deviations, if the values bear it out.

    The record may describe another layer, or have outlived a return to unscaled values.
    """
    std = np.where(std > 0, std, 1)
    middle = sample.mean(axis=0)
    spread = sample.std(axis=0)

    if sample.min() < 0:
        misfit_if_scaled = np.abs(middle) + np.abs(spread - 1)
        misfit_if_not = np.abs(middle - mean) / std + np.abs(spread / std - 1)
        return Scaling(mean, std) if misfit_if_scaled.sum() < misfit_if_not.sum() else None

    # With zero_center=False, only the spread tells.
    is_scaled = np.abs(spread - 1).sum() < np.abs(spread - std).sum()
    return Scaling(np.zeros_like(mean), std) if is_scaled else None


class StoredMoments(NamedTuple):
    """Each feature's mean and standard deviation as stored, and the largest value of all."""

    mean: Array
    std: Array
    largest: float


def stored_moments(matrix: Matrix, work: Work) -> StoredMoments:
    """Read all of a matrix."""
    n_cells = matrix.n_cells
    sums = np.zeros((2, matrix.n_features))
    largest = -np.inf
    blocks = matrix.map(_sum_block, np.arange(n_cells), work=work, stage="reading the genes")
    for _, (block_sums, block_largest) in blocks:
        sums += block_sums
        largest = max(largest, block_largest)

    total, squares = sums
    variance = np.maximum(squares - np.square(total) / n_cells, 0) / max(n_cells - 1, 1)
    return StoredMoments(total / n_cells, np.sqrt(variance), largest)


def _sum_block(block: Rows) -> tuple[Array, float]:
    block = block.astype(np.float64)
    squares = np.square(block) if isinstance(block, np.ndarray) else block.power(2)
    sums = [np.asarray(values.sum(axis=0)).ravel() for values in (block, squares)]
    return np.array(sums), float(block.max())
