"""Threads and Ctrl-C for long computations."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .checks import check_count
from .compiling import Array
from .progress import Progress

_T = TypeVar("_T")
_POLL_SECONDS = 0.2
_MOST_THREADS = 256
_WORTH_A_THREAD = 250_000  # Entries. Handing fewer to a thread takes longer than reading them.


def row_blocks(indptr: Array, count: int, *, least: int = _WORTH_A_THREAD) -> list[tuple[int, int]]:
    """Cut CSR rows into up to `count` ranges of similar size, or one if there are under `least` entries."""
    if indptr[-1] < least:
        return [(0, len(indptr) - 1)]
    targets = (np.arange(1, count) * int(indptr[-1]) // count).astype(indptr.dtype)
    return list(pairwise(sorted({0, *np.searchsorted(indptr, targets).tolist(), len(indptr) - 1})))


class _SerialBlas:
    """Holds BLAS to one thread while any computation runs: ours are the threads, and its sums then keep one order."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @cached_property
    def _pools(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            self._limit = self._limit if self._users else self._pools.limit(limits=1)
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

    def quietly(self) -> "Work":
        """Share the threads with a small step that reports no progress of its own, and stays on this machine."""
        return _Quiet(self)

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.n_jobs - 1)  # Its threads end when it is collected.

    def map(self, function: Callable[[Any], _T], tasks: Sequence[Any]) -> list[_T]:
        """Compute each task's result on up to `n_jobs` threads, the calling one among them."""
        results: list[Any] = [None] * len(tasks)
        waiting = deque(range(len(tasks)))

        def drain() -> None:
            while True:
                self.check()
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(tasks[index])

        helpers = [self._pool.submit(drain) for _ in range(min(self.n_jobs, len(tasks)) - 1)]
        try:
            drain()
        finally:
            waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results

    def run(self, compute: Callable[[], _T], *, show_progress: bool) -> _T:
        """Run `compute` on another thread, and wait for it.

        A thread inside a kernel cannot take a signal. This one only waits, so Ctrl-C returns at
        once, and the abandoned computation ends at its next `check`.
        """
        outcome: Future[_T] = Future()

        def target() -> None:
            try:
                outcome.set_result(compute())
            except BaseException as error:
                outcome.set_exception(error)

        try:
            with SERIAL_BLAS, Progress(shown=show_progress) as progress:
                threading.Thread(target=target, name="ffc", daemon=True).start()
                while not wait([outcome], timeout=_POLL_SECONDS).done:
                    progress.update(*self._stage)
            return outcome.result()
        finally:
            self._abandoned = not outcome.done()


class _Quiet(Work):
    def __init__(self, outer: Work) -> None:
        super().__init__(outer.n_jobs)
        self._outer = outer

    def check(self) -> None:
        self._outer.check()

    def map(self, function: Callable[[Any], _T], tasks: Sequence[Any]) -> list[_T]:
        return self._outer.map(function, tasks)


def new_work(n_jobs: int | None, client: Any = None) -> Work:
    """Resolve `n_jobs`: `None` and -1 mean all cores that affinity and cgroup quotas allow, and -2 one fewer."""
    import joblib

    if client is not None and not all(hasattr(client, name) for name in ("scatter", "submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client is not None and client.status != "running":
        raise ValueError(f"The Dask client is {client.status}. Pass a running one.")
    count = check_count("n_jobs", -1 if n_jobs is None else n_jobs, least=-(2**31))
    if count == 0:
        raise ValueError("n_jobs must not be 0. Pass a number of threads, or None for all usable cores.")
    return Work(min(count, _MOST_THREADS) if count > 0 else max(joblib.cpu_count() + 1 + count, 1), client)
