"""Compare the shares of labels between conditions, with samples as the replicates.

Each label's logits get a weighted linear model and an F-test. The variance between samples is
borrowed from other labels, as limma borrows it from other genes (Smyth 2004). A condition that
varies more keeps its own variance and its own degrees of freedom, as in Welch's test.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import expit, fdtrc, logit

from .graph.labels import group_means, n_groups
from .runtime.compiling import Array

# Shares are padded by at least this part of the label's mean, so that a sample without the label
# is no outlier, however many cells it has.
_LEAST_PADDING = 0.1
# The other labels' variance counts for so many degrees of freedom.
_BORROWED = 4
# The weights depend on the variance, and the variance on the weights. They settle in a few fits.
_REFITS = 4
_TINY = 1e-9


@dataclass
class Design:
    """What is known of each sample."""

    conditions: Array  # Numbered from 0, which is the reference.
    covariates: list[Array]  # Each is samples x columns.

    @property
    def in_condition(self) -> Array:
        """Samples x conditions, with 1 at each sample's own."""
        return np.eye(n_groups(self.conditions))[self.conditions]

    @property
    def without_condition(self) -> Array:
        """The model of no difference. Covariates that repeat each other count once."""
        return orth(np.column_stack([np.ones(len(self.conditions)), *self.covariates]))

    @property
    def with_condition(self) -> Array:
        """The same model, with a last column for each condition but the reference."""
        return np.column_stack([self.without_condition, self.in_condition[:, 1:]])

    @property
    def freedom(self) -> int:
        """The degrees of freedom from which to estimate a variance."""
        n_samples, n_columns = self.with_condition.shape
        return n_samples - n_columns

    @property
    def is_confounded(self) -> bool:
        """Whether the covariates account for some difference between the conditions."""
        model = self.with_condition
        return bool(np.linalg.matrix_rank(model) < model.shape[1])


def mean_shares(counts: Array, design: Design) -> Array:
    """Give conditions x labels, as they would be if each condition had the same covariates."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    if not design.covariates or design.is_confounded:
        return group_means(shares, design.conditions)

    padding = _padding(counts)
    logits = _logits(shares, padding)
    n_others = n_groups(design.conditions) - 1
    effects = np.linalg.lstsq(design.with_condition, logits, rcond=None)[0][-n_others:]
    effects = np.vstack([np.zeros(counts.shape[1]), effects])

    # Put every sample in each condition in turn.
    in_reference = logits - effects[design.conditions]
    padded = expit(in_reference + effects[:, None]).mean(axis=1)
    return np.clip(padded * (1 + 2 * padding) - padding, 0, 1)


def p_values(counts: Array, design: Design) -> Array:
    """Test each label of samples x labels for a difference between the conditions."""
    sizes = counts.sum(axis=1, keepdims=True)
    shares = counts / sizes
    padding = _padding(counts)
    logits = _logits(shares, padding)

    # A sample's variance is that of drawing its cells, plus that between samples.
    mean_share = shares.mean(axis=0)
    padded_mean = expit(_logits(mean_share, padding))
    drawing = 1 / (sizes * padded_mean * (1 - padded_mean))
    # Two labels mirror each other, and so have nothing to lend.
    borrowed = int(np.clip(counts.shape[1] - 2, 0, _BORROWED))
    is_common = mean_share >= np.median(mean_share)
    between = _variance_between_samples(logits, drawing, design, is_common, borrowed)
    variances = drawing + between[design.conditions]

    null_model = design.without_condition
    squares, freedoms = _residuals(logits, variances, design.with_condition)
    null_squares, null_freedoms = _residuals(logits, variances, null_model)
    explained = null_squares.sum(axis=0) - squares.sum(axis=0)

    # Small or unsteady samples have lower logits at the same mean share, and one odd sample moves
    # the mean alone. So the logits and the mean shares must both differ.
    of_means = _logits(mean_shares(counts, design), padding)[design.conditions]
    explained_by_means = _residuals(of_means, variances, null_model)[0].sum(axis=0)
    n_contrasts = n_groups(design.conditions) - 1
    statistic = np.clip(explained, 0, explained_by_means) / n_contrasts

    # Satterthwaite's rule: the condition that is known worst sets the degrees of freedom.
    parts = design.in_condition.T @ (null_freedoms - freedoms) / n_contrasts
    own_freedoms = design.in_condition.T @ freedoms + _TINY
    freedom = np.minimum(1 / (np.square(parts) / own_freedoms).sum(axis=0), design.freedom)
    return fdtrc(n_contrasts, freedom + borrowed, statistic)


def _padding(counts: Array) -> Array:
    """Pad all samples alike, or a label would seem commoner in small ones that lack it."""
    sizes = counts.sum(axis=1, keepdims=True)
    mean_share = (counts / sizes).mean(axis=0)
    one_cell = np.mean(1 / sizes)
    return np.maximum(one_cell, _LEAST_PADDING * np.minimum(mean_share, 1 - mean_share))


def _logits(shares: Array, padding: Array) -> Array:
    return logit((shares + padding) / (1 + 2 * padding))


def _variance_between_samples(
    logits: Array, drawing: Array, design: Design, is_common: Array, borrowed: int
) -> Array:
    """Estimate what the residuals hold beyond the drawing of cells, as conditions x labels."""
    model = design.with_condition
    pooled = np.zeros(logits.shape[1])
    for _ in range(_REFITS):
        # A step of restricted maximum likelihood. A sample of few cells says little.
        variances = drawing + pooled
        squares, freedoms = _residuals(logits, variances, model)
        excess = (squares * variances - freedoms * drawing) / np.square(variances)
        weights = freedoms / np.square(variances) + _TINY
        pooled = np.maximum(excess.sum(axis=0) / weights.sum(axis=0), 0)

    by_condition = design.in_condition.T
    own = np.maximum((by_condition @ excess) / (by_condition @ weights), 0)

    def shrunk(variance: Array, freedom: Array | int) -> Array:
        typical = np.median(variance[..., is_common], axis=-1, keepdims=True)
        return (freedom * variance + borrowed * typical) / (freedom + borrowed)

    # Borrowing never lowers a label's variance: that of one donor's cluster is truly large.
    least = np.maximum(pooled, shrunk(pooled, design.freedom))
    return np.maximum(least, shrunk(own, by_condition @ freedoms + _TINY))


def _residuals(values: Array, variances: Array, model: Array) -> tuple[Array, Array]:
    """Fit each label by weighted least squares.

    Return each sample's squared residual over its variance, and its part of the degrees of
    freedom, which is what that square is expected to be.
    """
    squares = np.empty(values.shape)
    freedoms = np.empty(values.shape)
    for label, deviations in enumerate(np.sqrt(variances.T)):
        basis, _ = np.linalg.qr(model / deviations[:, None])
        scaled = values[:, label] / deviations
        squares[:, label] = np.square(scaled - basis @ (basis.T @ scaled))
        freedoms[:, label] = np.maximum(1 - np.square(basis).sum(axis=1), 0)
    return squares, freedoms
