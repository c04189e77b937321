"""Make an AnnData of counts, and of the names that a file gives for them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ..._containers.inputs.features import make_unique
from ..._core.runtime.compiling import Array

# Whole numbers up to this are exact in float32.
_EXACT_IN_FLOAT32 = 2**24


def gene_table(symbols: Array, identifiers: Array | None, types: Array | None) -> pd.DataFrame:
    """Lay out `var` as scanpy's readers do. A gene without a symbol goes by its identifier."""
    columns = {}
    if identifiers is not None:
        columns["gene_ids"] = identifiers
        symbols = np.where(np.isin(symbols, ["", "NA"]), identifiers, symbols)
    if types is not None:
        columns["feature_types"] = types
    return pd.DataFrame(columns, index=pd.Index(make_unique(symbols), dtype=object))


def new_cells(counts: Any, obs: pd.DataFrame, var: pd.DataFrame, path: Path) -> AnnData:
    """Check cells x genes counts, and keep them in scanpy's usual type if that loses nothing."""
    if 0 in counts.shape:
        raise ValueError(f"{path} holds {counts.shape[0]:,} cells and {counts.shape[1]:,} genes.")
    if not obs.index.is_unique:
        repeated = obs.index[obs.index.duplicated()][0]
        raise ValueError(f"{path}: the barcode {repeated!r} is listed more than once.")

    counts = sp.csr_matrix(counts)
    counts.sum_duplicates()
    is_exact = counts.dtype.kind in "iu" and counts.data.max(initial=0) <= _EXACT_IN_FLOAT32
    if is_exact or np.array_equal(counts.data, counts.data.astype(np.float32)):
        counts.data = counts.data.astype(np.float32, copy=False)
    return AnnData(counts, obs=obs, var=var)
