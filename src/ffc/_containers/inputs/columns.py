"""The columns of `obs` that a cluster may follow."""

import re
from collections.abc import Container, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._core.genes.follows import Column
from ..._core.runtime.compiling import Array
from ..handle import Handle

_SAMPLES = re.compile(
    r"batch|sample|donor|patient|subject|individual|orig.?ident|library|lane|plate|replicate|condition|treatment"
    r"|dataset|study|protocol|technology|chemistry",
    re.IGNORECASE,
)
_TYPES = re.compile(
    r"leiden|louvain|cluster|snn_res|cell.?type|subtype|(?<![a-z])(class|idents?)\b|subclass|label|annot|ontology"
    r"|lineage|majority_voting|candidates",
    re.IGNORECASE,
)
_FEW_CODES = 30  # Whole numbers with up to this many values name groups.
_CELLS_PER_VALUE, _MOST_VALUES = 5, 2000  # Text with more values than these allow identifies cells.


def read_columns(
    handle: Handle, obs: str | Sequence[str] | None, batch_key: str | None, skipped: Container[str]
) -> list[Column]:
    """Read the columns that are named, or else all that are not clusterings, identifiers, constants or `skipped`."""
    named = [obs] if isinstance(obs, str) else list(() if obs is None else obs)
    named += [] if batch_key is None else [batch_key]
    found = {}
    if obs is None:
        plausible = (name for name in handle.target.obs if name not in skipped and not _is_clustering(handle, name))
        found = {name: _column(handle, name, named=False) for name in plausible}
    found |= {name: _column(handle, name, named=True, groups=name == batch_key) for name in named}
    return [column for column in found.values() if column is not None]


def read_batches(handle: Handle, batch_key: str) -> pd.Categorical:
    """Read a column that gives every cell a batch."""
    batches = handle.groups(batch_key)
    if unplaced := int(batches.isna().sum()):
        raise ValueError(f"{unplaced:,} cells have no value in obs[{batch_key!r}]. Give each cell a batch.")
    return batches


def is_sample(name: str) -> bool:
    """Test for a name that people give to samples and their kind."""
    return bool(_SAMPLES.search(name))


def _is_clustering(handle: Handle, name: str) -> bool:
    record = handle.target.uns.get(name)
    return (isinstance(record, Mapping) and "params" in record) or bool(
        _TYPES.search(str(name)) and not is_sample(str(name))
    )


def _column(handle: Handle, name: str, *, named: bool, groups: bool = False) -> Column | None:
    values, sample = handle.column(name), is_sample(str(name))
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists, or other values that cannot be compared
        if named:
            raise TypeError(f"obs[{name!r}] holds neither labels nor numbers.") from None
        return None
    many = len(distinct) > min(len(values) / _CELLS_PER_VALUE, _MOST_VALUES)
    if values.dtype.kind in "iuf" and not groups:
        numbers: Array = values.to_numpy(np.float64, na_value=np.nan)
        whole = not (numbers[np.isfinite(numbers)] % 1).any()
        if not (whole and (len(distinct) <= _FEW_CODES or (sample and not many))):
            numbering = (
                whole and not named and np.ptp(distinct.to_numpy(np.float64)) + 1 == len(distinct) == len(values)
            )
            return None if numbering else Column.of_numbers(str(name), numbers)
    if len(distinct) < 2 or (many and not named):
        return None
    return Column(str(name), codes.astype(np.int32), trusted=named or sample)
