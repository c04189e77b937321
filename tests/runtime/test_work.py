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


def test_a_thread_that_waits_takes_the_tasks_of_the_other():
    work = Work(2)
    both_started = threading.Barrier(2, timeout=30)
    side_by_side = threading.Barrier(2, timeout=30)

    def hand_out_tasks():
        both_started.wait()
        return work.map(lambda _: side_by_side.wait(), range(2))

    _, places = work.both(both_started.wait, hand_out_tasks)
    assert sorted(places) == [0, 1]


@pytest.mark.parametrize("n_jobs", [2, 5, 64])
def test_nested_tasks_all_run_once_on_no_more_threads_than_were_given(n_jobs):
    work = Work(n_jobs)
    threads = set()

    def count_leaves(depth):
        threads.add(threading.get_ident())
        return 1 if depth == 5 else sum(work.map(count_leaves, [depth + 1] * 4))

    assert count_leaves(0) == 4**5
    assert len(threads) <= n_jobs


def test_an_error_in_a_nested_task_arrives_and_leaves_the_threads_usable():
    work = Work(4)
    with pytest.raises(ZeroDivisionError):
        work.map(lambda x: work.map(lambda y: 1 / (x * y - 12), range(5)), range(5))
    assert work.map(abs, [-1, -2, -3]) == [1, 2, 3]
