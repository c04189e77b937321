"""A gene or a column of `obs`, to colour a plot by."""

from typing import Literal

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from ..handle import Handle
from .arrays import as_points
from .sources import has_column, source_of


def read_values(
    handle: Handle, name: str, gene_symbols: str | Literal[False] | None = None
) -> Array | pd.Categorical:
    """Read a column of `obs`, as numbers or as labels, or else a gene as it is stored."""
    if name not in handle.target.obs:
        gene = _read_gene(handle, name, gene_symbols)
        if gene is not None:
            return gene

    try:
        return column_values(handle, name)
    except KeyError:
        raise KeyError(
            f"{name!r} is neither a gene nor a column of {handle.spelling}.obs."
        ) from None


def column_values(handle: Handle, name: str) -> Array | pd.Categorical:
    """Read a column of `obs`, as numbers or as labels."""
    column = handle.column(name)
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    return handle.labels(name)


def _read_gene(
    handle: Handle, name: str, gene_symbols: str | Literal[False] | None
) -> Array | None:
    """Read a gene by its name or its symbol. As in scanpy, it comes from `raw` if that has it."""
    for mod in handle.modalities:
        modality = Handle(handle.data, mod)
        has_symbols = gene_symbols and has_column(modality.target, gene_symbols)
        gene = _read_gene(modality, name, gene_symbols if has_symbols else None)
        if gene is not None:
            return np.append(gene, np.nan)[modality.positions()]
    if handle.modalities:
        return None

    for layer in (None, "X"):
        source = source_of(handle.target, layer, gene_symbols)
        feature = None if source is None else source.features.find(name)
        if source is not None and feature is not None:
            column = source.matrix.storage.stored[:, [feature]]
            return as_points(column, repr(name), finite=False).ravel()
    return None
