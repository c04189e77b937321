"""Open results of format 1, which did not record the cluster that each cell was in."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._core.runtime.compiling import Array

_ROUNDING = 1e-6


def recover_origin(matrix: sp.csr_matrix, pep: Array, labels: pd.Categorical, stored: list[str]) -> Array:
    """Find each cell's original column, which is the one that holds 1 - PEP.

    Where none or several do, take that of another cell with the same label, or else the column of that name.
    The caller checks the outcome against the labels, as it does a recorded origin.
    """
    cells = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    own = np.abs(matrix.data - (1 - pep[cells])) < _ROUNDING
    own &= np.bincount(cells[own], minlength=len(pep))[cells] == 1
    cells, columns = cells[own], matrix.indices[own]
    by_label = np.append(pd.Index(stored).get_indexer(labels.categories), -1)
    by_label[np.isin(by_label, columns)] = -1
    # Labels that are left get columns past the stored ones, which are empty.
    unplaced = np.flatnonzero(by_label[:-1] < 0)
    by_label[unplaced] = len(stored) + unplaced
    labelled = labels.codes[cells] >= 0
    by_label[labels.codes[cells[labelled]]] = columns[labelled]
    origin = by_label[labels.codes]
    origin[cells] = columns
    return origin
