"""Decide what the values of a matrix are, from a sample of its cells.

Molecules come in whole numbers. Normalising multiplies each cell by one factor, so its values stay
whole multiples of its smallest, and logarithms undo to such multiples only in their own base.
docs/inputs.md lists the evidence.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .matrix import Matrix, Rows

Kind: TypeAlias = Literal["counts", "normalised counts", "log values", "other values"]
Declared: TypeAlias = Literal["counts", "log", "log2", "log10", "other"]

# Fewer features are a panel of antibodies or of chosen genes.
PANEL = 300
# A unit of logarithms is the natural logarithm of their base. This one stands for no logarithm.
LINEAR = 0.0
LOG_UNITS = {"log": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}

# In counts, this share of the values is whole. Removing ambient RNA may leave the rest.
_MOSTLY_WHOLE = 0.9
# Up to this share of negative values are faults in counts or logarithms. Centred values have more.
_FEW_NEGATIVE = 0.02
# So many of each cell's lowest distinct values are tested for being multiples of the first.
_LEVELS = 4
# They are, if they miss whole numbers by less than this. Random values miss by 0.25.
_NEARLY_WHOLE = 0.05
# Cells have one total if the middle half of them agree to within this share.
_ONE_TOTAL = 0.01
# Undone logarithms are normalised, so no cell's total is this many times another's,
_ABSURD_RATIO = 1e4
# or so many times the million of TPM.
_LARGEST_TOTAL = 1e6
# Expression has at least this share of zeros. Intensities have none.
_LEAST_ZEROS = 0.2

# Undoing a scaling leaves zeros this far off.
NEARLY_ZERO = 0.01


class Values(NamedTuple):
    """What a matrix holds, and how that is known."""

    kind: Kind
    reason: str
    log_unit: float = LINEAR
    # Whether each cell's smallest value stands for one molecule, which gives back its depth.
    has_molecules: bool = False
    is_guess: bool = False
    # Faults that the user should hear of, as clauses.
    faults: tuple[str, ...] = ()

    @property
    def is_expression(self) -> bool:
        """Whether these are counts, or were made from counts in a way that can be undone."""
        return self.kind != "other values"

    @property
    def name(self) -> str:
        """Name the kind, with the base of logarithms unless it is e."""
        if self.kind == "log values" and self.log_unit != 1:
            return f"log values (base {np.exp(self.log_unit):.3g})"
        return self.kind


def judge_values(
    sample: sp.csr_matrix, *, declared: Declared | None = None, recorded_unit: float | None = None
) -> Values:
    """Judge a sample that stores no zeros. `recorded_unit` is from a record of log1p, if any."""
    if declared == "other":
        return Values("other values", f"{argument('values', 'other')} says so")
    if not sample.nnz:
        return Values("counts", "those that were sampled are all 0")

    negative_share = float(np.mean(sample.data < 0))
    positive = sample.multiply(sample > 0).tocsr() if negative_share else sample
    if negative_share > _FEW_NEGATIVE and declared is None:
        return Values("other values", "many are negative")

    if declared is not None:
        values = _as_declared(positive, declared)
    else:
        values = _by_molecules(positive, recorded_unit) or _by_shape(positive, recorded_unit)
    if not values.is_expression:
        return values

    faults = []
    if negative_share:
        faults.append(f"{negative_share:.1%} of its values are negative, and are taken as 0")
    if _mixes_kinds(positive):
        faults.append(
            "some of its cells hold whole numbers and others hold none, "
            "as if samples were normalised in different ways"
        )
    return values._replace(faults=tuple(faults))


def are_counts(values: Array) -> bool:
    """Test whether none of some values is negative, and nearly all are whole."""
    nonzero = values[values != 0]
    if not len(nonzero) or nonzero.min() < 0:
        return False
    return bool(_is_whole(nonzero).mean() > _MOSTLY_WHOLE)


def _as_declared(sample: sp.csr_matrix, declared: str) -> Values:
    reason = f"{argument('values', declared)} says so"
    log_unit = LOG_UNITS.get(declared, LINEAR)
    has_molecules = _misfit(_lowest_levels(sample), log_unit) < _NEARLY_WHOLE

    if declared != "counts":
        return Values("log values", reason, log_unit, has_molecules)
    if has_molecules and not are_counts(sample.data):
        return Values("normalised counts", reason, has_molecules=True)
    return Values("counts", reason)


def _by_molecules(sample: sp.csr_matrix, recorded_unit: float | None) -> Values | None:
    """Look for whole numbers, or for whole multiples of each cell's smallest value."""
    if are_counts(sample.data):
        return Values("counts", "they are whole numbers")

    levels = _lowest_levels(sample)
    log_unit = min(_usual_units(recorded_unit), key=lambda unit: _misfit(levels, unit))
    misfit = _misfit(levels, log_unit)

    # Rounding alone lets a fitted base do a little better than the true one.
    fitted_unit = _fit_log_unit(levels)
    if misfit > 1e-3 and fitted_unit is not None and _misfit(levels, fitted_unit) < misfit / 10:
        log_unit = fitted_unit
        misfit = _misfit(levels, log_unit)

    if misfit >= _NEARLY_WHOLE:
        return None
    if log_unit == LINEAR:
        reason = "each cell's values are whole multiples of its smallest"
        return Values("normalised counts", reason, has_molecules=True)
    reason = "with the logarithm undone, each cell's values are whole multiples of its smallest"
    return Values("log values", reason, log_unit, has_molecules=True)


