"""Checks of arguments, and the wording of errors. Each names what the user spelt."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

# More names would bury the rest of a message.
_LISTED = 5


def check_positive(name: str, value: Any) -> float:
    """Require a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def is_whole(value: Any) -> bool:
    """Test for an integer, or a float that equals one: R has no other kind of number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or float(value).is_integer()


def check_count(name: str, value: Any, *, least: int = 1) -> int:
    """Require a whole number of at least `least`."""
    if not is_whole(value):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def first_few(names: Iterable[str]) -> str:
    """List some names for a message, and count the rest."""
    names = list(names)
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
