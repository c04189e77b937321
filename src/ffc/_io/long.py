"""A long table, with a row for each cell, gene and count."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .cells import gene_table, new_cells, storable_name
from .grid import Form, read_grid, read_head
from .numbers import as_numbers, decimal_mark
from .orientation import CELL_HEADING, GENE_HEADING, rows_are_genes
from .text import Text, numbers_in

_COUNT_HEADING = re.compile(r"(?i)(n|num|umi|raw)?[\W_]?(counts?|umis?|values?|expr\w*|n|x)")
_MOST_COLUMNS = 20


def long_columns(path: Path, form: Form) -> list[int]:
    """Find the places of the cells, the genes and the counts, if this is such a table."""
    try:
        head = read_head(Text(path, form.encoding), form, _MOST_COLUMNS)
    except ValueError:  # Whoever reads it on will say so.
        return []
    places = [
        next((place for place, name in enumerate(head.names) if heading.fullmatch(name)), -1)
        for heading in (CELL_HEADING, GENE_HEADING, _COUNT_HEADING)
    ]
    if min(places) >= 0:
        return places

    # With other headings, or none, there are two columns of names that repeat, and the counts.
    rows = [row.fields[len(head.names) - 3 : len(head.names)] for row in head.rows]
    if len(head.names) - (not head.names[0]) not in (2, 3) or {len(row) for row in rows} != {3}:
        return []
    first, second, counts = map(list, zip(*rows, strict=True))
    are_names = not numbers_in(first + second) and all(map(str.isdecimal, counts))
    if not are_names or 2 * min(len(set(first)), len(set(second))) > len(rows):
        return []
    start = len(head.names) - 3
    score, _ = rows_are_genes(sorted(set(first)), head.names[start], sorted(set(second)))
    if not score:
        return []
    return [start + (score > 0), start + (score < 0), start + 2]


def read_long(path: Path, form: Form, places: list[int]) -> tuple[AnnData, str] | None:
    """Return the cells, and a line that says how they were read, unless each has just one row."""
    grid = read_grid(Text(path, form.encoding), form)
    cells, genes, counts = (grid.columns[place] for place in places)
    rows, cell_names = pd.factorize(np.array(cells.values(), object))
    if len(cell_names) == len(rows):  # Its gene may be the one that was knocked out.
        return None
    columns, gene_names = pd.factorize(np.array(genes.values(), object))
    decimal, _ = decimal_mark([counts], grid.separator, form.decimal)
    values = as_numbers(counts.text, decimal)

    faults = {
        "the count is no number": np.isnan(values),
        "the cell or the gene has no name": (cell_names == "")[rows] | (gene_names == "")[columns],
        "this cell and gene were listed before": pd.Index(
            rows * len(gene_names) + columns
        ).duplicated(),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise ValueError(f"{path}, line {grid.lines[is_faulty.argmax()]}: {fault}.")

    # A further column describes the cells if it has one value for each.
    obs = pd.DataFrame(index=pd.Index(cell_names, dtype=object))
    _, first_rows = np.unique(rows, return_index=True)
    for place, column in enumerate(grid.columns):
        fields = np.array(column.values() if column.name and place not in places else [], object)
        if len(fields) and (fields == fields[first_rows][rows]).all():
            obs[storable_name(column.name)] = pd.Categorical(fields[first_rows])

    matrix = sp.csr_matrix((values, (rows, columns)), (len(cell_names), len(gene_names)))
    matrix.eliminate_zeros()
    adata = new_cells(matrix, obs, gene_table(gene_names, None, None), path)
    return adata, f"{path}: {adata.n_obs:,} cells, {adata.n_vars:,} features; a row for each count"
