"""What one column's values show."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .fields import IDENTIFIER, MISSING
from .grid import TextColumn
from .numbers import as_numbers

# So few rows can rise, or differ in spread, by chance.
FEW_ROWS = 10
# Meant as a number, however it is spelt.
_AMOUNT = re.compile(r"[-+<>(]?[$€£]? ?\d[\d.,]* ?[%)$€£]?")


class Column:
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
        is_padded = re.search(r"^0\d", self.source.text, re.MULTILINE)
        # Among so many measurements in this range, some would be equal.
        is_crowded = self.is_unique and len(steps) ** 2 > 2 * FEW_ROWS * np.ptp(self.numbers)
        return bool(is_named or counts_up or is_padded or is_crowded)

    def for_obs(self) -> Any:
        """Return the values as integers, floats or categories."""
        values = self.source.values()
        n_missing = sum(value.lower() in MISSING for value in values)
        if self.is_text or np.isnan(self.numbers).sum() != n_missing:
            return pd.Categorical([None if value in ("", "NA") else value for value in values])
        if self.is_whole and abs(self.numbers).max() < 2**53:
            return self.numbers.astype(np.int64)
        return self.numbers
