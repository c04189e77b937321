import _thread
import threading
import weakref

import numpy as np
import pytest
import scanpy as sc
from helpers import assert_same, snapshot

import ffc
from ffc._fire.trials import Fires
from ffc._runtime.threads import Work, new_work


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_returns_while_a_kernel_runs_and_changes_nothing(clustered, monkeypatch):
    released, tally = threading.Event(), Fires.tally

    def stuck(fires, seeds):
        _thread.interrupt_main()
        released.wait(60)
        return tally(fires, seeds)

    monkeypatch.setattr(Fires, "tally", stuck)
    before = snapshot(clustered)
    with pytest.raises(KeyboardInterrupt):
        ffc.tl.forest_fire(clustered, resolution=3, n_jobs=1)
    [abandoned] = [thread for thread in threading.enumerate() if thread.name == "ffc"]
    released.set()
    abandoned.join()
    assert_same(snapshot(clustered), before)


def test_map_keeps_order_and_passes_errors_on():
    assert Work(3).map(lambda x: x * x, range(20)) == [x * x for x in range(20)]
    with pytest.raises(ZeroDivisionError):
        Work(3).map(lambda x: 1 / (x - 7), range(20))


def test_default_threads_follow_the_quota_and_then_scanpy(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 7)
    assert [new_work(n_jobs).n_jobs for n_jobs in (None, -2, 2.0)] == [7, 6, 2]
    before, sc.settings.n_jobs = sc.settings.n_jobs, 3
    try:
        assert [new_work(n_jobs).n_jobs for n_jobs in (None, 2)] == [3, 2]
    finally:
        sc.settings.n_jobs = before


def test_results_are_freed_while_the_other_thread_is_busy():
    work = Work(2)
    both_started = threading.Barrier(2)
    checked = threading.Event()

    def stay_busy():
        both_started.wait()
        checked.wait()

    def map_and_forget():
        both_started.wait()
        result = weakref.ref(work.map(lambda _: np.zeros(1), range(2))[0])
        is_freed = result() is None
        checked.set()
        return is_freed

    assert work.both(map_and_forget, stay_busy)[0]
