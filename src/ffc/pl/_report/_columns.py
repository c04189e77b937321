"""The columns of `obs` that the page holds."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._containers.handle import Handle
from ..._containers.inputs.columns import (
    BatchKey,
    batch_names,
    combined_batches,
    has_few_values,
    is_sample,
)
from ..._containers.keys import as_names
from ..._containers.results.markers import own_columns

# Limits on the columns that are not asked for by name.
_MOST_COLUMNS = 20
_MOST_LABELS = 250


def shown_columns(
    handle: Handle, key: str, *, obs: str | Sequence[str] | None, batch_key: BatchKey
) -> dict[str, Any]:
    """Read the columns, as labels or numbers. Samples come first."""
    columns: dict[str, Any] = {}
    if batch_names(batch_key):
        columns[", ".join(batch_names(batch_key))] = combined_batches(handle, batch_key)

    if obs is not None:
        for name in as_names(obs):
            if name not in columns:
                columns[name] = _read_column(handle, name)
        return columns

    names = {str(name) for name in handle.target.obs} - own_columns(handle, key) - set(columns)
    for name in sorted(names, key=lambda name: (not is_sample(name), name)):
        if len(columns) >= _MOST_COLUMNS:
            break
        with suppress(TypeError, ValueError):  # Neither labels nor numbers
            values = _read_column(handle, name)
            if _is_informative(values):
                columns[name] = values
    return columns


def sample_column(columns: dict[str, Any]) -> str | None:
    """Name the first column of labels that is named like a sample."""
    for name, values in columns.items():
        if isinstance(values, pd.Categorical) and is_sample(name):
            return name
    return None


def _read_column(handle: Handle, name: str) -> Any:
    values = handle.column(name)
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not is_sample(name)):
        return values.to_numpy(np.float64, na_value=np.nan)
    return handle.labels(name)


def _is_informative(values: Any) -> bool:
    """Test for a column that varies, and is no identifier."""
    if isinstance(values, pd.Categorical):
        n_labels = len(values.categories)
        return 1 < n_labels <= _MOST_LABELS and has_few_values(n_labels, len(values))
    distinct = np.unique(values[np.isfinite(values)])
    is_identifier = len(distinct) == len(values) and not (distinct % 1).any()
    return len(distinct) > 1 and not is_identifier
