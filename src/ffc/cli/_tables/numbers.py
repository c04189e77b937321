"""Numbers as people spell them, with one decimal mark for a whole table."""

import re

import numpy as np

from ..._core.runtime.compiling import Array
from .grid import Grid

_SIGN, _SPACES = r"[+\-\u2212]?", "'\u2019 \xa0\u202f"
_OTHER = {".": ",", ",": "."}
_HUNDREDS = re.compile(rf"^{_SIGN}[1-9]\d\d$", re.MULTILINE)


def _thousands(marks: str, groups: str = "+") -> str:
    return rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}}){groups}"


def _whole_value(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^{_SIGN}(?:{pattern})$", re.MULTILINE)


# For each decimal mark: numbers with thousands set apart, and numbers that the other mark could not spell.
_GROUPED = {mark: _whole_value(rf"{_thousands(other + _SPACES)}(?:[{mark}]\d*)?") for mark, other in _OTHER.items()}
_DECISIVE = {
    mark: _whole_value(
        rf"(?!{_thousands(mark)}$)(?:\d*|{_thousands(other + _SPACES)})[{mark}]\d+(?:[eE][+-]?\d+)?"
        rf"|{_thousands(other, '{2,}')}"
    )
    for mark, other in _OTHER.items()
}


def decimal_mark(grid: Grid, given: str | None) -> tuple[str, list[str]]:
    """Choose the mark that most values need. If 1,013 could be either, also say how it is read."""
    if given is not None:
        return {"point": ".", "comma": ","}[given], []
    named = [column for column in grid.columns if column.name] or grid.columns
    texts = [column.text for column in named if "." in column.text or "," in column.text]
    # A sample of each column settles most tables. Only one without a decisive value is searched to its end.
    for part in ([text[:5000].rpartition("\n")[0] for text in texts], texts):
        counts = {mark: sum(len(_DECISIVE[mark].findall(text)) for text in part) for mark in _OTHER}
        if any(counts.values()):
            return max(counts, key=counts.__getitem__), []
    unsure = [
        (mark, match[0]) for text in texts for mark in ",." if (match := _whole_value(_thousands(mark)).search(text))
    ]
    if not unsure:
        return ".", []
    mark, example = unsure[0]
    # Thousands lie beside hundreds. Where points set them apart, commas are decimal, and part no fields.
    hundreds = any(_HUNDREDS.search(column.text) for column in grid.columns if column.text in texts)
    is_grouping = mark == "," if grid.separator == "," else hundreds
    if mark == "." and not is_grouping and grid.separator != ";":
        return ".", []
    decimal, meant = (_OTHER[mark], example.replace(mark, "")) if is_grouping else (mark, example.replace(mark, "."))
    return decimal, [f"{example!r} is read as {meant} (else pass --decimal {'comma' if decimal == '.' else 'point'})"]


def as_numbers(text: str, decimal: str) -> Array:
    """Read the values of a column, with NaN for any that is no finite number."""
    groupers = _OTHER[decimal] + _SPACES
    if any(mark in text for mark in groupers):
        text = _GROUPED[decimal].sub(lambda match: match[0].translate(dict.fromkeys(map(ord, groupers))), text)
    for old, new in ((_OTHER[decimal], "?"), ("_", "?"), (decimal, "."), ("\u2212", "-")):
        text = text.replace(old, new)
    values = text.split("\n")
    try:
        numbers = np.array(values, float)
    except ValueError:
        numbers = np.array(list(map(_number, values)))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
