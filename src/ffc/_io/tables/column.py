"""What one column's values show."""

import re
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._containers.inputs.columns import has_few_values, is_sample
from .fields import IDENTIFIER, MISSING
from .grid import TextColumn
from .numbers import as_numbers

# So few rows can rise, or differ in spread, by chance.
FEW_ROWS = 10
# Meant as a number, however it is spelt.
_AMOUNT = re.compile(r"[-+<>(]?[$€£]? ?\d[\d.,]* ?[%)$€£]?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_PADDED = re.compile(r"^0\d", re.MULTILINE)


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
