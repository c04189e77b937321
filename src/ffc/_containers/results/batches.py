"""Notice clusters that are each one batch."""

import pandas as pd

from ..._core.genes.follows import Column, cross_table, is_one_batch
from ..handle import Handle
from ..inputs.columns import BatchKey, batch_names, has_few_values, is_sample, read_columns
from .integration import is_integrated

# A few such clusters are usual, as of a type that one donor alone has. This share is not.
_MANY = 1 / 3
_INTEGRATE = (
    "integrate the samples and cluster again: with ffc.pp.integrate, or --integrate-with mnn on "
    "the command line. batch_key alone joins no clusters."
)
_INTEGRATED = "the integration has left it. Compare those clusters' markers before you name them."


def batch_cautions(
    handle: Handle, key: str, labels: pd.Categorical, batch_key: BatchKey
) -> list[str]:
    """Check the columns of `batch_key`, or else all that are named like samples.

    The `labels` are those of `key`, or come from them.
    """
    names = batch_names(batch_key) or [name for name in handle.target.obs if is_sample(name)]
    columns = read_columns(handle, obs=[], batch_key=_of_few_values(handle, names), skipped=())
    counts = {column.name: _count_pure(labels, column) for column in columns}
    name = max(counts, key=lambda name: counts[name], default=None)

    n_clusters = len(labels.categories)
    if name is None or counts[name] < max(_MANY * n_clusters, 2):
        return []
    advice = _INTEGRATED if is_integrated(handle, key) else _INTEGRATE
    return [
        f"{counts[name]:,} of {n_clusters:,} clusters each come from one value of obs[{name!r}]. "
        f"That may be biology, as in tumours. If it is a batch effect, {advice}"
    ]


def _of_few_values(handle: Handle, names: list[str]) -> list[str]:
    """Leave out identifiers and measurements, such as `library_size`."""
    return [
        name
        for name in names
        if has_few_values(handle.column(name).astype(str).nunique(), handle.target.n_obs)
    ]


def _count_pure(labels: pd.Categorical, column: Column) -> int:
    table = cross_table(labels.codes, len(labels.categories), column.codes)
    total = table.sum(axis=0)
    return sum(is_one_batch(row, total - row) for row in table)
