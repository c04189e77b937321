"""Tasks on a `dask.distributed` cluster, all sharing one large object.

Dask's memory manager drops a copy of any key that no waiting task needs. So each worker holds the
object under a key of its own, of which there is one copy. Tasks look it up there, and depend on
nothing.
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

from .threads import Work

_RESENDS = 3
_POLL_SECONDS = 0.01


@dataclass
class _Held:
    """Wraps the shared object, which may not allow a weak reference itself."""

    shared: Any


class _Absent(NamedTuple):
    """The answer of a worker that does not hold the object."""

    worker: str


# What a worker holds, for as long as Dask keeps the result of its `_hold`.
_HELD: "WeakValueDictionary[str, _Held]" = WeakValueDictionary()


def _hold(token: str, shared: Any) -> _Held:
    return _HELD.setdefault(token, _Held(shared))


def _call(
    token: str, function: Callable[[Any, Any], Any], task: Any, held: _Held | None = None
) -> Any:
    """Run one task on a worker. `held` brings the object to a worker that lacked it."""
    from distributed import get_worker

    if held is not None:
        _HELD.setdefault(token, held)
    held = _HELD.get(token)
    if held is None:
        return _Absent(get_worker().address)
    return function(held.shared, task)


def in_order(delayed_tasks: Iterable[Any], work: Work) -> Iterator[Any]:
    """Compute tasks on the cluster, two for each of its threads at a time, and yield results."""
    client = work.client
    waiting = iter(delayed_tasks)
    running: deque[Any] = deque()
    try:
        while True:
            n_threads = max(sum(client.nthreads().values()), 1)
            room = max(2 * n_threads - len(running), 0)
            running.extend(client.compute(task) for task in islice(waiting, room))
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

    Dask itself reruns the tasks of a lost worker. It cannot recover scattered data once every copy
    is lost, so then that is sent again from here.
    """

    def __init__(self, shared: Any, work: Work) -> None:
        self._shared = shared
        self._work = work
        self._client = work.client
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
        # An adaptive cluster starts workers only for tasks, so give it one.
        placeholder = self._client.submit(int, pure=False)
        while not (threads := self._client.nthreads()):
            self._work.report("waiting for a Dask worker", 0)
            time.sleep(_POLL_SECONDS)
        self.n_threads = sum(threads.values())
        [self._sent] = self._client.scatter([self._shared], hash=False)
        placeholder.release()

        self._holders = {}
        for worker in threads:
            self._holder(worker)

    def _holder(self, worker: str) -> Any:
        """Return the future that keeps the object on one worker."""
        if worker not in self._holders:
            self._holders[worker] = self._submit_to(worker, _hold, self._token, self._sent)
        return self._holders[worker]

    def _submit_to(self, worker: str, *call: Any) -> Any:
        return self._client.submit(*call, pure=False, workers=[worker], allow_other_workers=True)

    def run(
        self,
        function: Callable[[Any, Any], Any],
        tasks: Sequence[Any],
        on_result: Callable[[Any], None],
    ) -> None:
        """Pass `function(shared, task)` to `on_result`, once for each task, as they finish."""
        unfinished = dict(enumerate(tasks))
        for attempt in range(_RESENDS + 1):
            if attempt > 0:
                self._send()
            self._attempt(function, unfinished, on_result)
            if not unfinished:
                return
        raise RuntimeError(
            f"The Dask cluster lost every copy of the data {_RESENDS + 1} times. Check its logs."
        )

    def _attempt(
        self,
        function: Callable[[Any, Any], Any],
        unfinished: dict[int, Any],
        on_result: Callable[[Any], None],
    ) -> None:
        """Run the `unfinished` tasks, and strike off each that finishes."""
        running = {
            number: self._client.submit(_call, self._token, function, task, pure=False)
            for number, task in unfinished.items()
        }
        try:
            while running:
                self._work.check()
                ended = [number for number, future in running.items() if future.done()]
                if not ended:
                    time.sleep(_POLL_SECONDS)

                for number in ended:
                    try:
                        result = running.pop(number).result()
                        if isinstance(result, _Absent):
                            running[number] = self._retry(result, function, unfinished[number])
                            continue
                    except CancelledError:  # The data are lost. The next attempt sends them.
                        continue
                    del unfinished[number]
                    on_result(result)
        finally:
            self._client.cancel(list(running.values()))

    def _retry(self, absent: _Absent, function: Callable[[Any, Any], Any], task: Any) -> Any:
        """Give a task back to a worker that joined late, together with the object."""
        holder = self._holder(absent.worker)
        return self._submit_to(absent.worker, _call, self._token, function, task, holder)
