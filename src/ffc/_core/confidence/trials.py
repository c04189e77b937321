"""Monte Carlo trials: how many fires of each label reach each cell.

Seeds are drawn before any fire is lit, and counts are integers, so neither threads nor workers can
change the result.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..clustering.fire import Seeds, new_forest, tally_fires
from ..graph.labels import members
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.dask_pool import DaskPool
from ..runtime.work import Work

MAX_TRIALS = 2**31 - 1
MEDIAN_VISITS = 30  # Fires that reach a typical cell in the paper's trials, which resolves a PEP of 0.1.
_MOSTLY_SEEDS = 0.75  # With a smaller share of cells that seed fires, the median is taken over those alone.
_LEAST_GROWTH = 1.04  # A further round adds at least this many times the trials, so rounds are few.
_MANY_EDGES = 200_000  # From here on, evening out the threads is worth the cost of more tasks.
_TASKS_PER_THREAD = {False: 2, True: 12}  # Under and over `_MANY_EDGES`.


@dataclass(frozen=True)
class Fires:
    """All that a thread or a Dask worker needs to light seeds."""

    graph: Graph
    fuel: Array  # Each cell's c * D.
    n_labels: int

    def tally(self, seeds: Seeds) -> Array:
        """Return three rows: a cell, a label, and how many of that label's fires reached the cell."""
        n = self.graph.n
        forest, visits = new_forest(self.graph, self.fuel), np.zeros(n, np.int32)
        found, parts, first = np.empty((3, n + n // 4 + 1), np.int32), [], 0
        while first < len(seeds.cells):
            first, n_found = tally_fires(self.graph, forest, seeds, first, visits, found)
            parts.append(found[:, :n_found].copy())
        return np.concatenate(parts, axis=1)


class SeedPlan:
    """The order in which cells seed trials: strata take turns, and each goes through its cells at random.

    Parameters
    ----------
    cells
        The cells that may seed a fire, in random order.
    strata, labels
        The stratum and the label of each of those.
    caps
        The most that c * D counts for in a fire of each label. It also stands for the fire's cost.
    """

    def __init__(self, cells: Array, strata: Array, labels: Array, caps: Array) -> None:
        bounds, order = members(strata)
        self._sizes = np.diff(bounds).astype(np.int64)
        self._starts = bounds[:-1].astype(np.int64)
        self.cells, self._labels, self._caps = cells[order], labels[order], caps

    @property
    def n_strata(self) -> int:
        """The number of strata."""
        return len(self._sizes)

    def between(self, done: int, goal: int) -> Seeds:
        """List the seeds of trials `done` to `goal`."""
        turn = np.arange(self.n_strata)
        before, after = (total // self.n_strata + (turn < total % self.n_strata) for total in (done, goal))
        count = after - before
        distinct = np.minimum(count, self._sizes)
        stratum = np.repeat(turn, distinct)
        step = np.arange(len(stratum)) - (np.cumsum(distinct) - distinct)[stratum]
        size = self._sizes[stratum]
        chosen = self._starts[stratum] + (before[stratum] + step) % size
        repeats = (count[stratum] - step + size - 1) // size
        order = np.argsort(self._labels[chosen], kind="stable")
        labels = self._labels[chosen[order]].astype(np.int32)
        return Seeds(self.cells[chosen[order]], labels, repeats[order].astype(np.int32), self._caps[labels])


def count_visits(fires: Fires, plan: SeedPlan, n_trials: int | None, work: Work) -> tuple[sp.csr_matrix, int]:
    """Run `n_trials` trials, or enough for `MEDIAN_VISITS`. Return cells x labels counts, and the trials run."""
    n = fires.graph.n
    counts = sp.csr_matrix((n, fires.n_labels), dtype=np.int32)
    if not len(plan.cells):
        return counts, n_trials or 0
    # Cells that seed no fire may be out of reach. Where they are many, they would hold the median at 0.
    judged = slice(None) if len(plan.cells) > _MOSTLY_SEEDS * n else plan.cells
    done, goal = 0, n_trials or min(MEDIAN_VISITS * plan.n_strata, MAX_TRIALS)
    with DaskPool(fires, work) if work.client else nullcontext() as pool:
        while goal > done:
            tasks = _split(plan.between(done, goal), fires.graph, pool.n_threads if pool else work.n_jobs)
            # The first round only finds out how many trials are needed.
            tally = _Tally(counts, work, len(tasks), done / goal, 1.0 if done or n_trials else 0.1)
            if pool:
                pool.run(Fires.tally, tasks, tally.add)
            else:
                work.map(tally.of(fires), tasks)
            counts, done = tally.total(), goal
            if n_trials is None:
                median = np.median(visits_of(counts)[judged])
                if median < MEDIAN_VISITS:
                    goal = min(int(done * max(MEDIAN_VISITS / (median + 0.5), _LEAST_GROWTH)) + 1, MAX_TRIALS)
    return counts, done


def visits_of(counts: sp.csr_matrix) -> Array:
    """Count the fires that reached each cell."""
    return counts @ np.ones(counts.shape[1], np.int32)


def _split(seeds: Seeds, graph: Graph, n_threads: int) -> list[Seeds]:
    """Cut seeds into tasks of similar cost, enough of them to keep every thread busy to the end."""
    cost = np.cumsum(np.minimum(seeds.caps * graph.degree.mean(), graph.n) + 1)
    count = n_threads * _TASKS_PER_THREAD[len(graph.indices) > _MANY_EDGES]
    cuts = np.unique([0, *np.searchsorted(cost, cost[-1] * np.arange(1, count) / count), len(cost)])
    return [Seeds(*(column[start:stop] for column in seeds)) for start, stop in pairwise(cuts)]


class _Tally:
    """Adds up the results of one round's tasks, from any thread, and reports the progress."""

    def __init__(self, counts: sp.csr_matrix, work: Work, n_tasks: int, start: float, stop: float) -> None:
        self._counts, self._work = counts, work
        self._progress = iter(np.linspace(start, stop, n_tasks + 1)[1:])
        self._held: list[Array] = []
        self._lock = threading.Lock()

    def of(self, fires: Fires) -> Callable[[Seeds], None]:
        return lambda seeds: self.add(fires.tally(seeds))

    def add(self, found: Array) -> None:
        with self._lock:
            self._work.report("running trials", next(self._progress))
            self._held.append(found)
            # A sum costs a pass over all counts, so wait until there is plenty to add.
            if sum(part.shape[1] for part in self._held) > max(3 * self._counts.shape[0], self._counts.nnz):
                self.total()

    def total(self) -> sp.csr_matrix:
        if self._held:
            cells, labels, visits = np.concatenate(self._held, axis=1)
            self._held = []
            self._counts = self._counts + sp.csr_matrix((visits, (cells, labels)), shape=self._counts.shape)
        return self._counts
