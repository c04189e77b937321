"""What the tools share: running the work, warning, and recording the seed."""

import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import TypeVar

from scanpy import settings

from .._core.options import Seed
from .._core.work import Work

_T = TypeVar("_T")


def run(work: Work, compute: Callable[[], _T]) -> _T:
    """Compute, with a progress bar unless scanpy is set to show errors alone."""
    return work.run(compute, show_progress=settings.verbosity >= 1)


def warn(cautions: Iterable[str]) -> None:
    """Warn at the user's call. Do so before writing: a warning can be set to raise."""
    for caution in cautions:
        warnings.warn(caution, UserWarning, stacklevel=3)


def recorded(rng: Seed) -> int | None:
    """Return the seed if it is one that a file can hold."""
    return int(rng) if isinstance(rng, Integral) and rng < 2**63 else None
