"""Checks of numbers and of seeds. Each error names the argument as the user spelt it."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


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


def choose_rng(rng: Seed, random_state: Seed) -> Seed:
    """Check and return whichever of the two spellings was given. `rng` defaults to 0."""
    if random_state is None:
        return check_seed("rng", rng)
    if not (is_whole(rng) and rng == 0):
        raise ValueError("Pass rng or random_state, not both.")
    return check_seed("random_state", random_state)


def check_seed(name: str, rng: Any) -> Seed:
    """Require something that numpy can seed a generator with."""
    if isinstance(rng, np.random.RandomState):
        return rng
    if is_whole(rng):
        rng = int(rng)
    try:
        np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"{name} must be an integer >= 0, a numpy Generator or None, not {rng!r}."
        raise type(error)(message) from None
    return rng


def draw_seed(rng: Seed, name: str = "rng") -> int:
    """Draw the one integer from which all of a call's randomness follows."""
    rng = check_seed(name, rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31 - 1))
    return int(np.random.default_rng(rng).integers(2**63 - 1))


def storable_seed(rng: Seed) -> int | None:
    """Return the seed if it is one that a file can hold."""
    if isinstance(rng, Integral) and rng < 2**63:
        return int(rng)
    return None
