"""Read a table of counts or of dimensions, as R, pandas, instruments and spreadsheets save one."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.keys import DIMENSIONS_KEY
from .._data.names import GENE_ID
from .._runtime.kernel import Array
from .._runtime.messages import argument, warn
from .cells import gene_table, new_cells, storable_name
from .counts import read_sparse_rows
from .grid import Form, Head, TextColumn, read_grid, read_head
from .long import long_columns, read_long
from .numbers import decimal_mark, needs_decimal_point
from .orientation import rows_are_genes, surely_transposed
from .roles import TOTALS, TypedColumn, assign_roles, describe_roles, role_cautions
from .text import IDENTIFIER, DamagedError, Text, numbers_in

MOST_GENE_COLUMNS = 1_000_000
# Expression has at least this share of zeros, in at least so many columns.
_ZEROS = 0.1
_LEAST_COLUMNS = 5
# In this many columns it may also be fractions, or flags. Fewer are markers or dimensions.
_MANY_COLUMNS = 200
_JUDGED_COLUMNS = 300
# Numbers that describe a gene or a cell: those of featureCounts, and of imaging and of scanpy.
_DESCRIPTIONS = re.compile(
    r"chr|start|end|length|entrez.*|(gene|cell|sample|batch)([\W_]?(id|index))?|fov|cluster|leiden"
    r"|n_?(counts?|genes|features?).*|total_counts|(cent(er|roid)_)?[xyz](_centroid)?|area|volume",
    re.IGNORECASE,
)
# A row of unassigned counts has at least this many times those of a cell.
_OUTSIDE = 3
_SYMBOL_HEADING = re.compile(r"symbol|name|^gene$", re.IGNORECASE)


def read_table(path: Path, form: Form, values: str | None = None) -> tuple[AnnData, str]:
    """Return the cells, and a line that says how they were read. An error names the faulty line.

    `values` is the user's word on what the numbers are. With `"other"`, they are dimensions.
    """
    may_be_genes = values != "other"
    places = long_columns(path, form) if may_be_genes and not form.dimensions else []
    if places and (long := read_long(path, form, places)):
        return long
    if form.rows or (may_be_genes and (values or holds_expression(path, form))):
        return read_expression(path, form)

    text = Text(path, form.encoding)
    grid = read_grid(text, form)
    decimal, decimal_doubts = decimal_mark(grid.columns, grid.separator, form.decimal)
    roles = assign_roles(grid, form, decimal)

    # The first lines may not have shown it.
    is_transposed = surely_transposed(roles.cells, roles.named_by or "", roles.dimensions)
    if may_be_genes and (is_transposed or is_table_of_counts(roles.points)):
        return read_expression(path, form)

    cautions = list(grid.cautions)
    if grid.separator != ",":  # Where commas part the fields, they are hardly ever decimal.
        cautions += decimal_doubts
    for caution in [*cautions, *role_cautions(roles)]:
        warn(f"{path}: {caution}")

    assumptions = [*describe_roles(roles), *decimal_doubts]
    if not grid.has_header:
        assumptions.append("no header")
    if decimal == ",":
        assumptions.append("decimal commas")
    if text.windows_word:
        assumptions.append(f"read as cp1252, as in {text.windows_word!r}")

    cells = AnnData(
        obs=pd.DataFrame(roles.obs, pd.Index(roles.cells, dtype=object)),
        obsm={"X_pca": roles.points},
        uns={DIMENSIONS_KEY: {"X_pca": np.array(roles.dimensions, object)}},
    )
    return cells, f"{path}: {'; '.join(assumptions)}"


def is_table_of_counts(values: Array) -> bool:
    """Test rows x columns for whole numbers with some zeros. A cytometer's have hardly any."""
    if values.shape[1] < _LEAST_COLUMNS or values.min() < 0 or np.mean(values == 0) < _ZEROS:
        return False
    return not (values % 1).any() and values.max() > 2


def may_hold_counts(path: Path) -> bool:
    """Test a table in a folder by its first lines. One that is damaged or very wide may, too."""
    try:
        head = read_head(Text(path, None, holds_genes=True), Form(), 50 * MOST_GENE_COLUMNS)
    except ValueError as error:
        return isinstance(error, DamagedError)
    is_wide = len(numbers_in(head.rows[0].fields)) >= _MANY_COLUMNS
    return is_wide or holds_expression(path) or bool(long_columns(path, Form()))


