"""Rare types: a few cells that lead in the same genes. docs/method.md gives the reasons."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from .._runtime.kernel import Array, kernel
from .._runtime.threads import Work
from .contrast import COMMON
from .surprise import Leaders

# A group has at least so many cells, and so many genes.
_LEAST_CELLS = 4
_LEAST_GENES = 3
# A rare type has under `COMMON` cells, or under this share of all.
_SHARE = 0.002
# A gene counts if this many of a group's cells lead in it, and at least a third of them.
_LEAST_SHARING = 3
# A group's genes are found on its core: the cells with this share of its median surprise.
_CORE = 0.5
# A cell with this share is as likely a member as not,
_MEMBER = 1 / 3
# and the odds grow as this power of the share. Measuring the cells again bears that out.
_ODDS_POWER = 3
# A group's evidence must pass this share of the logarithm of the ways to choose its cells.
_SEARCHED = 0.5
_MOST_ROUNDS = 5
# Cells are linked through this many of each gene's leaders.
_LINKED = 15
# The search ends once so many seeds in a row have come to nothing.
_PATIENCE = 20


class RareType(NamedTuple):
    """The cells that lead in any of a type's genes, and the chance that each is of that type."""

    cells: Array
    chances: Array

    def members(self) -> Array:
        """List the cells that are more likely of this type than not."""
        return self.cells[self.chances >= 0.5]


def rare_below(n_cells: int) -> float:
    """Give the size under which a group is rare."""
    return max(COMMON, _SHARE * n_cells)


def find_rare_types(leaders: Leaders, strictness: float, work: Work) -> list[RareType]:
    """Grow seeds into groups, the most strongly linked first. No cell is a member of two."""
    search = _Search(leaders, strictness)
    is_tried = np.zeros(leaders.n_cells, bool)
    found = []
    n_failed = 0
    for seed in search.seeds():
        if search.is_taken[seed].any() or is_tried[seed].all():
            continue
        work.check()
        is_tried[seed] = True
        group = search.grow(seed)
        if group is None:
            n_failed += 1
            if n_failed == _PATIENCE:
                break
            continue

        n_failed = 0
        search.is_taken[group.members()] = True
        # A larger group is a state of common cells, or a cluster that the graph can show.
        if len(group.members()) < rare_below(leaders.n_cells):
            found.append(group._replace(cells=leaders.order[group.cells]))
    return found


class _Search:
    """The leaders by gene and by cell, and which cells are in a group already."""

    def __init__(self, leaders: Leaders, strictness: float) -> None:
        self.is_taken = np.zeros(leaders.n_cells, bool)
        self._leaders = leaders
        self._strictness = strictness

        genes, ranks = np.nonzero(leaders.surprises)
        entries = (leaders.surprises[genes, ranks], (leaders.cells[genes, ranks], genes))
        self._by_cell = sp.csr_matrix(entries, shape=(leaders.n_cells, len(leaders.cells)))

    def seeds(self) -> Array:
        """List each cell with its strongest links, the most strongly linked first."""
        n_cells = self._leaders.n_cells
        partners = np.zeros((n_cells, _LEAST_CELLS - 1), np.int32)
        strengths = np.zeros((n_cells, _LEAST_CELLS - 1))
        _link(
            self._by_cell.indptr.astype(np.int64),
            self._by_cell.indices.astype(np.int32),
            self._by_cell.data,
            np.ascontiguousarray(self._leaders.cells[:, :_LINKED]),
            np.ascontiguousarray(self._leaders.surprises[:, :_LINKED]),
            np.zeros(n_cells),
            partners,
            strengths,
        )
        weakest = strengths[:, -1]
        cells = np.flatnonzero(weakest)
        cells = cells[np.argsort(-weakest[cells], kind="stable")]
        return np.column_stack([cells, partners[cells]])

    def grow(self, seed: Array) -> RareType | None:
        """Find a group's genes, then the cells that lead in those, and repeat."""
        core = np.sort(seed)
        for _ in range(_MOST_ROUNDS):
            genes, evidence = self._shared_genes(core)
            if not len(genes):
                return None
            by_chance = _SEARCHED * _log_ways(self._leaders.n_cells, len(core))

            cells, shares = self._shares_of_surprise(genes, core)
            last_core, core = core, cells[shares >= _CORE]
            if len(core) < _LEAST_CELLS:
                return None
            if np.array_equal(core, last_core):
                break

        if len(genes) < _LEAST_GENES or evidence <= self._strictness * by_chance:
            return None
        odds = (shares / _MEMBER) ** _ODDS_POWER
        return RareType(cells, odds / (1 + odds))

    def _shared_genes(self, cells: Array) -> tuple[Array, float]:
        """Find the genes in which more cells lead than chance allows, and sum their evidence."""
        least = max(_LEAST_SHARING, -(-len(cells) // 3))
        n_leading = np.bincount(self._by_cell[cells].indices)
        genes = np.flatnonzero(n_leading >= least)
        is_own = np.isin(self._leaders.cells[genes], cells)
        ranked = -np.sort(-self._leaders.surprises[genes] * is_own, axis=1)

        # The chance that j of the cells are as surprising as the j-th is, in any of the genes.
        counts = np.arange(least, min(len(cells), ranked.shape[1]) + 1)
        evidence = counts * ranked[:, counts - 1] - _log_ways(len(cells), counts)
        evidence = evidence.max(axis=1, initial=0) - np.log(self._leaders.n_seen)
        return genes[evidence > 0], float(np.sort(evidence[evidence > 0]).sum())

    def _shares_of_surprise(self, genes: Array, core: Array) -> tuple[Array, Array]:
        """List the free cells that lead in some genes, and their surprise over the core's."""
        surprises = self._leaders.surprises[genes]
        cells, places = np.unique(self._leaders.cells[genes][surprises > 0], return_inverse=True)
        totals = np.bincount(places, surprises[surprises > 0])
        typical = np.median(totals[np.isin(cells, core)])
        is_free = ~self.is_taken[cells]
        return cells[is_free], totals[is_free] / typical


def _log_ways(n: int, chosen: Array | int) -> Array:
    return gammaln(n + 1) - gammaln(chosen + 1) - gammaln(n - chosen + 1)


@kernel
def _link(
    indptr: Array,
    genes: Array,
    own: Array,
    leaders: Array,
    surprises: Array,
    sums: Array,
    partners: Array,
    strengths: Array,
) -> None:
    """Find each cell's strongest links: the product of two cells' surprises, summed over genes."""
    for cell in range(len(partners)):
        for entry in range(indptr[cell], indptr[cell + 1]):
            gene = genes[entry]
            if own[entry] >= surprises[gene, -1]:
                for rank in range(leaders.shape[1]):
                    sums[leaders[gene, rank]] += own[entry] * surprises[gene, rank]
        sums[cell] = 0

        # Insert them by falling strength, and leave `sums` zero. A tie goes to the earlier cell.
        for entry in range(indptr[cell], indptr[cell + 1]):
            gene = genes[entry]
            if own[entry] < surprises[gene, -1]:
                continue
            for other in leaders[gene]:
                strength = sums[other]
                sums[other] = 0
                for slot in range(partners.shape[1]):
                    if (strength, -other) > (strengths[cell, slot], -partners[cell, slot]):
                        strength, strengths[cell, slot] = strengths[cell, slot], strength
                        other, partners[cell, slot] = partners[cell, slot], other
