"""Count the labels in each sample, and compare their shares between conditions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.abundance import p_values, padded_shares
from ..._core.genes.follows import cross_table
from ..._core.graph.labels import group_means
from ..._core.runtime.checks import first_few
from ..handle import Handle
from ..inputs.columns import read_samples


class Study(NamedTuple):
    """The samples that have labelled cells."""

    counts: pd.DataFrame  # Samples x labels
    conditions: pd.Categorical  # Of each sample. The reference is the first category.

    @property
    def shares(self) -> pd.DataFrame:
        """Each label's share of each sample."""
        return self.counts.div(self.counts.sum(axis=1), axis=0)

    @property
    def unreplicated(self) -> list[str]:
        """The conditions that have one sample."""
        return self.conditions.categories[np.bincount(self.conditions.codes) < 2].to_list()

    @property
    def cautions(self) -> list[str]:
        """Say why there are no p-values."""
        if not self.unreplicated:
            return []
        return [
            f"There is one sample of {', '.join(map(repr, self.unreplicated))}, so there are no "
            "p-values. Samples are the replicates, and each condition needs at least two."
        ]

    def table(self) -> pd.DataFrame:
        """Make the table of `get.abundance`."""
        from scipy.stats import false_discovery_control  # Slow to import

        counts = self.counts.to_numpy()
        codes = self.conditions.codes
        names = self.conditions.categories
        means = group_means(self.shares.to_numpy(), codes)
        table = pd.DataFrame(means.T, index=self.counts.columns, columns=names.to_list())

        # Only a share of 0 is padded, so that its ratio is finite.
        padded = group_means(padded_shares(counts, codes), codes)
        logs = np.log2(np.where(means > 0, means, padded))
        ratios = logs[1:] - logs[0]
        table["log2_ratio"] = ratios[np.abs(ratios).argmax(axis=0), np.arange(len(table))]
        if len(names) > 2:
            table[[f"log2_ratio_{name}" for name in names[1:]]] = ratios.T

        table["pvalue"] = table["padj"] = np.nan
        if not self.unreplicated:
            table["pvalue"] = p_values(counts, codes)
            table["padj"] = false_discovery_control(table["pvalue"])
        return table


def read_study(
    handle: Handle, sample_key: str, condition_key: str, key: str, reference: Any
) -> Study:
    """Count the cells. Those without a label count for nothing."""
    labels = handle.groups(key)
    samples = read_samples(handle, sample_key)
    conditions = handle.groups(condition_key)
    if sample_key != condition_key and (conditions.codes < 0).any():
        lacking = samples[conditions.codes < 0].unique().tolist()
        raise ValueError(
            f"Cells of {first_few(map(repr, lacking))} have no value in obs[{condition_key!r}]."
        )

    n_samples = len(samples.categories)
    by_condition = cross_table(samples.codes, n_samples, conditions.codes)
    mixed = samples.categories[np.count_nonzero(by_condition, axis=1) > 1].to_list()
    if mixed:
        raise ValueError(
            f"Each sample must be in one condition, but {first_few(map(repr, mixed))} of "
            f"obs[{sample_key!r}] had several values of obs[{condition_key!r}]. If those are "
            "donors, make a column that names each donor's sample of each condition."
        )

    counts = pd.DataFrame(
        cross_table(labels.codes, len(labels.categories), samples.codes).T,
        index=samples.categories.rename(sample_key),
        columns=labels.categories.rename(key),
    )
    has_cells = counts.any(axis=1).to_numpy()
    of_sample = pd.Categorical.from_codes(by_condition.argmax(axis=1), conditions.categories)
    of_sample = of_sample[has_cells].remove_unused_categories()
    return Study(counts[has_cells], _reference_first(of_sample, reference, condition_key))


def _reference_first(conditions: pd.Categorical, reference: Any, key: str) -> pd.Categorical:
    names = conditions.categories.to_list()
    if len(names) < 2:
        raise ValueError(f"obs[{key!r}] has only the condition {names[0]!r}. Two are needed.")
    first = names[0] if reference is None else str(reference)
    if first not in names:
        raise KeyError(f"reference={reference!r} is none of the conditions, which are {names}.")
    return conditions.reorder_categories(sorted(names, key=lambda name: name != first))
