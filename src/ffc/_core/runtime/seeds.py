"""From the ways to spell a seed to one integer."""

from typing import Any, TypeAlias

import numpy as np

from .checks import is_whole

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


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
