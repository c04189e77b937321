"""Threads, progress and Ctrl-C for long computations."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .jit import Array

_T = TypeVar("_T")
_QUIET_SECONDS = 2.0


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def row_blocks(indptr: Array, count: int, *, least: int = 250_000) -> list[tuple[int, int]]:
    """Cut CSR rows into up to `count` ranges of similar size, or one if there are under `least` entries."""
    if indptr[-1] < least:
        return [(0, len(indptr) - 1)]
    targets = (np.arange(1, count) * int(indptr[-1]) // count).astype(indptr.dtype)
    return list(pairwise(sorted({0, *np.searchsorted(indptr, targets).tolist(), len(indptr) - 1})))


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

        bar = shown = None
        started = time.monotonic()
        try:
            threading.Thread(target=target, name="ffc", daemon=True).start()
            while not wait([outcome], timeout=0.2).done:
                if show_progress and time.monotonic() - started > _QUIET_SECONDS:
                    bar = _new_bar() if bar is None else bar
                    # Redraw only for news, as standard error may be a log file.
                    if shown != (shown := (self._stage, int(time.monotonic()))):
                        bar.desc, bar.n = self._stage
                        bar.refresh()
            return outcome.result()
        finally:
            self._abandoned = not outcome.done()
            if bar is not None:
                bar.close()


def _new_bar() -> Any:
    # tqdm's text bar redraws in notebooks too, and needs no widget extension.
    from tqdm import tqdm

    return tqdm(total=1, leave=False, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}")
