"""Tasks on a `dask.distributed` cluster, all sharing one large object.

Dask's memory manager drops a copy of any key that no waiting task needs. So each worker holds the object
under a key of its own, of which there is one copy, and tasks look it up there and depend on nothing.
"""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

from .work import Work

_RESENDS = 3
_POLL_SECONDS = 0.01


@dataclass
class _Held:
    shared: Any


class _Absent(NamedTuple):
    """The answer of a worker that does not hold the object."""

    worker: str


_HELD: "WeakValueDictionary[str, _Held]" = WeakValueDictionary()  # On a worker, while Dask keeps the result.


def _hold(token: str, shared: Any) -> _Held:
    return _HELD.setdefault(token, _Held(shared))


def _call(token: str, function: Callable[[Any, Any], Any], task: Any, held: _Held | None = None) -> Any:
    from distributed import get_worker

    held = _HELD.get(token) if held is None else _HELD.setdefault(token, held)
    return _Absent(get_worker().address) if held is None else function(held.shared, task)


def in_order(planned: Iterable[Any], work: Work) -> Iterator[Any]:
    """Compute delayed tasks on the cluster, a few for each of its threads at a time, and yield their results."""
    client, planned = work.client, iter(planned)
    running: deque[Any] = deque()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
            running.extend(map(client.compute, islice(planned, max(room, 0))))
            if not running:
                return
            while not running[0].done():
                work.check()
                time.sleep(_POLL_SECONDS)
            yield running.popleft().result()
    finally:
        client.cancel(list(running))


class DaskPool:
    """Gets `shared` to every worker once, and frees it on exit.

    Dask itself reruns the tasks of a lost worker. It cannot recover scattered data once every copy is
    lost, so then that is sent again from here.
    """

    def __init__(self, shared: Any, work: Work) -> None:
        self._shared, self._work, self._client = shared, work, work.client
        self._token = uuid.uuid4().hex
        self._sent: Any = None
        self._holders: dict[str, Any] = {}
        self.n_threads = 1

    def __enter__(self) -> Self:
        self._send()
        return self

    def __exit__(self, *_: object) -> None:
        for future in (*self._holders.values(), self._sent):
            future.release()

    def _send(self) -> None:
        bait = self._client.submit(int, pure=False)  # An adaptive cluster starts workers only for tasks.
        while not (threads := self._client.nthreads()):
            self._work.report("waiting for a Dask worker", 0)
            time.sleep(_POLL_SECONDS)
        self.n_threads = sum(threads.values())
        [self._sent] = self._client.scatter([self._shared], hash=False)
        bait.release()
        self._holders = {}
        for worker in threads:
            self._holder(worker)

    def _holder(self, worker: str) -> Any:
        if worker not in self._holders:
            self._holders[worker] = self._submit_to(worker, _hold, self._token, self._sent)
        return self._holders[worker]

    def _submit_to(self, worker: str, *call: Any) -> Any:
        return self._client.submit(*call, pure=False, workers=[worker], allow_other_workers=True)

    def run(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any], take: Callable[[Any], None]) -> None:
        """Pass `function(shared, task)` to `take`, once for each task, as they finish."""
        left = dict(enumerate(tasks))
        for attempt in range(_RESENDS + 1):
            if attempt:
                self._send()
            self._attempt(function, left, take)
            if not left:
                return
        raise RuntimeError(f"The Dask cluster lost every copy of the data {_RESENDS + 1} times. Check its logs.")

    def _attempt(self, function: Callable[[Any, Any], Any], left: dict[int, Any], take: Callable[[Any], None]) -> None:
        """Run what is `left`, and strike off each task that finishes."""
        call = _call, self._token, function
        running = {index: self._client.submit(*call, task, pure=False) for index, task in left.items()}
        try:
            while running:
                self._work.check()
                ended = [index for index, future in running.items() if future.done()]
                if not ended:
                    time.sleep(_POLL_SECONDS)
                for index in ended:
                    try:
                        result = running.pop(index).result()
                        if isinstance(result, _Absent):
                            holder = self._holder(result.worker)
                            running[index] = self._submit_to(result.worker, *call, left[index], holder)
                            continue
                    except CancelledError:
                        continue
                    del left[index]
                    take(result)
        finally:
            self._client.cancel(list(running.values()))
