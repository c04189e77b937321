"""Monte Carlo trials: how many fires of each label reach each cell.

Seeds are drawn before any fire is lit, and counts are integers, so neither threads nor workers can
change the result.
"""

import threading
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .._graph.graph import Graph
from .._graph.labels import sort_by_group
from .._runtime.dask_pool import DaskPool
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .fire import Seeds, new_forest, tally_fires

MAX_TRIALS = 2**31 - 1
# The paper's trials go on until so many fires reach a typical cell, which resolves a PEP of 0.1.
_MEDIAN_VISITS = 30
# With a smaller share of cells that seed fires, the median is taken over those alone.
_MOSTLY_SEEDS = 0.75
# A further round multiplies the trials by at least this, so rounds are few.
_LEAST_GROWTH = 1.04
# Each task first makes a forest of all cells, so more than these cost more than they even out.
_TASKS_PER_THREAD = 3


@dataclass(frozen=True)
class Fires:
    """All that a thread or a Dask worker needs to light seeds."""

    graph: Graph
    fuel: Array  # Each cell's c * D.
    n_labels: int

    def tally(self, seeds: Seeds) -> Array:
        """Return three rows: a cell, a label, and how many of that label's fires reached it."""
        n_cells = self.graph.n
        forest = new_forest(self.graph, self.fuel)
        visits = np.zeros(n_cells, np.int32)
        # One label can reach every cell. The rest of the room lets small labels share a call.
        found = np.empty((3, n_cells + n_cells // 4 + 1), np.int32)

        parts = []
        next_seed = 0
        while next_seed < len(seeds.cells):
            next_seed, n_found = tally_fires(self.graph, forest, seeds, next_seed, visits, found)
            parts.append(found[:, :n_found].copy())
        return np.concatenate(parts, axis=1)


class SeedPlan:
    """The order in which cells seed trials: strata take turns, and each cycles through its cells.

    Parameters
    ----------
    cells
        The cells that may seed a fire, in random order.
    strata, labels
        The stratum and the label of each of those.
    caps
        The most that c * D counts for in a fire of each label. It also stands for the fire's cost.
    """

    def __init__(self, cells: Array, *, strata: Array, labels: Array, caps: Array) -> None:
        bounds, order = sort_by_group(strata)
        self.cells = cells[order]
        self._labels = labels[order]
        self._caps = caps
        self._sizes = np.diff(bounds).astype(np.int64)
        self._starts = bounds[:-1].astype(np.int64)

    @property
    def n_strata(self) -> int:
        """The number of strata."""
        return len(self._sizes)

    def between(self, done: int, goal: int) -> Seeds:
        """List the seeds of trials `done` to `goal`."""
        n_done = self._trials_per_stratum(done)
        n_new = self._trials_per_stratum(goal) - n_done
        n_seeds = np.minimum(n_new, self._sizes)

        # From here on, arrays have an entry for each seed.
        stratum = np.repeat(np.arange(self.n_strata), n_seeds)
        turn = np.arange(len(stratum)) - (np.cumsum(n_seeds) - n_seeds)[stratum]
        size = self._sizes[stratum]
        chosen = self._starts[stratum] + (n_done[stratum] + turn) % size
        repeats = (n_new[stratum] - turn + size - 1) // size

        order = np.argsort(self._labels[chosen], kind="stable")
        labels = self._labels[chosen[order]].astype(np.int32)
        return Seeds(
            cells=self.cells[chosen[order]],
            labels=labels,
            repeats=repeats[order].astype(np.int32),
            caps=self._caps[labels],
        )

    def _trials_per_stratum(self, n_trials: int) -> Array:
        full_rounds, remainder = divmod(n_trials, self.n_strata)
        return full_rounds + (np.arange(self.n_strata) < remainder)


def count_visits(
    fires: Fires, plan: SeedPlan, n_trials: int | None, work: Work
) -> tuple[sp.csr_matrix, int]:
    """Run `n_trials`, or enough for `_MEDIAN_VISITS`. Return cells x labels, and the trials run."""
    n_cells = fires.graph.n
    counts = sp.csr_matrix((n_cells, fires.n_labels), dtype=np.int32)
    if not len(plan.cells):
        return counts, n_trials or 0

    done = 0
    goal = n_trials or min(_MEDIAN_VISITS * plan.n_strata, MAX_TRIALS)
    with DaskPool(fires, work) if work.client else nullcontext() as pool:
        while goal > done:
            n_threads = pool.n_threads if pool else work.n_jobs
            tasks = _split_into_tasks(plan.between(done, goal), fires.graph, n_threads)

            # The first round of an open count only finds out how many trials are needed.
            is_pilot = done == 0 and not n_trials
            progress = np.linspace(done / goal, 0.1 if is_pilot else 1.0, len(tasks) + 1)
            counts = _Round(counts, progress[1:], work).run(fires, tasks, pool)

            done = goal
            if n_trials is None:
                goal = _next_goal(visits_of(counts), plan, done)
    return counts, done


def visits_of(counts: sp.csr_matrix) -> Array:
    """Count the fires that reached each cell."""
    return counts @ np.ones(counts.shape[1], np.int32)


def _next_goal(visits: Array, plan: SeedPlan, done: int) -> int:
    """Estimate how many trials in all will give a typical cell enough visits."""
    # Cells that seed no fire may be out of reach. If they are many, they hold the median at 0.
    if len(plan.cells) <= _MOSTLY_SEEDS * len(visits):
        visits = visits[plan.cells]
    median = np.median(visits)
    if median >= _MEDIAN_VISITS:
        return done
    growth = max(_MEDIAN_VISITS / (median + 0.5), _LEAST_GROWTH)
    return min(int(done * growth) + 1, MAX_TRIALS)


def _split_into_tasks(seeds: Seeds, graph: Graph, n_threads: int) -> list[Seeds]:
    """Cut seeds into tasks of similar cost, enough of them to keep every thread busy to the end."""
    n_tasks = n_threads * _TASKS_PER_THREAD
    fire_sizes = np.minimum(seeds.caps * graph.degree.mean(), graph.n)
    cost = np.cumsum(fire_sizes + 1)
    cuts = np.searchsorted(cost, cost[-1] * np.arange(1, n_tasks) / n_tasks)
    bounds = np.unique([0, *cuts, len(cost)])
    return [Seeds(*(column[start:stop] for column in seeds)) for start, stop in pairwise(bounds)]


class _Round:
    """Adds the results of some tasks to the counts, from any thread, and reports the progress."""

    def __init__(self, counts: sp.csr_matrix, progress: Array, work: Work) -> None:
        self._counts = counts
        self._progress = iter(progress)
        self._work = work
        self._pending: list[Array] = []
        self._lock = threading.Lock()

    def run(self, fires: Fires, tasks: list[Seeds], pool: DaskPool | None) -> sp.csr_matrix:
        """Light all seeds, and return the new counts."""
        if pool:
            pool.run(Fires.tally, tasks, self._add)
        else:
            self._work.map(lambda seeds: self._add(fires.tally(seeds)), tasks)
        self._flush()
        return self._counts

    def _add(self, found: Array) -> None:
        with self._lock:
            self._work.report("running trials", next(self._progress))
            self._pending.append(found)
            # A sum costs a pass over all counts, so wait until there is plenty to add.
            n_pending = sum(part.shape[1] for part in self._pending)
            if n_pending > max(3 * self._counts.shape[0], self._counts.nnz):
                self._flush()

    def _flush(self) -> None:
        if not self._pending:
            return
        cells, labels, visits = np.concatenate(self._pending, axis=1)
        self._pending = []
        new = sp.csr_matrix((visits, (cells, labels)), shape=self._counts.shape)
        self._counts = self._counts + new