def _by_shape(sample: sp.csr_matrix, recorded_unit: float | None) -> Values:
    """Judge values in which no molecules show, such as TPM or counts less ambient RNA."""
    if sample.shape[1] < PANEL:
        return Values("other values", "there are few features, and they do not look like counts")

    for log_unit in _usual_units(recorded_unit):
        if _has_one_total(sample, log_unit):
            if log_unit == LINEAR:
                return Values("normalised counts", "all cells have one total")
            reason = "with the logarithm undone, all cells have one total"
            return Values("log values", reason, log_unit)

    is_dense = sample.nnz > (1 - _LEAST_ZEROS) * sample.shape[0] * sample.shape[1]
    if is_dense and recorded_unit is None:
        return Values("other values", "few of them are 0")
    if _has_unit_variance(sample):
        return Values("other values", "most genes have a variance of 1")

    # Base 2 is the gentlest, so what is absurd in it is absurd in any.
    low, high = np.quantile(_totals(sample, LOG_UNITS["log2"]), [0.1, 0.99])
    if high > _ABSURD_RATIO * min(low, _LARGEST_TOTAL):
        return Values("counts", "they are fractional, but too uneven to be logarithms")
    if recorded_unit is not None:
        return Values("log values", "uns['log1p'] says so", recorded_unit)

    # Normalising raises each value of a shallow cell. In counts, a shallow cell's values are low.
    if _shallow_cells_are_higher(sample):
        return Values("log values", "shallow cells have higher values", 1.0, is_guess=True)
    return Values("counts", "shallow cells have lower values", is_guess=True)


def _usual_units(recorded_unit: float | None) -> list[float]:
    recorded = [] if recorded_unit is None else [recorded_unit]
    return [*recorded, *LOG_UNITS.values(), LINEAR]


def undo_logs(values: Array, log_unit: float) -> Array:
    """Undo log1p. What would overflow becomes merely huge."""
    if log_unit == LINEAR:
        return values
    return np.expm1(np.minimum(values * log_unit, 300))


def _is_whole(values: Array) -> Array:
    return (np.abs(values - np.rint(values)) < 1e-3) & (values > 0.5)


def _mixes_kinds(sample: sp.csr_matrix) -> bool:
    sizes = np.diff(sample.indptr)
    cells = np.repeat(np.arange(len(sizes)), sizes)
    n_whole = np.bincount(cells, _is_whole(sample.data), len(sizes))
    # A normalised cell that had just the target depth is whole too, so a few prove nothing.
    shares = n_whole[sizes > 20] / sizes[sizes > 20]
    return len(shares) > 0 and min(np.mean(shares == 1), np.mean(shares < 0.05)) > 0.05


