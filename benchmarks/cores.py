"""How much of each step is serial, and what that predicts for more cores than we have.

Each step cuts its work as it would for 64 threads, but the tasks run one after another, and are
timed. Time is serial if it lies outside any set of tasks, or in the longest task of a set. It is
serial too if a task holds the GIL, which py-spy samples. py-spy needs the right to trace a process.
"""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import anndata as ad
import numpy as np
from common import KEY, report, seconds
from whole_job import simulated_counts

import ffc
from ffc._runtime.threads import Work

_THREADS = 64
_PREDICTED = 16
_SAMPLES_PER_SECOND = 500


def run(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> None:
    """Time each step on one thread and on two, and then find its serial share."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        steps = {
            "pca": ffc.pp.pca,
            "neighbors": ffc.pp.neighbors,
            "forest_fire": ffc.tl.forest_fire,
            "refine": ffc.tl.refine,
            "report": partial(ffc.pl.report, path=f"{folder}/cells.html", key=f"{KEY}_refined"),
        }
        few = simulated_counts(50_000)
        for step in steps.values():  # This only compiles.
            step(few)

        for size in sizes:
            adata = simulated_counts(size)
            for name, step in steps.items():
                rows[size, name] = _measure(step, adata, Path(folder))
    report("cores", rows)


def _measure(step: Callable[..., Any], adata: ad.AnnData, folder: Path) -> dict[str, float]:
    row = {f"{n_jobs}_s": seconds(step, adata, n_jobs=n_jobs, repeats=2) for n_jobs in (1, 2)}

    schedule = _Schedule()
    samples = folder / "samples.txt"
    with patch.object(Work, "map", staticmethod(schedule.run_tasks)), _sampling_the_gil(samples):
        total = seconds(step, adata, n_jobs=_THREADS)
    in_gil = _seconds_in_tasks(samples)

    alone, on_predicted = total - schedule.saved
    row["alone"] = alone / total
    row["gil"] = in_gil / total
    row["serial"] = row["alone"] + row["gil"]
    row[f"gain_on_{_PREDICTED}"] = row["1_s"] / (on_predicted + in_gil)
    return row


class _Schedule:
    """Counts the seconds that threads would save: any number of them, and `_PREDICTED`."""

    def __init__(self) -> None:
        self.saved = np.zeros(2)

    def run_tasks(
        self, function: Callable[[Any], Any], tasks: Sequence[Any], stage: str | None = None
    ) -> list[Any]:
        """Stand in for `Work.map`. A task may itself run tasks, which shorten it."""
        saved_before = self.saved.copy()
        results = []
        work = 0.0
        longest = np.zeros(2)
        for task in tasks:
            saved, start = self.saved.copy(), time.perf_counter()
            results.append(function(task))
            took = time.perf_counter() - start
            work += took
            longest = np.maximum(longest, took - (self.saved - saved))

        self.saved = saved_before + work - np.maximum(longest, [0, work / _PREDICTED])
        return results


@contextmanager
def _sampling_the_gil(path: Path) -> Iterator[None]:
    words = ["py-spy", "record", "--gil", "--nonblocking", "--format", "raw", "--output", str(path)]
    words += ["--rate", str(_SAMPLES_PER_SECOND), "--pid", str(os.getpid())]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as spy:
        assert spy.stdout is not None
        spy.stdout.readline()  # It has started.
        try:
            yield
        finally:
            spy.send_signal(signal.SIGINT)
            spy.communicate()


def _seconds_in_tasks(path: Path) -> float:
    """Read py-spy's samples, of which each line is a stack and its count."""
    stacks = [line.rpartition(" ") for line in path.read_text().splitlines()]
    n_samples = sum(int(count) for stack, _, count in stacks if "run_tasks" in stack)
    return n_samples / _SAMPLES_PER_SECOND