def holds_expression(path: Path, form: Form = Form()) -> bool:  # noqa: B008 It is immutable.
    """Test by the first lines."""
    try:
        head = read_head(Text(path, form.encoding, holds_genes=True), form, 50 * MOST_GENE_COLUMNS)
    except ValueError:  # Whoever reads it on will say so.
        return False
    columns, _ = _first_columns(path, head, form)
    numeric = [
        c for c in columns if not _describes(c, head, form) and not np.isnan(c.numbers).any()
    ]
    if len(numeric) < _LEAST_COLUMNS:
        return False

    values = np.column_stack([column.numbers for column in numeric])
    is_sparse = values.min() >= 0 and np.mean(values == 0) >= _ZEROS
    is_wide = len(form.dimensions or head.names) >= _MANY_COLUMNS
    row_names = columns[0].source.values()
    is_transposed = surely_transposed(row_names, head.names[0], head.names[1:])
    return (
        is_table_of_counts(values)
        or (is_sparse and (is_wide or is_transposed))
        or (is_wide and is_transposed)
    )


def read_expression(path: Path, form: Form) -> tuple[AnnData, str]:
    """Return the cells, and a line that says which way round the table was read."""
    head = read_head(Text(path, form.encoding, holds_genes=True), form, MOST_GENE_COLUMNS)
    columns, decimal = _first_columns(path, head, form)
    for name in (*(form.dimensions or ()), *(form.not_dimensions or ()), form.cell_names or "none"):
        if name not in (*head.names, "none") and not name.isdecimal():
            raise ValueError(f"{path} has no column {name!r}.")

    is_text = np.array([_is_named_as_text(place, head, form) for place in range(len(head.names))])
    is_text[[column.place for column in columns if _describes(column, head, form)]] = True
    if is_text.all():
        raise ValueError(
            f"{path} has no column of counts. Pass {argument('dimensions')} or "
            f"{argument('delimiter')}."
        )
    values, texts = read_sparse_rows(path, head, is_text, decimal)

    places = np.flatnonzero(is_text).tolist()
    described = {
        head.names[place] or f"column {place + 1}": TextColumn(head.names[place], "\n".join(text))
        for place, text in zip(places, texts, strict=True)
        if head.names[place] or any(text)
    }
    naming = _naming_column(described, head, form)
    heading = "" if naming is None else described[naming].name
    row_names = _numbers(values.shape[0]) if naming is None else described.pop(naming).values()
    column_names = [head.names[place] for place in np.flatnonzero(~is_text)]
    if not all(column_names):
        column_names = _numbers(values.shape[1])
    if row_names[-1].lower().rstrip(":") in TOTALS or column_names[-1].lower() in TOTALS:
        raise ValueError(f"{path} ends in a row or a column of totals. Remove it.")

    score, reason = rows_are_genes(row_names, heading, column_names)
    if form.rows is not None:
        score, reason = (1 if form.rows == "genes" else -1), "you said so"
    if not score:
        raise ValueError(
            f"{path} holds counts, but its names do not tell whether its rows, such as "
            f"{row_names[0]!r}, are genes or cells. Pass {argument('rows', 'genes')} or "
            f"{argument('rows', 'cells')}."
        )

    if score > 0:
        var = _genes(row_names, described)
        for name, source in described.items():
            column = TypedColumn(source, place=1, name=name, decimal=decimal)
            if source.name and not any(source.values() == var[own].to_list() for own in var):
                var[storable_name(name)] = column.for_obs()
        values = values.T.tocsr()
        obs = pd.DataFrame(index=pd.Index(column_names, dtype=object))
    else:
        var = _genes(column_names, {})
        obs = pd.DataFrame(index=pd.Index(row_names, dtype=object))
        for name, source in described.items():
            column = TypedColumn(source, place=1, name=name, decimal=decimal)
            obs[storable_name(name)] = column.for_obs()

    # HTSeq counts the reads that it gave to no gene in rows such as __no_feature.
    is_gene = ~var.index.str.startswith("__")
    if not is_gene.all():
        values, var = values[:, is_gene], var[is_gene]
    cells = _without_unassigned(new_cells(values, obs, var, path), path)
    way = "transposed: its rows are genes" if score > 0 else "its rows are cells"
    line = f"{path}: {cells.n_obs:,} cells, {cells.n_vars:,} features; {way}, because {reason}"
    return cells, line + (f"; not counts: {', '.join(map(repr, described))}" if described else "")


