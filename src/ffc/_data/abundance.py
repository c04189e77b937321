"""Count the labels in each sample, and compare their shares between conditions.

Each label's logits get a weighted linear model and an F-test. The variance between samples is
borrowed from other labels, as limma borrows it from other genes (Smyth 2004). A condition that
varies more keeps its own variance and its own degrees of freedom, as in Welch's test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import expit, fdtrc, logit

from .._graph.labels import cross_table, group_means, n_groups
from .._runtime.kernel import Array
from .._runtime.messages import first_few
from .columns import is_sample, read_samples
from .handle import Handle
from .keys import as_names

_SPLIT_DONORS = "If those are donors, make a column that names each sample of each donor."

# Shares are padded by at least this part of the label's mean, so that a sample without the label
# is no outlier, however many cells it has.
_LEAST_PADDING = 0.1
# The other labels' variance counts for so many degrees of freedom.
_BORROWED = 4
# The weights depend on the variance, and the variance on the weights. They settle in a few fits.
_REFITS = 4
_TINY = 1e-9


@dataclass
class Study:
    """The samples that have labelled cells."""

    counts: pd.DataFrame  # Samples x labels
    conditions: pd.Categorical  # Of each sample. The reference is the first category.
    covariates: dict[str, pd.Categorical | Array]  # Each sample's label or number

    @property
    def shares(self) -> pd.DataFrame:
        """Each label's share of each sample."""
        return self.counts.div(self.counts.sum(axis=1), axis=0)

    def design(self, names: Sequence[str] | None = None) -> Design:
        """Make the design of some covariates, or of all."""
        names = list(self.covariates) if names is None else names
        return Design(self.conditions.codes, [_as_columns(self.covariates[name]) for name in names])

    @property
    def donors(self) -> pd.Categorical | None:
        """The first covariate that pairs the samples."""
        for values in self.covariates.values():
            if isinstance(values, pd.Categorical):
                table = cross_table(values.codes, len(values.categories), self.conditions.codes)
                if table.max() == 1:
                    return values
        return None

    @property
    def why_untested(self) -> str | None:
        """Say why there are no p-values, if there are none."""
        alone = self.conditions.categories[np.bincount(self.conditions.codes) < 2]
        if len(alone):
            return (
                f"There is one sample of {', '.join(map(repr, alone))}, so there are no "
                "p-values. Samples are the replicates, and each condition needs at least two."
            )
        if self.design().freedom < 1:
            return (
                f"The conditions and the covariates {list(self.covariates)} use up all "
                f"{len(self.counts)} samples. That leaves no degree of freedom, so there are no "
                "p-values. Take fewer covariates."
            )
        return None

    @property
    def cautions(self) -> list[str]:
        """Say why there are no p-values, and which numbers may have been meant as labels."""
        cautions = [
            f"obs[{name!r}] holds numbers, so the test allows for a trend along them. "
            "If they name donors or batches, make the column categorical."
            for name, values in self.covariates.items()
            if is_sample(name) and _repeats_whole_numbers(values)
        ]
        reason = self.why_untested
        return cautions if reason is None else [*cautions, reason]

    def table(self) -> pd.DataFrame:
        """Make the table of `get.abundance`."""
        from scipy.stats import false_discovery_control  # Slow to import

        counts = self.counts.to_numpy()
        design = self.design()
        names = self.conditions.categories
        means = group_means(self.shares.to_numpy(), design.conditions)
        table = pd.DataFrame(means.T, index=self.counts.columns, columns=names.to_list())

        # A label that a condition lacks gets half a cell, so that its ratio is finite.
        half_a_cell = 0.5 / group_means(counts.sum(axis=1), design.conditions).min()
        adjusted = mean_shares(counts, design)
        is_present = (means > 0) & (adjusted > 0)
        stand_in = np.minimum(half_a_cell, means.max(axis=0))
        logs = np.log2(np.where(is_present, adjusted, stand_in))
        ratios = logs[1:] - logs[0]
        table["log2_ratio"] = ratios[np.abs(ratios).argmax(axis=0), np.arange(len(table))]
        if len(names) > 2:
            table[[f"log2_ratio_{name}" for name in names[1:]]] = ratios.T

        table["pvalue"] = table["padj"] = np.nan
        if self.why_untested is None:
            table["pvalue"] = p_values(counts, design)
            table["padj"] = false_discovery_control(table["pvalue"])
        table["n_samples"] = np.count_nonzero(counts, axis=0)
        return table


