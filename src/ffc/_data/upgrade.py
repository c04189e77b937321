"""Open results of format 1, which did not record the cluster that each cell was in."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._graph.labels import NO_LABEL, relabel
from .._runtime.kernel import Array

_ROUNDING = 1e-6


def recover_origin(
    matrix: sp.csr_matrix, pep: Array, labels: pd.Categorical, stored_names: list[str]
) -> Array:
    """Find each cell's original column, which is the one that holds 1 - PEP.

    Where none or several do, take that of another cell with the same label, or else the column of
    that name. The caller checks the outcome against the labels, as it does a recorded origin.
    """
    cell_of_entry = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matches = np.abs(matrix.data - (1 - pep[cell_of_entry])) < _ROUNDING
    n_matches = np.bincount(cell_of_entry[matches], minlength=len(pep))
    matches &= n_matches[cell_of_entry] == 1
    sure_cells = cell_of_entry[matches]
    sure_columns = matrix.indices[matches]

    # A label takes the column of its name, unless other cells are known to come from that.
    column_of_label = pd.Index(stored_names).get_indexer(labels.categories)
    column_of_label[np.isin(column_of_label, sure_columns)] = NO_LABEL
    # Labels that are left get columns past the stored ones, which are empty.
    unplaced = np.flatnonzero(column_of_label < 0)
    column_of_label[unplaced] = len(stored_names) + unplaced
    # Any sure cell overrules both.
    labelled = labels.codes[sure_cells] >= 0
    column_of_label[labels.codes[sure_cells[labelled]]] = sure_columns[labelled]

    origin = relabel(labels.codes, column_of_label)
    origin[sure_cells] = sure_columns
    return origin
