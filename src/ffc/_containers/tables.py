"""Stack tables of cells or of genes."""

from collections.abc import Sequence

import anndata
import pandas as pd
from anndata import AnnData


def stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables that differ in columns, into types that h5ad can store."""
    # anndata unifies more types than pandas does, but it wants unique names.
    parts = [
        AnnData(obs=frame.set_axis([f"{number}_{row}" for row in range(len(frame))]))
        for number, frame in enumerate(frames)
    ]
    stacked = anndata.concat(parts, join="outer").obs

    for name in stacked:
        originals = [frame[name] for frame in frames if name in frame]
        was_whole = all(column.dtype.kind in "iu" for column in originals)
        if stacked[name].dtype.kind == "O":
            stacked[name] = _as_categorical(stacked[name], originals)
        elif was_whole and stacked[name].dtype.kind == "f":  # Missing values made floats of it.
            stacked[name] = stacked[name].convert_dtypes()
    return stacked.set_axis(frames[0].index.append([frame.index for frame in frames[1:]]))


def _as_categorical(stacked: pd.Series, originals: list[pd.Series]) -> pd.Categorical:
    """Keep the order of the original categories. Mixed types, which h5ad refuses, become text."""
    categories = [pd.Categorical(column).categories for column in originals]
    if len({index.inferred_type for index in categories if len(index)}) > 1:
        categories = [index.astype(str) for index in categories]
        stacked = stacked.astype(object).map(str, na_action="ignore")
    ordered = dict.fromkeys(value for index in categories for value in index)
    return pd.Categorical(stacked, list(ordered))
