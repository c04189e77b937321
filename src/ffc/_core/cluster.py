"""Tasks on a `dask.distributed` cluster, all sharing one large object."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

from .work import Work

_RESENDS = 3


class Cluster:
    """Sends `shared` to every worker once, and frees it on exit.

    Dask itself reruns the tasks of a lost worker, and copies `shared` to a new one. It cannot
    recover scattered data once every copy is lost, so then it is sent again from here.
    """

    def __init__(self, shared: Any, work: Work) -> None:
        self._shared, self._work, self._client = shared, work, work.client
        self._sent: Any = None
        self.n_threads = 1

    def __enter__(self) -> Self:
        self._send()
        return self

    def __exit__(self, *_: object) -> None:
        self._sent.release()

    def _send(self) -> None:
        while not (threads := self._client.nthreads()):
            self._work.report("waiting for a Dask worker", 0)
            time.sleep(0.2)
        self.n_threads = sum(threads.values())
        [self._sent] = self._client.scatter([self._shared], broadcast=True, hash=False)

    def run(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any], take: Callable[[Any], None]) -> None:
        """Pass `function(shared, task)` to `take`, once for each task, as they finish."""
        left = dict(enumerate(tasks))
        for attempt in range(_RESENDS + 1):
            if attempt:
                self._send()
            self._attempt(function, left, take)
            if not left:
                return
        raise RuntimeError(f"The Dask cluster lost every copy of the graph {_RESENDS + 1} times. Check its logs.")

    def _attempt(self, function: Callable[[Any, Any], Any], left: dict[int, Any], take: Callable[[Any], None]) -> None:
        """Run what is `left`, and strike off each task that finishes."""
        submit = self._client.submit
        running = {index: submit(function, self._sent, task, pure=False) for index, task in left.items()}
        try:
            while running:
                self._work.check()
                ended = [index for index, future in running.items() if future.done()]
                if not ended:
                    time.sleep(0.01)
                for index in ended:
                    try:
                        result = running.pop(index).result()
                    except CancelledError:
                        continue
                    del left[index]
                    take(result)
        finally:
            self._client.cancel(list(running.values()))
