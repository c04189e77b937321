"""Read a table of counts or of dimensions, as R, pandas, instruments and spreadsheets save one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.keys import DIMENSIONS_KEY
from .._data.names import GENE_ID, Features, find_gene_sets
from .._runtime.kernel import Array
from .._runtime.messages import argument, warn
from .cells import EXACT_IN_FLOAT32, gene_table, new_cells, storable_name
from .grid import (
    Form,
    Head,
    TextColumn,
    as_numbers,
    decimal_mark,
    needs_decimal_point,
    read_grid,
    read_head,
)
from .roles import TOTALS, TypedColumn, assign_roles, describe_roles, role_cautions
from .text import IDENTIFIER, Line, Text, split_line

__all__ = ["Form", "holds_expression", "read_table"]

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
_SYMBOL_HEADING = re.compile(r"symbol|name", re.IGNORECASE)

_BARCODE = re.compile(r"[ACGT]{10,}")
_NUMBERED_CELL = re.compile(r"(?i)cell[\W_]?\d|^(SRR|ERR|GSM)\d|(^|[\W_])[A-P][012]?\d$|^[XV]?\d+$")
_NUMBERED_GENE = re.compile(r"(?i)^(gene|LOC|CD)[\W_]?\d")
_SYMBOL = re.compile(r"[A-Za-z][\w.-]{1,14}(\|.*)?")
_GENE_HEADING = re.compile(r"(?i)(gene|feature|protein|symbol)s?([\W_]?(id|name|symbol)s?)?")
_CELL_HEADING = re.compile(r"(?i)(cell|barcode|well|spot)s?([\W_]?(id|name|index|barcode)s?)?")
# No cells are named like this many ribosomal, mitochondrial or other well-known genes by chance.
_KNOWN_GENES = 5
# A table with more rows than this has no row for each gene.
_MOST_GENES = 200_000
# Without their digits, this share of symbols still differ. Cells are named after a few samples.
_DISTINCT_STEMS = 0.3
_SAMPLE = 500
# A sign that settles the matter, and one that only hints.
_SURE, _HINT = 3, 1


def read_table(path: Path, form: Form, values: str | None = None) -> tuple[AnnData, str]:
    """Return the cells, and a line that says how they were read. An error names the faulty line.

    `values` is the user's word on what the numbers are. With `"other"`, they are dimensions.
    """
    may_be_genes = values != "other"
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
    cells = new_cells(values, obs, var, path)
    way = "transposed: its rows are genes" if score > 0 else "its rows are cells"
    line = f"{path}: {cells.n_obs:,} cells, {cells.n_vars:,} features; {way}, because {reason}"
    return cells, line + (f"; not counts: {', '.join(map(repr, described))}" if described else "")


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
    return column.is_text or bool(_DESCRIPTIONS.fullmatch(column.name))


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


def rows_are_genes(rows: Sequence[str], heading: str, columns: Sequence[str]) -> tuple[int, str]:
    """Weigh the names. Return a score that is over 0 for genes and under 0 for cells, and why."""
    of_rows, like_rows = _likeness_to_genes(rows)
    of_columns, like_columns = _likeness_to_genes(columns)
    # A corner that says "cell" often stands for the header, and one that says "gene" hardly ever.
    of_heading = 2 * bool(_GENE_HEADING.fullmatch(heading)) - bool(_CELL_HEADING.fullmatch(heading))
    signs = [
        (of_rows, f"its rows are named like {like_rows}"),
        (-of_columns, f"its columns are named like {like_columns}"),
        (of_heading * _HINT, f"its first column is {heading!r}"),
    ]
    score = sum(weight for weight, _ in signs)
    return score, max(signs, key=lambda sign: sign[0] * score)[1]


def surely_transposed(rows: Sequence[str], heading: str, columns: Sequence[str]) -> bool:
    """Test for a row for each gene, on evidence that no table of dimensions gives."""
    is_headed = bool(_GENE_HEADING.fullmatch(heading))
    return is_headed or _likeness_to_genes(rows)[0] == _SURE or _mostly(_BARCODE, columns)


def _likeness_to_genes(names: Sequence[str]) -> tuple[int, str]:
    sample = names[:: len(names) // _SAMPLE + 1]
    if _mostly(_BARCODE, sample):
        return -_SURE, "the barcodes of cells"
    if _mostly(GENE_ID, sample) or _has_known_genes(names):
        return _SURE, "genes"
    if _mostly(_NUMBERED_CELL, sample):
        return -_HINT, "cells"

    stems = {re.sub(r"[\d\W_]", "", name) for name in sample}
    are_symbols = 2 * sum(bool(_SYMBOL.fullmatch(name)) for name in sample) > len(sample)
    are_diverse = len(stems) > max(_DISTINCT_STEMS * len(sample), _KNOWN_GENES)
    is_like_genes = _mostly(_NUMBERED_GENE, sample) or (are_symbols and are_diverse)
    return _HINT * is_like_genes, "genes"


def _mostly(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.search(name)) for name in names) > len(names)


def _has_known_genes(names: Sequence[str]) -> bool:
    if not _KNOWN_GENES < len(names) <= _MOST_GENES:
        return False
    features = Features(pd.DataFrame(index=[name.partition("|")[0] for name in names]), False)
    sets = find_gene_sets(features, ignore=[]).by_name
    return bool(np.any(list(sets.values()), axis=0).sum() >= _KNOWN_GENES)


def read_sparse_rows(
    path: Path, head: Head, is_text: Array, decimal: str
) -> tuple[sp.csr_matrix, list[list[str]]]:
    """Return the values, and the fields of each column that `is_text`."""
    separator = head.shape.separator
    column_of_field = (np.cumsum(~is_text) - 1).astype(np.int32)
    texts: list[list[str]] = [[] for _ in range(is_text.sum())]
    all_columns, all_values = [], []

    for number, line in _uncommented(head.lines, separator):
        characters, ends = _cut(line, separator, len(is_text), path, number)
        starts = np.append(0, ends[:-1] + 1)
        for text, place in zip(texts, np.flatnonzero(is_text), strict=True):
            field = characters[starts[place] : ends[place]].tobytes().decode()
            text.append("".join(split_line(field, "\x1f")) if '"' in field else field.strip())

        # Most fields are 0 or 0.0. Only the others are worth parsing.
        is_other = (
            (characters != ord("0")) & (characters != ord(decimal)) & (characters != ord("\n"))
        )
        is_parsed = (np.logical_or.reduceat(is_other, starts) | (starts == ends)) & ~is_text
        parsed = characters[np.repeat(is_parsed, ends - starts + 1)].tobytes().decode()
        values = as_numbers(parsed[:-1].replace('"', ""), decimal) if parsed else np.empty(0)

        fields = np.flatnonzero(is_parsed)
        if np.isnan(values).any():
            place = fields[np.isnan(values).argmax()]
            field = characters[starts[place] : ends[place]].tobytes().decode()
            column = head.names[place] or int(place) + 1
            raise ValueError(
                f"{path}, line {number}: {field[:30]!r} in column {column!r} is no number. "
                f"Mend it, pass {argument('decimal')}, or name the column in "
                f"{argument('not_dimensions')}."
            )
        is_exact = not (np.abs(values) > EXACT_IN_FLOAT32).any()
        all_columns.append(column_of_field[fields[values != 0]])
        all_values.append(values[values != 0].astype(np.float32 if is_exact else np.float64))

    indptr = np.cumsum([0, *map(len, all_columns)])
    buffers = (np.concatenate(all_values), np.concatenate(all_columns), indptr)
    return sp.csr_matrix(buffers, (len(indptr) - 1, np.sum(~is_text))), texts


def _uncommented(lines: Iterator[Line], separator: str) -> Iterator[Line]:
    for line in lines:
        if not line.text.lstrip('"').startswith(("# ", "##")):
            is_padded = separator == " " and ("  " in line.text or line.text != line.text.strip())
            yield line._replace(text=" ".join(line.text.split())) if is_padded else line


def _cut(line: str, separator: str, n_fields: int, path: Path, number: int) -> tuple[Array, Array]:
    """Return a line's bytes, with a line break after each field, and the places of those."""
    characters = np.frombuffer(bytearray(line + separator, "utf-8"), np.uint8)
    ends = np.flatnonzero(characters == ord(separator))
    if '"' in line:
        quotes = np.flatnonzero(characters == ord('"'))
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]

    # A spreadsheet may add empty fields.
    rest = characters[ends[n_fields - 1] :].tobytes() if len(ends) >= n_fields else b"short"
    if rest.strip(f'{separator} "'.encode()):
        raise ValueError(
            f"{path}, line {number}: {len(ends):,} fields, where other rows have {n_fields:,}."
        )
    ends = ends[:n_fields]
    characters[ends] = ord("\n")
    return characters[: ends[-1] + 1], ends
