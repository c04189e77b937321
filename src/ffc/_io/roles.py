"""Decide whether each column names the cells, is a dimension, or says something else of them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import has_few_values, is_sample
from .._data.keys import DEFAULT_KEY
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .cells import storable_name
from .grid import Form, Grid, TextColumn
from .numbers import as_numbers
from .text import IDENTIFIER, MISSING

TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_POSITION = re.compile(
    r"centroid|cent(er|re)|coord|position|spatial|^(cell|global)?[\W_]*[xyz]([\W_]|$)",
    re.IGNORECASE,
)
_CLUSTERING = re.compile(
    r"leiden|louvain|cluster|snn_res|phenograph|flowsom|k.?means|cell.?type", re.IGNORECASE
)
# A dimension with this many times the usual spread swamps the rest. A real first PC has up to 15.
_SWAMPING = 20

# So few rows can rise, or differ in spread, by chance.
FEW_ROWS = 10
# In so few rows, even labels need not repeat.
_FEW_TO_JUDGE = 100
# Meant as a number, however it is spelt.
_AMOUNT = re.compile(r"[-+<>(]?[$€£]? ?\d[\d.,]* ?[%)$€£]?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_PADDED = re.compile(r"^0\d", re.MULTILINE)


class Roles(NamedTuple):
    """A table, read."""

    cells: list[str]
    named_by: str | None
    dimensions: list[str]
    points: Array
    obs: dict[str, Any]


def assign_roles(grid: Grid, form: Form, decimal: str) -> Roles:
    """Give each column one role. The user's word goes before any guess."""
    names = [column.name or f"column {place + 1}" for place, column in enumerate(grid.columns)]
    columns = [
        TypedColumn(grid.columns[place], place=place, name=name, decimal=decimal)
        for place, name in enumerate(_made_unique(names))
    ]
    wanted = [_find_column(grid, columns, name) for name in form.dimensions or ()]
    unwanted = [_find_column(grid, columns, name) for name in form.not_dimensions or ()]
    columns = [c for c in columns if c.source.name or c.source.text.strip() or c in wanted]

    identifiers = _identifiers(grid, columns, wanted)
    if form.cell_names is None:
        naming = _best_identifier([column for column in identifiers if column not in unwanted])
    elif form.cell_names == "none":
        naming = None
    else:
        naming = _find_column(grid, columns, form.cell_names)

    dimensions = wanted or _guess_dimensions(
        [c for c in columns if c not in (*identifiers, naming)]
    )
    dimensions = [column for column in dict.fromkeys(dimensions) if column not in unwanted]
    if not dimensions:
        raise ValueError(
            f"{grid.path} has no column of measurements. Pass {argument('dimensions')} or "
            f"{argument('delimiter')}."
        )

    if naming is None:
        cells = [str(row + 1) for row in range(len(grid.lines))]
    else:
        cells = _cell_names(grid, naming)
    for column in dimensions:
        _check_numbers(grid, column, decimal)

    others = [column for column in columns if column not in (*dimensions, naming)]
    obs_names = _made_unique([storable_name(column.name) for column in others])
    return Roles(
        cells=cells,
        named_by=None if naming is None else naming.name,
        dimensions=[column.name for column in dimensions],
        points=np.column_stack([column.numbers for column in dimensions]),
        obs={name: column.for_obs() for name, column in zip(obs_names, others, strict=True)},
    )


def describe_roles(roles: Roles) -> Iterator[str]:
    """Say what each column was taken for."""
    naming = f"named by {roles.named_by!r}" if roles.named_by else "numbered from 1"
    yield f"{len(roles.cells):,} cells, {naming}"

    shown = [repr(name) for name in roles.dimensions]
    if len(shown) > 3:
        shown = [shown[0], "...", shown[-1]]
    yield f"{len(roles.dimensions):,} dimensions, {', '.join(shown)}"

    if roles.obs:
        yield f"kept in obs: {', '.join(map(repr, roles.obs))}"


def role_cautions(roles: Roles) -> Iterator[str]:
    """Warn of dimensions that may be none."""
    points = roles.points
    n_rows = len(points)
    names = np.array(roles.dimensions, object)
    if len(names) > n_rows:
        yield (
            f"rows are taken as cells, but it has {n_rows:,} rows and {len(names):,} columns. "
            f"If it is transposed, and has a row for each gene, pass {argument('rows', 'genes')}."
        )

    is_whole = (points % 1 == 0).all(axis=0) & points.any(axis=0)
    if is_whole.any() and not is_whole.all():
        yield (
            f"{names[is_whole][:5].tolist()} hold whole numbers only. "
            f"If one is a code, name it in {argument('not_dimensions')}."
        )

    spread = points.std(axis=0)
    if n_rows > FEW_ROWS and spread.any():
        usual = np.quantile(spread[spread > 0], 0.5, method="lower")
        is_wide = spread > _SWAMPING * usual
        if is_wide.any():
            yield (
                f"{names[is_wide][:5].tolist()} vary over {_SWAMPING} times as much as most "
                "dimensions, and will swamp them. Rescale them, or name them in "
                f"{argument('not_dimensions')}."
            )


