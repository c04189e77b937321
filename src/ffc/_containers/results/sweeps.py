"""The stored table of a sweep."""

from typing import Any

import pandas as pd

from ..handle import Handle
from ..inputs.arrays import in_memory

SWEEP_COLUMNS = ("fire_temp", "resolution", "n_clusters", "stability", "confident", "silhouette")


def is_sweep(value: Any) -> bool:
    """Test for the table of a sweep."""
    return isinstance(value, pd.DataFrame) and set(SWEEP_COLUMNS) <= set(value)


def check_sweep_key(handle: Handle, key: str) -> None:
    """Refuse a key under which `uns` holds anything else."""
    if key in handle.target.uns and not is_sweep(in_memory(handle.target.uns[key])):
        raise ValueError(f"The table would overwrite uns[{key!r}]. Choose another key.")