def _lowest_levels(sample: sp.csr_matrix) -> Array:
    """List the lowest distinct values of each cell that has several, padded with NaN."""
    levels = np.full((sample.shape[0], _LEVELS), np.nan)
    for cell, values in enumerate(np.split(sample.data, sample.indptr[1:-1])):
        values = np.sort(values)
        is_new = np.diff(values, prepend=0) > 1e-3 * values
        lowest = values[is_new][:_LEVELS]
        levels[cell, : len(lowest)] = lowest
    return levels[~np.isnan(levels[:, 1])]


def _multiples(levels: Array, log_unit: float) -> Array:
    undone = undo_logs(levels, log_unit)
    return undone[:, 1:] / undone[:, :1]


def _misfit(levels: Array, log_unit: float) -> float:
    """Measure how far a typical cell's values are from whole multiples of its smallest."""
    if not len(levels):
        return np.inf
    multiples = _multiples(levels, log_unit)
    misses = np.abs(multiples - np.maximum(np.rint(multiples), 2))
    misses[multiples > 1000] = 0.25  # A float that is large enough is always whole.
    return float(np.median(np.nanmean(misses, axis=1)))


def _fit_log_unit(levels: Array) -> float | None:
    """Find the base in which a typical cell's second value is twice its first."""

    def excess(log_unit: float) -> float:
        return float(np.median(_multiples(levels, log_unit)[:, 0])) - 2

    from scipy.optimize import brentq  # Slow to import, and counts do without it.

    least, most = 0.05, 5.0
    if not len(levels) or excess(least) * excess(most) > 0:
        return None
    return float(brentq(excess, least, most))


def _totals(sample: sp.csr_matrix, log_unit: float) -> Array:
    """Total the cells that are not empty, with logarithms undone."""
    starts = sample.indptr[:-1][np.diff(sample.indptr) > 0]
    return np.add.reduceat(undo_logs(sample.data, log_unit), starts)


def _has_one_total(sample: sp.csr_matrix, log_unit: float) -> bool:
    totals = _totals(sample, log_unit)
    low, high = np.quantile(totals, [0.25, 0.75])
    return len(totals) >= 5 and bool(high - low < _ONE_TOTAL * low)


def _has_unit_variance(sample: sp.csr_matrix) -> bool:
    """Test for `sc.pp.scale(zero_center=False)`, which keeps the zeros."""
    mean = sample.mean(axis=0).A1
    variance = sample.power(2).mean(axis=0).A1 - np.square(mean)
    spread = np.sqrt(variance[variance > 0])
    return len(spread) > 0 and bool(np.mean(np.abs(spread - 1) < 0.3) > 0.7)


def _shallow_cells_are_higher(sample: sp.csr_matrix) -> bool:
    n_genes = np.diff(sample.indptr)
    n_genes = n_genes[n_genes > 0]
    typical_value = _totals(sample, LINEAR) / n_genes
    return bool((n_genes - n_genes.mean()) @ typical_value <= 0)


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

    def with_clipping(self, sample: Array) -> Scaling:
        """Add the clipping. scanpy does not record `max_value`, but a round maximum shows it."""
        largest = float(sample.max())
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


def stored_moments(matrix: Matrix, work: Work) -> tuple[Array, Array]:
    """Read all of a matrix, for each feature's mean and standard deviation."""
    n_cells = matrix.n_cells
    blocks = matrix.map(_sum_block, np.arange(n_cells), work=work, stage="reading the genes")
    total, squares = np.sum([sums for _, sums in blocks], axis=0)
    variance = np.maximum(squares - np.square(total) / n_cells, 0) / max(n_cells - 1, 1)
    return total / n_cells, np.sqrt(variance)


def _sum_block(block: Rows) -> Array:
    block = block.astype(np.float64)
    squares = np.square(block) if isinstance(block, np.ndarray) else block.power(2)
    return np.array([np.asarray(values.sum(axis=0)).ravel() for values in (block, squares)])
