"""Decide, from all of its values, whether a column names the cells, is a dimension, or says something else of them."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._containers.inputs.columns import is_sample
from ..._core.runtime.compiling import Array
from .grid import IDENTIFIER, MISSING, Form, Grid
from .numbers import as_numbers

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_POSITION = re.compile(
    r"centroid|cent(er|re)|coord|position|spatial|^(cell|global)?[\W_]*[xyz]([\W_]|$)", re.IGNORECASE
)
_AMOUNT = re.compile(r"[-+<>(]?[$€£]? ?\d[\d.,]* ?[%)$€£]?")  # Meant as a number, however it is spelt.
_FEW = 10  # Rows. So few can rise, or differ in spread, by chance.
_SWAMPING = 20  # Times the usual spread of a dimension. The first PC of real cells has up to about 15.


class Roles(NamedTuple):
    """A table, read."""

    cells: list[str]
    named_by: str | None
    dimensions: list[str]
    points: Array
    obs: dict[str, Any]


class _Column:
    """What one column's values show."""

    def __init__(self, grid: Grid, place: int, name: str, decimal: str) -> None:
        self.source, self.place, self.name = grid.columns[place], place, name
        self.numbers = as_numbers(self.source.text, decimal)
        self.is_whole = not (self.numbers % 1).any()

    @cached_property
    def n_distinct(self) -> int:
        return len(set(self.source.values()) - {""})

    @cached_property
    def _n_words(self) -> int:
        unread = np.isnan(self.numbers)
        others = np.array(self.source.values(), object)[unread] if unread.any() else ()
        return sum(value.lower() not in MISSING and not _AMOUNT.fullmatch(value) for value in others)

    @cached_property
    def is_text(self) -> bool:
        """Whether words outnumber numbers, or there is no value. If not, a word is a fault in a dimension."""
        n_numbers = np.isfinite(self.numbers).sum()
        return self._n_words > n_numbers or not (n_numbers or {own.lower() for own in self.source.values()} - MISSING)

    def identifies(self, *, among_fractions: bool) -> bool:
        """Test for a column that was meant to name the cells, even if a name repeats."""
        if not (self.is_text or self.is_whole or self.place == 0) or 2 * self.n_distinct <= len(self.numbers):
            return False
        if self.is_text:
            return self.place == 0 or self.n_distinct == len(self.numbers) or bool(IDENTIFIER.search(self.name))
        is_unique, is_named = self.n_distinct == len(self.numbers), bool(IDENTIFIER.search(self.source.name))
        if np.isnan(self.numbers).any():  # Such as 007, 8 and x1, unless the numbers are measurements.
            return not (self.numbers % 1 > 0).any() and (among_fractions or (is_unique and self._n_words > 0))
        steps = np.diff(self.numbers)
        counts = (steps == 1).all() or (len(steps) >= _FEW and (steps > 0).all())
        padded = re.search(r"^0\d", self.source.text, re.MULTILINE)
        # Among so many measurements in this range, some would be equal.
        crowded = is_unique and len(steps) ** 2 > 2 * _FEW * np.ptp(self.numbers)
        return self.is_whole and bool(is_named or counts or padded or crowded or (self.place == 0 and among_fractions))

    def for_obs(self) -> Any:
        if not self.is_text and np.isnan(self.numbers).sum() == sum(v.lower() in MISSING for v in self.source.values()):
            return self.numbers.astype(np.int64) if self.is_whole and abs(self.numbers).max() < 2**53 else self.numbers
        return pd.Categorical([None if value in ("", "NA") else value for value in self.source.values()])


