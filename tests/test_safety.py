"""What needs a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ffc
from ffc._runtime.kernel import kernel


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-200:] + done.stderr[-4000:]
    return done.stdout


@pytest.mark.slow
def test_no_graph_crashes_or_reads_out_of_bounds(tmp_path):
    # A cache of its own, or kernels that were compiled without the checks would be loaded.
    output = python(
        Path(__file__).with_name("malformed.py"),
        NUMBA_BOUNDSCHECK="1",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
    clustered, refused = map(int, re.search(r"(\d+) clustered, (\d+) refused", output).groups())
    assert clustered > 100
    assert refused > 20


@pytest.mark.slow
def test_runs_where_no_cache_can_be_written():
    """File modes do not stop root, so numba's own probe of each folder is made to fail."""
    script = """
import numba.core.caching, scanpy

def refuse(self):
    raise PermissionError

numba.core.caching._CacheLocator.ensure_cache_path = refuse
import ffc
from ffc._fire.fire import _burn
model = ffc.ForestFire(flavor="paper", n_trials=0).fit(ffc.datasets.ring().X)
print(type(_burn._cache).__name__, model.labels_.size)
"""
    assert python("-c", script).split() == ["NullCache", "500"]


def test_only_the_first_process_of_an_install_announces_compiling(tmp_path):
    script = "from ffc._runtime.progress import _is_new_install; print(_is_new_install())"
    assert [python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)).strip() for _ in range(2)] == [
        "True",
        "False",
    ]


def test_import_is_light_and_the_program_runs():
    script = "import sys, ffc; print({'mudata', 'distributed', 'ffc.estimator'} & set(sys.modules))"
    assert python("-c", script).strip() == "set()"
    assert ffc.__version__ in python("-m", "ffc", "--version")


@pytest.mark.parametrize("fault", ["damaged", "full disk"])
def test_a_faulty_cache_costs_only_time(fault, tmp_path, monkeypatch):
    def double(value):
        return 2 * value

    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    if fault == "full disk":
        monkeypatch.setattr("pathlib.Path.write_bytes", refuse)
    assert kernel(double)(2) == 4
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:-20])

    assert kernel(double)(3) == 6
    mended = kernel(double)
    assert mended(4) == 8
    assert bool(mended.stats.cache_hits) == (fault == "damaged")
