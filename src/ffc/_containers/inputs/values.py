"""A gene or a column of `obs`, to colour a plot by."""

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from ..handle import Handle
from .arrays import as_points, in_memory


def read_values(handle: Handle, name: str) -> Array | pd.Categorical:
    """Read a column of `obs` or a gene, as numbers or as labels. A gene comes from `raw` if that has it."""
    target = handle.target
    for source in () if name in target.obs or handle.modalities else (target.raw, target):
        if source is not None and name in source.var_names:
            column = in_memory(source.X[:, [source.var_names.get_indexer_for([name])[0]]])
            return as_points(column, repr(name), finite=False).ravel()
    for mod, part in handle.modalities.items():
        if name not in target.obs and name in part.var_names:
            inner = Handle(handle.data, mod)
            return np.append(read_values(inner, name), np.nan)[inner.positions()]
    try:
        column = handle.column(name)
    except KeyError:
        raise KeyError(
            f"{name!r} is neither a gene nor a column of {handle.spelling}.obs."
        ) from None
    return (
        column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype.kind in "iuf"
        else handle.labels(name)
    )