def assign_roles(grid: Grid, form: Form, decimal: str) -> Roles:
    """Give each column one role. The user's word goes before any guess."""
    names = _unique([own.name or f"column {place + 1}" for place, own in enumerate(grid.columns)])
    columns = [_Column(grid, place, name, decimal) for place, name in enumerate(names)]
    wanted, unwanted = (
        [_find(grid, columns, name) for name in given or ()] for given in (form.dimensions, form.not_dimensions)
    )
    columns = [own for own in columns if own.source.name or own.source.text.strip() or own in wanted]
    fractions = any((own.numbers % 1 > 0).any() and not own.is_text for own in columns if own.place)
    identifiers = [own for own in columns if own not in wanted and own.identifies(among_fractions=fractions)]
    if grid.has_header and columns and not columns[0].source.name and columns[0] not in (*identifiers, *wanted):
        identifiers.insert(0, columns[0])  # R and pandas leave the corner above the names empty.
    if form.cell_names is None:
        ranked = sorted(
            identifiers, key=lambda own: (own.n_distinct < len(grid.lines) and own.place > 0, not own.is_text)
        )
        namer = next((own for own in ranked if own not in unwanted), None)
    else:
        namer = None if form.cell_names == "none" else _find(grid, columns, form.cell_names)

    guessed = [own for own in columns if not (own.is_text or own in identifiers or own is namer or _is_code(own))]
    if 2 * len(positions := [own for own in guessed if _POSITION.search(own.name)]) < len(guessed):
        usual = np.median([own.numbers.std() for own in guessed if own not in positions])
        # A bare x may be any axis, unless it is on another scale.
        guessed = [
            own for own in guessed if own not in positions or (len(own.name) == 1 and own.numbers.std() < 5 * usual)
        ]
    if not (dimensions := [own for own in dict.fromkeys(wanted or guessed) if own not in unwanted]):
        raise ValueError(f"{grid.path} has no column of measurements. Pass --dimensions or --delimiter.")
    cells = [str(row + 1) for row in range(len(grid.lines))] if namer is None else _cell_names(grid, namer)
    for own in dimensions:
        for row in np.flatnonzero(np.isnan(own.numbers))[:1]:
            raise ValueError(
                f"{grid.path}, line {grid.lines[row]}: {own.source.values()[row]!r} in column {own.name!r} is no "
                f"finite number with a decimal {'comma' if decimal == ',' else 'point'}. Mend it, or name the "
                "column in --not-dimensions."
            )
    kept = [own for own in columns if own not in dimensions and own is not namer]
    obs = dict(
        zip(_unique([re.sub("/|^_index$", "_", own.name) for own in kept]), map(_Column.for_obs, kept), strict=True)
    )
    points = np.column_stack([own.numbers for own in dimensions])
    return Roles(cells, None if namer is None else namer.name, [own.name for own in dimensions], points, obs)


def describe(roles: Roles) -> Iterator[str]:
    """Say what each column was taken for."""
    names = list(map(repr, roles.dimensions))
    yield f"{len(roles.cells):,} cells, " + (f"named by {roles.named_by!r}" if roles.named_by else "numbered from 1")
    yield f"{len(names):,} dimensions, {', '.join(names if len(names) < 4 else [names[0], '...', names[-1]])}"
    if roles.obs:
        yield f"kept in obs: {', '.join(map(repr, roles.obs))}"


def cautions(roles: Roles) -> Iterator[str]:
    """Warn of dimensions that may be none."""
    points, names = roles.points, np.array(roles.dimensions, object)
    if points.shape[1] > len(points):
        yield f"there are {len(points):,} rows and {len(names):,} columns. Rows are taken as cells: is it transposed?"
    if 0 < (whole := (points % 1 == 0).all(axis=0) & points.any(axis=0)).sum() < len(whole):
        yield f"{names[whole][:5].tolist()} hold whole numbers only. If one is a code, name it in --not-dimensions."
    spread = points.std(axis=0) * (len(points) > _FEW)
    if spread.any() and (wide := spread > _SWAMPING * np.quantile(spread[spread > 0], 0.5, method="lower")).any():
        yield (
            f"{names[wide][:5].tolist()} vary over {_SWAMPING} times as much as most dimensions, and will swamp them. "
            "Rescale them, or name them in --not-dimensions."
        )


def _is_code(column: _Column) -> bool:
    """Test for numbers that stand for samples, images or clusters."""
    return column.is_whole and bool(is_sample(column.name) or IDENTIFIER.search(column.name))


def _find(grid: Grid, columns: list[_Column], name: str) -> _Column:
    found = [own for own in columns if own.name == name] or [own for own in columns if str(own.place + 1) == name]
    if not found:
        raise ValueError(
            f"{grid.path} has no column {name!r}. Give a number, or one of {[own.name for own in columns]}."
        )
    return found[0]


def _cell_names(grid: Grid, column: _Column) -> list[str]:
    seen: dict[str, int] = {}
    for number, name in zip(grid.lines, column.source.values(), strict=True):
        if not name or seen.setdefault(name, number) != number:
            fault = f"the cell {name!r} is on line {seen[name]} too" if name else "the cell has no name"
            raise ValueError(
                f"{grid.path}, line {number}: {fault}. {column.name!r} must name each cell once. Pass another "
                "column, or none, as --cell-names."
            )
    if name.lower().rstrip(":") in _TOTALS:
        raise ValueError(f"{grid.path}, line {number}: {name!r} looks like a row of totals, and no cell. Remove it.")
    return list(seen)


def _unique(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "+"
        taken[name] = None
    return list(taken)
