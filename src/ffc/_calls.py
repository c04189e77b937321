"""What `pp`, `tl` and the estimator share: running the work, warning, and recording the seed."""

import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, TypeVar

from scanpy import settings

from ._core.runtime.seeds import Seed
from ._core.runtime.work import Work, new_work

_T = TypeVar("_T")


def run_with_progress(work: Work, compute: Callable[[], _T]) -> _T:
    """Compute, with a progress bar unless scanpy is set to show errors alone."""
    return work.run(compute, show_progress=settings.verbosity >= 1)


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
    # Recent scanpy keeps its settings in a pydantic model, with a default of its own.
    fields = getattr(type(settings), "model_fields", {})
    scanpy_default = fields["n_jobs"].default if "n_jobs" in fields else 1
    if n_jobs is None and settings.n_jobs != scanpy_default:
        n_jobs = settings.n_jobs
    return new_work(n_jobs, client)
