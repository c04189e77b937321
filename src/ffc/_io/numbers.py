"""Numbers as any country spells them, with a point or a comma, and thousands set apart."""

from __future__ import annotations

import io
import re

import numpy as np
import pandas as pd

from .._runtime.kernel import Array
from .._runtime.messages import argument
from .grid import TextColumn

_SIGN = r"[+\-\u2212]?"
# Besides a point or a comma, apostrophes and spaces set thousands apart.
_SPACES = "'\u2019 \xa0\u202f"
_OTHER_MARK = {".": ",", ",": "."}
# So many characters of each column settle most tables.
_SAMPLE = 5000


def _thousands(marks: str, n_groups: str = "+") -> str:
    """Make the pattern of a whole number whose thousands one of `marks` sets apart."""
    return rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}}){n_groups}"


def _whole_value(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^{_SIGN}(?:{pattern})$", re.MULTILINE)


def _grouped(decimal: str) -> re.Pattern[str]:
    """Match numbers with their thousands set apart, such as 1,234.5."""
    return _whole_value(rf"{_thousands(_OTHER_MARK[decimal] + _SPACES)}(?:[{decimal}]\d*)?")


def _decisive(decimal: str) -> re.Pattern[str]:
    """Match the numbers that no table with the other decimal mark could hold."""
    other = _OTHER_MARK[decimal]
    not_thousands = rf"(?!{_thousands(decimal)}$)"
    fraction = rf"(?:\d*|{_thousands(other + _SPACES)})[{decimal}]\d+(?:[eE][+-]?\d+)?"
    millions = _thousands(other, "{2,}")
    return _whole_value(f"{not_thousands}{fraction}|{millions}")


_GROUPED = {mark: _grouped(mark) for mark in ".,"}
_DECISIVE = {mark: _decisive(mark) for mark in ".,"}
_HUNDREDS = _whole_value(r"[1-9]\d\d")


def decimal_mark(
    columns: list[TextColumn], separator: str, given: str | None
) -> tuple[str, list[str]]:
    """Choose the mark that most values need. If 1,013 could be either, also say how it is read."""
    if given is not None:
        return {"point": ".", "comma": ","}[given], []
    columns = [column for column in columns if column.name] or columns
    texts = [column.text for column in columns if "." in column.text or "," in column.text]

    # Only a table whose first lines hold no decisive value is searched to its end.
    first_lines = [text[:_SAMPLE].rpartition("\n")[0] for text in texts]
    for searched in (first_lines, texts):
        n_points = sum(len(_DECISIVE["."].findall(text)) for text in searched)
        n_commas = sum(len(_DECISIVE[","].findall(text)) for text in searched)
        if n_points or n_commas:
            return ("." if n_points >= n_commas else ","), []
    return _settle_ambiguous(texts, separator)


def needs_decimal_point(columns: list[TextColumn]) -> bool:
    """Test for a value that no table with decimal commas could hold."""
    return any(_DECISIVE["."].search(column.text) for column in columns)


def _settle_ambiguous(texts: list[str], separator: str) -> tuple[str, list[str]]:
    """Decide for a table in which every mark is followed by just three digits."""
    ambiguous = _first_ambiguous(texts)
    if ambiguous is None:
        return ".", []
    mark, example = ambiguous

    # Where commas part the fields, the decimal mark is a point. Elsewhere, thousands lie beside
    # hundreds.
    if separator == ",":
        sets_thousands_apart = mark == ","
    else:
        sets_thousands_apart = any(_HUNDREDS.search(text) for text in texts)

    if sets_thousands_apart:
        decimal = _OTHER_MARK[mark]
        meaning = example.replace(mark, "")
    elif mark == "." and separator != ";":  # The usual case, which needs no word.
        return ".", []
    else:
        decimal = mark
        meaning = example.replace(mark, ".")
    alternative = "comma" if decimal == "." else "point"
    return decimal, [
        f"{example!r} is read as {meaning} (else pass {argument('decimal', alternative)})"
    ]


def _first_ambiguous(texts: list[str]) -> tuple[str, str] | None:
    """Find a value such as 1,013, and return its mark with it."""
    for text in texts:
        for mark in ",.":
            if match := _whole_value(_thousands(mark)).search(text):
                return mark, match[0]
    return None


def as_numbers(text: str, decimal: str) -> Array:
    """Read the values of a column, with NaN for any that is no finite number."""
    other = _OTHER_MARK[decimal]
    group_marks = other + _SPACES
    if any(mark in text for mark in group_marks):
        removal = str.maketrans("", "", group_marks)
        text = _GROUPED[decimal].sub(lambda match: match[0].translate(removal), text)

    # Spoil what Python would wrongly accept: the other mark, and underscores between digits.
    text = text.replace(other, "?").replace("_", "?")
    text = text.replace(decimal, ".").replace("\u2212", "-")
    try:
        numbers = _parsed(text)
    except ValueError:
        numbers = np.array([_number_or_nan(value) for value in text.split("\n")])
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _parsed(text: str) -> Array:
    """Parse one number for each line. Starting pandas takes longer than a short list does."""
    if len(text) < _SAMPLE or "." in text or '"' in text:  # Its fractions may miss by a bit.
        return np.array(text.split("\n"), float)
    options = {"header": None, "na_filter": False, "skip_blank_lines": False, "sep": "\x1f"}
    numbers = pd.read_csv(io.StringIO(text + "\n"), **options)[0]
    if numbers.dtype.kind not in "iu":
        return np.array(text.split("\n"), float)
    return numbers.to_numpy(float)


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
