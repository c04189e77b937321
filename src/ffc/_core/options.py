"""Checks of the arguments that the tools and the estimator share."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np

from .trials import MAX_TRIALS
from .work import Work, usable_cores

Flavor: TypeAlias = Literal["warming", "paper"]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


@dataclass(frozen=True)
class Options:
    """How to cluster. Making one checks it."""

    flavor: Flavor = "warming"
    fire_temp: float | None = None
    resolution: float | None = None
    n_clusters: int | None = None
    n_trials: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.flavor not in ("warming", "paper"):
            raise ValueError(f"flavor must be 'warming' or 'paper', not {self.flavor!r}.")
        given = [name for name in ("fire_temp", "resolution", "n_clusters") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each set the temperature. Pass one of them at most.")
        for name in given:
            (check_count if name == "n_clusters" else check_positive)(name, getattr(self, name))
        if self.n_trials is not None and check_count("n_trials", self.n_trials, least=0) > MAX_TRIALS:
            raise ValueError(f"n_trials is {self.n_trials:,}, past the limit of {MAX_TRIALS:,}.")


def check_positive(name: str, value: Any) -> float:
    """Require a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def check_count(name: str, value: Any, *, least: int = 1) -> int:
    """Require a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def choose_rng(rng: Seed, random_state: Seed) -> Seed:
    """Take whichever of the two spellings was given. `rng` defaults to 0."""
    if random_state is None:
        return rng
    if not (isinstance(rng, int) and rng == 0):
        raise ValueError("Pass rng or random_state, not both.")
    return random_state


def draw_seed(rng: Seed) -> int:
    """Draw the one integer from which all of a call's randomness follows."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31 - 1))
    try:
        return int(np.random.default_rng(rng).integers(2**63 - 1))
    except (TypeError, ValueError) as error:
        message = f"rng must be an integer >= 0, a numpy Generator or None, not {rng!r}."
        raise type(error)(message) from None


def new_work(n_jobs: int | None, client: Any = None) -> Work:
    """Resolve `n_jobs`: `None` and -1 mean the usable cores, -2 all but one, and so on."""
    if client is not None and not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client is not None and client.status != "running":
        raise ValueError(f"The Dask client is {client.status}. Pass a running one.")
    count = check_count("n_jobs", -1 if n_jobs is None else n_jobs, least=-(2**31))
    if count == 0:
        raise ValueError("n_jobs must not be 0. Pass a number of threads, or None for all usable cores.")
    return Work(min(count, 256) if count > 0 else max(usable_cores() + 1 + count, 1), client)