def _without_unassigned(cells: AnnData, path: Path) -> AnnData:
    """Drop the rows in which CosMx gathers all that lay outside the cells of a field."""
    if not {"fov", "cell_ID"} <= set(cells.obs):
        return cells
    is_outside = (cells.obs["cell_ID"] == 0).to_numpy()
    totals = cells.X.sum(axis=1).A1
    if not is_outside.any() or np.median(totals[is_outside]) < _OUTSIDE * np.median(totals):
        return cells
    warn(f"{path}: {is_outside.sum():,} rows of cell_ID 0 hold unassigned counts, and are dropped.")
    return cells[~is_outside].copy()


def _first_columns(path: Path, head: Head, form: Form) -> tuple[list[TypedColumn], str]:
    """Read the first lines of the columns at both ends, and find the decimal mark."""
    n_columns = len(head.names)
    places = [p for p in range(n_columns) if min(p, n_columns - p) < _JUDGED_COLUMNS]
    sources = [
        TextColumn(
            head.names[place],
            "\n".join(row.fields[place] if place < len(row.fields) else "" for row in head.rows),
        )
        for place in places
    ]
    separator = head.shape.separator
    decimal, _ = decimal_mark(sources, separator, form.decimal)
    # Where semicolons part the fields, 1.234 is a count with its thousands set apart.
    if separator == ";" and not (form.decimal or needs_decimal_point(sources[1:])):
        decimal = ","
    columns = [
        TypedColumn(source, place=place, name=source.name, decimal=decimal)
        for place, source in zip(places, sources, strict=True)
    ]
    return columns, decimal


def _is_named_as_text(place: int, head: Head, form: Form) -> bool:
    spellings = {head.names[place], str(place + 1)}
    if form.dimensions and spellings.isdisjoint(form.dimensions):
        return True
    return not spellings.isdisjoint([*(form.not_dimensions or ()), form.cell_names])


def _describes(column: TypedColumn, head: Head, form: Form) -> bool:
    """Test for a column that names or describes the rows."""
    if _is_named_as_text(column.place, head, form):
        return True
    if form.dimensions:  # The user has named it as one.
        return False
    if (
        column.place == 0
        and any(head.names)
        and (not column.name or IDENTIFIER.search(column.name))
    ):
        return True
    if column.is_text or not _DESCRIPTIONS.fullmatch(column.name):
        return column.is_text
    if len(column.name) > 1:
        return True
    # The fly has genes called y and z. Positions come with an x.
    return {"x", "y"} <= {name.lower() for name in head.names}


def _naming_column(described: dict[str, TextColumn], head: Head, form: Form) -> str | None:
    """Choose the column that names the rows: the first whose values mostly differ."""
    if form.cell_names is not None:
        place = int(form.cell_names) - 1 if form.cell_names.isdecimal() else len(head.names)
        name = (
            head.names[place] or f"column {place + 1}"
            if place < len(head.names)
            else form.cell_names
        )
        return name if name in described else None

    distinct = [name for name, column in described.items() if _mostly_differ(column.values())]
    worded = [name for name in distinct if not described[name].text.replace("\n", "").isdecimal()]
    return next(iter(worded or distinct), None)


def _mostly_differ(values: list[str]) -> bool:
    return 2 * len(set(values)) > len(values)


def _numbers(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _genes(names: list[str], described: dict[str, TextColumn]) -> pd.DataFrame:
    """Find the symbols and the identifiers among the columns of text."""
    symbols = np.array(names, object)
    identifiers = types = None
    for heading, column in described.items():
        other = np.array(column.values(), object)
        if identifiers is None and GENE_ID.search(other[0]):
            identifiers = other
        elif identifiers is None and GENE_ID.search(symbols[0]) and _SYMBOL_HEADING.search(heading):
            identifiers, symbols = symbols, other

    # BD Rhapsody writes CD3D|NM_000732.4|Reference_end, and ends an antibody in |pAbO.
    is_antibody = np.array([name.endswith("|pAbO") for name in names])
    if is_antibody.any():
        types = np.where(is_antibody, "Antibody Capture", "Gene Expression").astype(object)
    is_long = np.array([name.count("|") > 1 and not GENE_ID.match(name) for name in symbols])
    symbols[is_long & ~is_antibody] = [
        name.partition("|")[0] for name in symbols[is_long & ~is_antibody]
    ]
    return gene_table(symbols, identifiers, types)
