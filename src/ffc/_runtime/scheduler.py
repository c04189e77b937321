"""Threads that share tasks, of which each may hand out tasks of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass


@dataclass(eq=False)
class _Batch:
    """The numbered tasks of one call."""

    run_task: Callable[[int], None]
    n_tasks: int
    depth: int  # The number of batches that it lies within.
    n_started: int = 0
    n_running: int = 0
    error: BaseException | None = None


class Scheduler:
    """Runs tasks on up to `n_threads` threads, the calling one among them.

    A thread that waits for its batch takes tasks of deeper ones. In a plain pool it would stand
    idle, and its core with it. It takes no others, so its stack stays short.
    """

    def __init__(self, n_threads: int) -> None:
        self._n_idle = n_threads - 1
        self._pool = ThreadPoolExecutor(max(self._n_idle, 1))  # It ends when it is collected.
        self._open: list[_Batch] = []  # Those with tasks that have not started.
        self._changed = threading.Condition()
        self._local = threading.local()

    def run(self, run_task: Callable[[int], None], n_tasks: int) -> None:
        """Call `run_task` with each number. After an error, start no more, and raise the first."""
        batch = _Batch(run_task, n_tasks, depth=getattr(self._local, "depth", 0))
        with self._changed:
            self._open.append(batch)
            self._changed.notify_all()
            for _ in range(min(self._n_idle, n_tasks - 1)):
                self._n_idle -= 1
                self._pool.submit(self._serve, None)
        try:
            self._serve(batch)
        finally:
            self._close(batch)
        if batch.error is not None:
            raise batch.error

    def _serve(self, own: _Batch | None) -> None:
        """Run tasks until `own` is done or, for a thread of the pool, until none are left."""
        while task := self._take(own):
            batch, number = task
            self._local.depth = batch.depth + 1
            try:
                batch.run_task(number)
            except BaseException as error:
                batch.error = batch.error or error
                self._close(batch)
                if isinstance(error, KeyboardInterrupt) and own is not None:
                    raise
            finally:
                self._local.depth = 0 if own is None else own.depth
                with self._changed:
                    batch.n_running -= 1
                    if not batch.n_running:
                        self._changed.notify_all()

    def _take(self, own: _Batch | None) -> tuple[_Batch, int] | None:
        with self._changed:
            while True:
                if own is None:
                    choices = self._open
                elif own in self._open:
                    choices = [own]
                elif own.n_running:
                    choices = [batch for batch in self._open if batch.depth > own.depth]
                else:
                    return None

                if choices:
                    return self._start(choices[0])
                if own is None:
                    self._n_idle += 1
                    return None
                self._changed.wait()

    def _start(self, batch: _Batch) -> tuple[_Batch, int]:
        batch.n_started += 1
        batch.n_running += 1
        if batch.n_started == batch.n_tasks:
            self._open.remove(batch)
        return batch, batch.n_started - 1

    def _close(self, batch: _Batch) -> None:
        with self._changed:
            if batch in self._open:
                self._open.remove(batch)
