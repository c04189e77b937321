import re

import pytest

from ffc._runtime import progress
from ffc._runtime.progress import Progress


@pytest.fixture(autouse=True)
def _at_once(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(progress._COMPILES, "seen", False)


def shown(capsys, **options):
    with Progress(**options) as report:
        for stage, done in (("running trials", 0.5), ("running trials", 0.6), ("smoothing", 0)):
            report.update(stage, done)
    return capsys.readouterr().err


def test_a_log_gets_one_whole_line_for_each_stage(capsys):
    assert re.fullmatch(
        r"ffc: running trials, 50% done after \d+ s\nffc: smoothing, [^\r]*\n",
        shown(capsys, shown=True),
    )
    assert shown(capsys, shown=False) == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    assert "\rrunning trials:  50%" in shown(capsys, shown=True)


def test_compiling_is_announced_once(capsys, monkeypatch):
    import numba

    def fresh():
        return 1

    monkeypatch.setattr(progress._COMPILES, "announced", False)
    monkeypatch.setattr(progress, "_is_new_install", lambda: True)
    fresh.__module__ = None  # As for some of numba's own
    numba.njit(fresh)()
    assert "compiling" not in shown(capsys, shown=True)
    fresh.__module__ = "ffc.datasets"
    numba.njit(fresh)()
    assert [shown(capsys, shown=True).count("compiling") for _ in range(2)] == [1, 0]
