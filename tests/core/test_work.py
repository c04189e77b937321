import _thread
import signal
import threading
import time

import pytest
from helpers import assert_same, snapshot

import ffc
from ffc._core import trials, work


@pytest.fixture
def _interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_returns_while_a_kernel_runs_and_changes_nothing(clustered, monkeypatch):
    released, tally = threading.Event(), trials.Fires.tally

    def stuck(fires, seeds):
        _thread.interrupt_main()
        released.wait(60)
        return tally(fires, seeds)

    monkeypatch.setattr(trials.Fires, "tally", stuck)
    before = snapshot(clustered)
    with pytest.raises(KeyboardInterrupt):
        ffc.tl.forest_fire(clustered, resolution=3, n_jobs=1)
    [abandoned] = [thread for thread in threading.enumerate() if thread.name == "ffc"]
    released.set()
    abandoned.join()
    assert_same(snapshot(clustered), before)


@pytest.mark.parametrize("show", [True, False])
def test_progress_bar(show, monkeypatch, capsys):
    monkeypatch.setattr(work, "_QUIET_SECONDS", 0)
    job = work.Work()
    job.run(lambda: (job.report("trials", 0.5), time.sleep(0.7)), show_progress=show)
    assert ("trials:  50%" in capsys.readouterr().err) == show


def test_map_keeps_order_and_passes_errors_on():
    assert work.Work(3).map(lambda x: x * x, range(20)) == [x * x for x in range(20)]
    with pytest.raises(ZeroDivisionError):
        work.Work(3).map(lambda x: 1 / (x - 7), range(20))
