"""The cache of compiled code, and the cores that are taken by default."""

import numpy as np
import pytest

from ffc._runtime.kernel import kernel
from ffc._runtime.threads import _LIMITS, new_work


def first(values):
    return values[0]


def compiled(values):
    """Call a fresh kernel. Return its result, and whether it came from the cache."""
    fresh = kernel(first)
    return fresh(values), bool(fresh.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def test_code_under_the_name_of_other_code_is_not_run(folder):
    floats, integers = np.array([1.5]), np.array([7])
    assert [compiled(floats), compiled(floats)] == [(1.5, False), (1.5, True)]
    [of_floats] = folder.rglob("*.nbc")
    compiled(integers)
    [of_integers] = set(folder.rglob("*.nbc")) - {of_floats}

    of_floats.write_bytes(of_integers.read_bytes())
    of_integers.write_bytes(of_integers.read_bytes()[:-50] + bytes(50))

    assert [compiled(floats), compiled(integers)] == [(1.5, False), (7, False)]
    assert [compiled(floats), compiled(integers)] == [(1.5, True), (7, True)]


def test_kernels_compile_if_numba_has_changed(folder, monkeypatch):
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    assert compiled(np.array([1.5])) == (1.5, False)
    assert not list(folder.rglob("*.nbc"))


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize(("value", "expected"), [("3", 3), ("4,2", 4), ("99", 16), ("", 16)])
def test_the_cores_that_were_given_are_taken(name, value, expected, monkeypatch):
    monkeypatch.setattr("ffc._runtime.threads._LIMITS", _LIMITS)
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.setattr("os.environ", {name: value})
    assert (new_work(None).n_jobs, new_work(8).n_jobs) == (expected, 8)
