"""What `pp`, `tl` and the estimator share: running the work, warning, and recording the seed."""

import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, TypeVar

from .._runtime.arguments import Seed
from .._runtime.messages import chosen_n_jobs, setting
from .._runtime.threads import Work, new_work

_T = TypeVar("_T")


def run_with_progress(work: Work, compute: Callable[[], _T]) -> _T:
    """Compute, with a progress bar unless scanpy is set to show errors alone."""
    return work.run(compute, show_progress=setting("verbosity", 1) >= 1)


def warn(cautions: Iterable[str]) -> None:
    """Warn at the user's call. Do so before writing: a warning can be set to raise."""
    for caution in cautions:
        warnings.warn(caution, UserWarning, stacklevel=3)


def storable_seed(rng: Seed) -> int | None:
    """Return the seed if it is one that a file can hold."""
    if isinstance(rng, Integral) and rng < 2**63:
        return int(rng)
    return None


def work_for(n_jobs: int | None, client: Any = None) -> Work:
    """Let `n_jobs=None` follow scanpy's setting, if the user has changed that."""
    return new_work(chosen_n_jobs() if n_jobs is None else n_jobs, client)