def read_study(
    handle: Handle,
    sample_key: str,
    condition_key: str,
    key: str,
    *,
    reference: Any,
    covariates: str | Sequence[str] | None,
) -> Study:
    """Count the cells. Those without a label count for nothing."""
    labels = handle.groups(key)
    samples = read_samples(handle, sample_key)
    counts = pd.DataFrame(
        cross_table(labels.codes, len(labels.categories), samples.codes).T,
        index=samples.categories.rename(sample_key),
        columns=labels.categories.rename(key),
    )
    has_cells = counts.any(axis=1).to_numpy()
    first_cells = np.unique(samples.codes, return_index=True)[1]

    def of_each_sample(name: str, values: pd.Categorical, rule: str, advice: str) -> pd.Categorical:
        lacking = samples[values.codes < 0].unique()
        if len(lacking):
            raise ValueError(
                f"Cells of {first_few(map(repr, lacking))} have no value in obs[{name!r}]."
            )
        mixed = samples[values.codes != values.codes[first_cells][samples.codes]].unique()
        if len(mixed):
            raise ValueError(
                f"Each sample must {rule}, but {first_few(map(repr, mixed))} of "
                f"obs[{sample_key!r}] had several values of obs[{name!r}]. {advice}"
            )
        return values[first_cells[has_cells]].remove_unused_categories()

    conditions = handle.groups(condition_key)
    conditions = of_each_sample(condition_key, conditions, "be in one condition", _SPLIT_DONORS)
    study = Study(counts[has_cells], _reference_first(conditions, reference, condition_key), {})

    for name in as_names(covariates):
        column = handle.column(name)
        rule = "have one value of a covariate"
        values = of_each_sample(name, pd.Categorical(column), rule, "Leave that one out.")
        is_number = column.dtype.kind in "iuf" and not _numbers_donors(values, conditions)
        study.covariates[name] = _finite_numbers(name, values) if is_number else values
    _refuse_confounding(study, condition_key)
    return study


def _reference_first(conditions: pd.Categorical, reference: Any, key: str) -> pd.Categorical:
    names = conditions.categories.to_list()
    if len(names) < 2:
        raise ValueError(f"obs[{key!r}] has only the condition {names[0]!r}. Two are needed.")
    first = names[0] if reference is None else str(reference)
    if first not in names:
        raise KeyError(f"reference={reference!r} is none of the conditions, which are {names}.")
    return conditions.reorder_categories(sorted(names, key=lambda name: name != first))


def _numbers_donors(values: pd.Categorical, conditions: pd.Categorical) -> bool:
    """Test for numbers that each occur in several conditions. As labels, they lose no trend."""
    table = cross_table(values.codes, len(values.categories), conditions.codes)
    return bool((np.count_nonzero(table, axis=1) > 1).all())


def _finite_numbers(name: str, values: pd.Categorical) -> Array:
    numbers = np.asarray(values, np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError(f"The covariate obs[{name!r}] has infinite values.")
    return numbers


def _repeats_whole_numbers(values: pd.Categorical | Array) -> bool:
    if isinstance(values, pd.Categorical):
        return False
    return 2 < len(np.unique(values)) < len(values) and not (values % 1).any()


def _as_columns(values: pd.Categorical | Array) -> Array:
    """Give labels a column each. Numbers are scaled, so that their unit does not matter."""
    if isinstance(values, pd.Categorical):
        return np.eye(len(values.categories))[values.codes]
    return (values - values[0])[:, None] / (np.ptp(values) or 1)


def _refuse_confounding(study: Study, condition_key: str) -> None:
    """Refuse covariates whose effect cannot be told from that of the condition."""
    names = [name for name in study.covariates if study.design([name]).is_confounded]
    # So many that they fit anything are no mistake of this kind, and only leave no freedom.
    design = study.design()
    if not names and design.is_confounded and design.freedom >= 1:
        names = list(study.covariates)
    if names:
        columns = " and ".join(f"obs[{name!r}]" for name in names)
        raise ValueError(
            f"A sample's condition in obs[{condition_key!r}] can be told from {columns}, so their "
            "effects cannot be parted. Leave out a covariate that differs only as the condition "
            "does. Donors are a covariate only if they gave samples in several conditions."
        )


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
