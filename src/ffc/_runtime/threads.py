"""Threads and Ctrl-C for long computations."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from functools import cached_property
from typing import Any, Generic, TypeVar

from .arguments import check_count
from .messages import chosen_n_jobs, setting
from .progress import Progress
from .scheduler import Scheduler

_T = TypeVar("_T")
_U = TypeVar("_U")
_POLL_SECONDS = 0.2
_MOST_THREADS = 256
_LIMITS = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


class _SerialBlas:
    """Holds BLAS to one thread while any computation runs.

    We run threads of our own, and BLAS's sums then keep one order.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @cached_property
    def _pools(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._pools.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


SERIAL_BLAS = _SerialBlas()


class Work:
    """What a computation may use (threads, a Dask client), and how far it has come."""

    def __init__(self, n_jobs: int = 1, client: Any = None) -> None:
        self.n_jobs = n_jobs
        self.client = client
        self._stage: tuple[str, float] = ("starting", 0.0)
        self._abandoned = False

    def report(self, stage: str, done: float) -> None:
        """Record that the share `done` of `stage` is finished, and stop here after a Ctrl-C."""
        self._stage = (stage, min(done, 1.0))
        self.check()

    def check(self) -> None:
        """Stop here if nobody waits for the result any more."""
        if self._abandoned:
            raise CancelledError

    def quietly(self) -> Work:
        """Share the threads with a small step that reports no progress, and uses no cluster."""
        return _Quiet(self)

    @cached_property
    def _scheduler(self) -> Scheduler:
        return Scheduler(self.n_jobs)

    def map(
        self, function: Callable[[Any], _T], tasks: Sequence[Any], stage: str | None = None
    ) -> list[_T]:
        """Compute each task's result on up to `n_jobs` threads, the calling one among them.

        With a `stage`, the share of tasks that have started is reported as its progress.
        """
        results: list[Any] = [None] * len(tasks)

        def run_task(index: int) -> None:
            self.check()
            if stage is not None:
                self.report(stage, index / len(tasks))
            results[index] = function(tasks[index])

        if min(self.n_jobs, len(tasks)) > 1:
            self._scheduler.run(run_task, len(tasks))
        else:
            for index in range(len(tasks)):
                run_task(index)
        self.check()
        return results

    def both(self, first: Callable[[], _T], second: Callable[[], _U]) -> tuple[_T, _U]:
        """Compute two things, side by side if there are threads."""
        results = self.map(lambda compute: compute(), [first, second])
        return results[0], results[1]

    def run(self, compute: Callable[..., _T], *args: Any, **kwargs: Any) -> _T:
        """Run `compute` on another thread, and show its progress unless scanpy is set to silence.

        A thread inside a kernel cannot take a signal. This one only waits, so Ctrl-C returns at
        once, and the abandoned computation ends at its next `check`.
        """
        outcome: Future[_T] = Future()

        def target() -> None:
            try:
                outcome.set_result(compute(*args, **kwargs))
            except BaseException as error:
                outcome.set_exception(error)

        try:
            with SERIAL_BLAS, Progress(shown=setting("verbosity", 1) >= 1) as progress:
                threading.Thread(target=target, name="ffc", daemon=True).start()
                while not wait([outcome], timeout=_POLL_SECONDS).done:
                    progress.update(*self._stage)
            return outcome.result()
        finally:
            self._abandoned = not outcome.done()


class _Quiet(Work):
    """Runs on the threads of another `Work`, and stops when that does."""

    def __init__(self, outer: Work) -> None:
        super().__init__(outer.n_jobs)
        self._outer = outer

    def check(self) -> None:
        self._outer.check()

    def map(
        self, function: Callable[[Any], _T], tasks: Sequence[Any], stage: str | None = None
    ) -> list[_T]:
        return self._outer.map(function, tasks)


def new_work(n_jobs: int | None, client: Any = None) -> Work:
    """Check the arguments. For `n_jobs`, -1 means all usable cores, and -2 one fewer.

    `None` takes scanpy's setting if the user has changed that, or else the cores that were given.
    """
    import joblib

    if client is not None:
        _check_client(client)
    if n_jobs is None:
        n_jobs = chosen_n_jobs() or min([joblib.cpu_count(), *_given_cores()])
    n_jobs = check_count("n_jobs", n_jobs, least=-(2**31))
    if n_jobs == 0:
        raise ValueError(
            "n_jobs must not be 0. Pass a number of threads, or None for all usable cores."
        )
    if n_jobs > 0:
        return Work(min(n_jobs, _MOST_THREADS), client)

    # joblib allows for affinity and cgroup quotas, which os.cpu_count does not.
    return Work(max(joblib.cpu_count() + 1 + n_jobs, 1), client)


def _given_cores() -> list[int]:
    """Read the limits that a scheduler or the user has set. OpenMP's may be a list, as in "4,2"."""
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITS)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise ValueError(f"The Dask client is {client.status}. Pass a running one.")


class lazy(Generic[_T]):
    """`functools.cached_property` as it is from Python 3.12 on.

    In 3.11, that takes one lock for all instances, so threads would cluster one group at a time.
    """

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        instance.__dict__[self._compute.__name__] = value
        return value
