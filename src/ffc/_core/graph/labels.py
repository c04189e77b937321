"""Bookkeeping on labels: uint32 arrays that number groups from 0."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array, kernel

# Where labels are signed: a cell or a group without a label, a group without cells, and one with several labels.
NO_LABEL, NO_CELLS, MIXED = -1, -2, -3
_LEAST_SAMPLED = 100  # Cells of each label that a sample keeps.


def relabel(labels: Array, table: Array, otherwise: float | str = NO_LABEL) -> Array:
    """Look each label up in a table. `NO_LABEL` gets `otherwise`."""
    return np.append(table, otherwise)[labels]


def filled(values: Array, cells: Array, n: int, elsewhere: float) -> Array:
    """Extend the values of some cells to all `n`."""
    whole = np.full(n, elsewhere, values.dtype)
    whole[cells] = values
    return whole


def spaced(items: Array, count: float) -> Array:
    """Take up to `count` of some items, evenly."""
    return items if count >= len(items) else items[np.linspace(0, len(items) - 1, max(int(count), 1)).astype(np.intp)]


def sample_cells(n: int, labellings: list[Array], count: int) -> Array:
    """Choose about `count` of `n` cells in rising order, with enough of each label."""
    order = np.random.default_rng(0).permutation(n)
    chosen = [order[:count]]
    for labels in labellings if count < n else ():
        bounds, places = members((labels[order] + 1).astype(np.uint32))
        chosen += [order[own[:_LEAST_SAMPLED]] for own in np.split(places, bounds[1:-1])[1:]]
    return np.unique(np.concatenate(chosen))


def group_means(values: Array, groups: Array) -> Array:
    """Average rows by group, leaving out those with `NO_LABEL`. An empty group gets 0."""
    sums, groups = np.zeros((n_groups(groups), *values.shape[1:])), groups.astype(np.int64, copy=False)
    _add_rows(values.reshape(len(values), -1), groups, sums.reshape(len(sums), -1))
    return (sums.T / np.maximum(np.bincount(groups[groups >= 0], minlength=len(sums)), 1)).T


def n_groups(labels: Array) -> int:
    """Count the groups, empty ones included."""
    return int(labels.max()) + 1 if len(labels) else 0


def compact(labels: Array) -> Array:
    """Renumber groups in their order, leaving none empty."""
    used = np.zeros(n_groups(labels), bool)
    used[labels] = True
    return (np.cumsum(used, dtype=np.uint32) - np.uint32(1))[labels]


def largest_first(labels: Array) -> Array:
    """Renumber groups by falling size. A tie goes to the lower number."""
    ranking = np.argsort(-np.bincount(labels), kind="stable")
    rank = np.empty(len(ranking), np.uint32)
    rank[ranking] = np.arange(len(ranking))
    return rank[labels]


def members(labels: Array) -> tuple[Array, Array]:
    """Sort items by group. Group g holds `items[bounds[g] : bounds[g + 1]]`; return `bounds, items`."""
    bounds, items = np.zeros(n_groups(labels) + 2, np.uint32), np.empty(len(labels), np.uint32)
    _counting_sort(labels, bounds, items)
    return bounds[:-1], items


def intersect(coarse: Array, fine: Array) -> Array:
    """Give each pair of labels that occurs a group of its own, numbered in the order of `coarse`."""
    result, latest = np.empty(len(coarse), np.uint32), np.full(n_groups(fine), -1)
    _intersect(*members(coarse), fine, latest, result)
    return result


def lift(labels: Array, groups: Array) -> Array:
    """Label each group as its members, which must all agree."""
    lifted = np.empty(n_groups(groups), np.uint32)
    lifted[groups] = labels
    return lifted


def effective_count(sizes: Array) -> float:
    """Count groups so that tiny ones hardly matter: the exponential of the entropy of their sizes."""
    share = sizes[sizes > 0] / sizes.sum()
    return float(np.exp(-np.sum(share * np.log(share))))


def agreement(first: Array, second: Array) -> float:
    """Compute the adjusted Rand index of two labellings, in time linear in the items."""

    def pairs(sizes: Array) -> float:
        return float(np.sum(sizes * (sizes - 1.0)))

    both, a, b = (pairs(np.bincount(labels)) for labels in (intersect(first, second), first, second))
    chance = a * b / max(len(first) * (len(first) - 1.0), 1)
    return 1.0 if a == b == both else (both - chance) / ((a + b) / 2 - chance)


@kernel
def _add_rows(values: Array, groups: Array, sums: Array) -> None:
    """See `group_means`."""
    for row, group in enumerate(groups):
        for column in range(values.shape[1] if group >= 0 else 0):
            sums[group, column] += values[row, column]


@kernel
def _counting_sort(labels: Array, bounds: Array, items: Array) -> None:
    """See `members`. `bounds` runs one place ahead while it serves as each group's cursor."""
    for label in labels:
        bounds[label + 2] += 1
    for group in range(2, len(bounds)):
        bounds[group] += bounds[group - 1]
    for item, label in enumerate(labels):
        items[bounds[label + 1]] = item
        bounds[label + 1] += 1


@kernel
def _intersect(bounds: Array, items: Array, fine: Array, latest: Array, result: Array) -> None:
    """See `intersect`. `latest` holds the last number given to a part of each fine group."""
    count = 0
    for group in range(len(bounds) - 1):
        first = count
        for item in items[bounds[group] : bounds[group + 1]]:
            if latest[fine[item]] < first:
                latest[fine[item]] = count
                count += 1
            result[item] = latest[fine[item]]


def one_hot(labels: Array, n_labels: int, value: float = 1.0) -> sp.csr_matrix:
    """Make a cells x labels matrix with `value` at each cell's label, and nothing for a label of -1."""
    known = labels >= 0
    indptr = np.concatenate([[0], np.cumsum(known)])
    data = np.full(indptr[-1], value, np.float32)
    return sp.csr_matrix((data, labels[known], indptr), shape=(len(labels), n_labels))
