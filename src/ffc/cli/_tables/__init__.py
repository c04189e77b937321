"""Read a table of cells by dimensions, as R, pandas, instruments and spreadsheets save one."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._containers.keys import DIMENSIONS_KEY
from .grid import Form, read_grid
from .numbers import decimal_mark
from .roles import assign_roles, cautions, describe
from .text import Text

__all__ = ["Form", "read_table"]


def read_table(path: Path, form: Form) -> tuple[AnnData, str]:
    """Return the cells and a line that says how they were read, or raise an error that names the line at fault."""
    grid = read_grid(text := Text(path, form.encoding), form)
    decimal, doubts = decimal_mark(grid, form.decimal)
    roles = assign_roles(grid, form, decimal)
    # Where commas part the fields, they are hardly ever decimal.
    for caution in (*grid.cautions, *(doubts if grid.separator != "," else ()), *cautions(roles)):
        warnings.warn(f"{path}: {caution}", stacklevel=1)
    cells = AnnData(
        obs=pd.DataFrame(roles.obs, pd.Index(roles.cells, dtype=object)),
        obsm={"X_pca": roles.points},
        uns={DIMENSIONS_KEY: {"X_pca": np.array(roles.dimensions, object)}},
    )
    assumed = [
        *describe(roles),
        *doubts,
        *["no header"] * (not grid.has_header),
        *["decimal commas"] * (decimal == ","),
        *([f"read as cp1252, as in {text.windows_word!r}"] if text.windows_word else []),
    ]
    return cells, f"{path}: {'; '.join(assumed)}"