def _identifiers(
    grid: Grid, columns: list[TypedColumn], wanted: list[TypedColumn]
) -> list[TypedColumn]:
    """List the columns that could name the cells."""
    among_fractions = any(c.has_fractions and not c.is_text for c in columns if c.place > 0)
    identifiers = [
        column
        for column in columns
        if column not in wanted and column.identifies_cells(among_fractions=among_fractions)
    ]
    # R and pandas leave the corner above the names empty.
    has_empty_corner = grid.has_header and columns and not columns[0].source.name
    if has_empty_corner and columns[0] not in (*identifiers, *wanted):
        identifiers.insert(0, columns[0])
    return identifiers


def _best_identifier(identifiers: list[TypedColumn]) -> TypedColumn | None:
    """Prefer a column that is first or unique, and then text to numbers."""

    def faults(column: TypedColumn) -> tuple[bool, bool]:
        return (column.place > 0 and not column.is_unique, not column.is_text)

    return min(identifiers, key=faults, default=None)


def _guess_dimensions(columns: list[TypedColumn]) -> list[TypedColumn]:
    """Keep the measurements, less the cells' positions in an image."""
    numeric = [column for column in columns if not column.is_text]
    among_fractions = 2 * sum(column.has_fractions for column in numeric) > len(numeric)
    measured = [c for c in numeric if not _is_code(c, among_fractions=among_fractions)]
    positions = [column for column in measured if _POSITION.search(column.name)]
    if 2 * len(positions) >= len(measured):  # Then they are what the table is about.
        return measured
    usual_spread = np.median([c.numbers.std() for c in measured if c not in positions])

    def is_axis(column: TypedColumn) -> bool:
        """Allow a bare x, which may be any axis, unless it is on another scale."""
        return len(column.name) == 1 and bool(column.numbers.std() < 5 * usual_spread)

    return [column for column in measured if column not in positions or is_axis(column)]


def _is_code(column: TypedColumn, *, among_fractions: bool) -> bool:
    """Test for numbers that stand for samples, images or clusters, or that we wrote."""
    if column.name.startswith(DEFAULT_KEY):
        return True
    is_label_name = is_sample(column.name) or _CLUSTERING.search(column.name)
    if column.has_fractions:  # Samples and subclusters are also numbered as 1.1 and 1.2.
        return bool(is_label_name) and column.has_few_values
    # A name alone decides nothing: a marker may be called CD41_platelet.
    if is_label_name and (column.has_few_values or len(column.numbers) <= _FEW_TO_JUDGE):
        return True
    if IDENTIFIER.search(column.name):
        return True
    return among_fractions and column.numbers_groups


def _find_column(grid: Grid, columns: list[TypedColumn], name: str) -> TypedColumn:
    by_name = [column for column in columns if column.name == name]
    by_number = [column for column in columns if str(column.place + 1) == name]
    if not (by_name or by_number):
        names = [column.name for column in columns]
        raise ValueError(f"{grid.path} has no column {name!r}. Give a number, or one of {names}.")
    return (by_name or by_number)[0]


def _check_numbers(grid: Grid, column: TypedColumn, decimal: str) -> None:
    faulty = np.flatnonzero(np.isnan(column.numbers))
    if not len(faulty):
        return
    row = faulty[0]
    mark = "comma" if decimal == "," else "point"
    raise ValueError(
        f"{grid.path}, line {grid.lines[row]}: {column.source.values()[row]!r} in column "
        f"{column.name!r} is no finite number with a decimal {mark}. "
        f"Mend it, or name the column in {argument('not_dimensions')}."
    )


def _cell_names(grid: Grid, column: TypedColumn) -> list[str]:
    names = column.source.values()
    line_of: dict[str, int] = {}
    for line, name in zip(grid.lines, names, strict=True):
        if name and name not in line_of:
            line_of[name] = line
            continue
        fault = "the cell has no name"
        if name:
            fault = f"the cell {name!r} is on line {line_of[name]} too"
        raise ValueError(
            f"{grid.path}, line {line}: {fault}. {column.name!r} must name each cell once. "
            f"Pass another column, or none, as {argument('cell_names')}."
        )

    if names[-1].lower().rstrip(":") in TOTALS:
        raise ValueError(
            f"{grid.path}, line {grid.lines[-1]}: {names[-1]!r} looks like a row of totals, "
            "and no cell. Remove it."
        )
    return names


def _made_unique(names: list[str]) -> list[str]:
    unique: dict[str, None] = {}
    for name in names:
        while name in unique:
            name += "+"
        unique[name] = None
    return list(unique)


class TypedColumn:
    """A column of text, read as numbers as far as it can be."""

    def __init__(self, source: TextColumn, *, place: int, name: str, decimal: str) -> None:
        self.source = source
        self.place = place
        self.name = name
        self.numbers = as_numbers(source.text, decimal)
        self.is_whole = not (self.numbers % 1).any()  # NaN is not.
        self.has_fractions = bool((self.numbers % 1 > 0).any())

    @cached_property
    def n_distinct(self) -> int:
        """The number of different values, as they were typed."""
        return len(set(self.source.values()) - {""})

    @property
    def is_unique(self) -> bool:
        """Whether each row has a value of its own."""
        return self.n_distinct == len(self.numbers)

    @cached_property
    def is_text(self) -> bool:
        """Whether words outnumber numbers, or it is empty. Otherwise a word is a fault."""
        n_numbers = np.isfinite(self.numbers).sum()
        if self._n_words > n_numbers:
            return True
        return not n_numbers and all(value.lower() in MISSING for value in self.source.values())

    @cached_property
    def _n_words(self) -> int:
        is_unread = np.isnan(self.numbers)
        if not is_unread.any():
            return 0
        unread = np.array(self.source.values(), object)[is_unread]
        return sum(
            value.lower() not in MISSING and not _AMOUNT.fullmatch(value) for value in unread
        )

    def identifies_cells(self, *, among_fractions: bool) -> bool:
        """Test for a column that was meant to name the cells, even if a name repeats."""
        is_first = self.place == 0
        if not (self.is_text or self.is_whole or is_first):
            return False
        if 2 * self.n_distinct <= len(self.numbers):
            return False
        if self.is_text:
            return is_first or self.is_unique or bool(IDENTIFIER.search(self.name))

        # Such as 007, 8 and x1, unless the numbers are measurements.
        if np.isnan(self.numbers).any():
            if self.has_fractions:
                return False
            return among_fractions or (self.is_unique and self._n_words > 0)

        if not self.is_whole:
            return False
        return (is_first and among_fractions) or self._looks_like_serial_numbers()

    def _looks_like_serial_numbers(self) -> bool:
        steps = np.diff(self.numbers)
        is_named = IDENTIFIER.search(self.source.name)
        counts_up = (steps == 1).all() or (len(steps) >= FEW_ROWS and (steps > 0).all())
        is_padded = _PADDED.search(self.source.text)
        # Among so many measurements in this range, some would be equal.
        is_crowded = self.is_unique and len(steps) ** 2 > 2 * FEW_ROWS * np.ptp(self.numbers)
        return bool(is_named or counts_up or is_padded or is_crowded)

    @property
    def has_few_values(self) -> bool:
        """Whether its values repeat as labels do."""
        return has_few_values(self.n_distinct, len(self.numbers))

    @property
    def numbers_groups(self) -> bool:
        """Whether it counts a few groups from 0 or 1, with none left out."""
        codes = np.unique(self.numbers[~np.isnan(self.numbers)])
        are_few = self.has_few_values and len(codes) >= 2
        return bool(are_few and codes[0] in (0, 1) and (np.diff(codes) == 1).all())

    def for_obs(self) -> Any:
        """Return the values as integers or floats if that loses nothing, and otherwise as typed."""
        values = self.source.values()
        typed = [value for value in values if value.lower() not in MISSING]
        if len(typed) == len(values) and all(_INTEGER.fullmatch(value) for value in typed):
            with suppress(OverflowError):
                return np.array([int(value) for value in values], np.int64)

        if self.is_text or not self._reads_as_numbers(typed):
            return pd.Categorical([None if value in ("", "NA") else value for value in values])
        return self.numbers.astype(np.int64) if self.is_whole else self.numbers

    def _reads_as_numbers(self, typed: list[str]) -> bool:
        """Test that floats would keep the meaning of the values that are not missing."""
        numbers = self.numbers[~np.isnan(self.numbers)]
        if len(numbers) != len(typed):
            return False
        number_of = dict(zip(typed, numbers.tolist(), strict=True))
        if len(set(number_of.values())) < len(number_of):  # Such as 1.1 and 1.10
            return False
        if _PADDED.search(self.source.text) or (np.abs(numbers) >= 2**53).any():
            return False

        # A measurement may be rounded and grouped in any way. A label, such as 2.10, is its text.
        is_measured = not (self.has_few_values or is_sample(self.name))
        return is_measured or all(
            text.replace(",", ".") in (repr(number), f"{number:.15g}")
            for text, number in number_of.items()
        )
