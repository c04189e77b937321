"""Bookkeeping on labels: arrays that number groups from 0. Kernels take them as uint32."""

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array, kernel

# Where labels are signed, these stand for no group.
NO_LABEL = -1  # A cell, or a group of cells, without a label
NO_CELLS = -2  # A group without cells
MIXED = -3  # A group whose cells have several labels

# A sample keeps this many cells of each label.
_LEAST_SAMPLED = 100


def n_groups(labels: Array) -> int:
    """Count the groups, empty ones included."""
    return int(labels.max()) + 1 if len(labels) else 0


def relabel(labels: Array, table: Array, otherwise: float | str = NO_LABEL) -> Array:
    """Look each label up in a table. `NO_LABEL` gets `otherwise`."""
    return np.append(table, otherwise)[labels]


def expand(values: Array, cells: Array, n_cells: int, elsewhere: float) -> Array:
    """Extend the values of some cells to all cells."""
    expanded = np.full((n_cells, *values.shape[1:]), elsewhere, values.dtype)
    expanded[cells] = values
    return expanded


def evenly_spaced(items: Array, count: float) -> Array:
    """Take up to `count` of some items, evenly."""
    if count >= len(items):
        return items
    positions = np.linspace(0, len(items) - 1, max(int(count), 1))
    return items[positions.astype(np.intp)]


def sample_cells(
    n_cells: int, labellings: list[Array], count: int, *, least: int = _LEAST_SAMPLED
) -> Array:
    """Choose about `count` cells in rising order, with at `least` so many of each label."""
    if count >= n_cells:
        return np.arange(n_cells)

    shuffled = np.random.default_rng(0).permutation(n_cells)
    chosen = [shuffled[:count]]
    for labels in labellings:
        # The shift makes the unlabelled cells group 0, which is skipped.
        groups = split_by_group((labels[shuffled] + 1).astype(np.uint32))
        chosen += [shuffled[group[:least]] for group in groups[1:]]
    return np.unique(np.concatenate(chosen))


def group_means(values: Array, groups: Array) -> Array:
    """Average rows by group, leaving out those with `NO_LABEL`. An empty group gets 0."""
    count = n_groups(groups)
    groups = groups.astype(np.int64, copy=False)
    sums = np.zeros((count, *values.shape[1:]))
    _add_rows(values.reshape(len(values), -1), groups, sums.reshape(count, -1))

    sizes = np.bincount(groups[groups >= 0], minlength=count)
    return (sums.T / np.maximum(sizes, 1)).T


def compact(labels: Array) -> Array:
    """Renumber groups in their order, leaving none empty."""
    is_used = np.zeros(n_groups(labels), bool)
    is_used[labels] = True
    new_number = np.cumsum(is_used, dtype=np.uint32) - np.uint32(1)
    return new_number[labels]


def in_order_of_appearance(labels: Array) -> Array:
    """Renumber groups by their first cells, so that their former numbers play no part."""
    _, first_cells, groups = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_cells)).astype(np.uint32)[groups]


def largest_first(labels: Array) -> Array:
    """Renumber groups by falling size. A tie goes to the lower number."""
    by_size = np.argsort(-np.bincount(labels), kind="stable")
    rank = np.empty(len(by_size), np.uint32)
    rank[by_size] = np.arange(len(by_size))
    return rank[labels]


def sort_by_group(labels: Array) -> tuple[Array, Array]:
    """Return `bounds` and `items`, such that group g holds `items[bounds[g] : bounds[g + 1]]`."""
    bounds = np.zeros(n_groups(labels) + 2, np.uint32)
    items = np.empty(len(labels), np.uint32)
    _counting_sort(labels, bounds, items)
    return bounds[:-1], items


def split_by_group(labels: Array) -> list[Array]:
    """List the items of each group."""
    bounds, items = sort_by_group(labels)
    return np.split(items, bounds[1:-1])


def intersect(coarse: Array, fine: Array) -> Array:
    """Give each pair of labels that occurs a group of its own, in the order of `coarse`."""
    bounds, items = sort_by_group(coarse)
    latest = np.full(n_groups(fine), -1)
    pairs = np.empty(len(coarse), np.uint32)
    _intersect(bounds, items, fine, latest, pairs)
    return pairs


def label_groups(labels: Array, groups: Array) -> Array:
    """Give each group the label of its items, which must all agree."""
    group_labels = np.empty(n_groups(groups), np.uint32)
    group_labels[groups] = labels
    return group_labels


def adjusted_rand_index(first: Array, second: Array) -> float:
    """Compare two labellings, in time linear in the items."""
    pairs_in_both = _count_pairs(intersect(first, second))
    pairs_in_first = _count_pairs(first)
    pairs_in_second = _count_pairs(second)
    if pairs_in_first == pairs_in_second == pairs_in_both:
        return 1.0

    all_pairs = max(len(first) * (len(first) - 1.0), 1)
    by_chance = pairs_in_first * pairs_in_second / all_pairs
    at_best = (pairs_in_first + pairs_in_second) / 2
    return (pairs_in_both - by_chance) / (at_best - by_chance)


def one_hot(labels: Array, n_labels: int) -> sp.csr_matrix:
    """Make a cells x labels matrix with 1 at each cell's label, and nothing for `NO_LABEL`."""
    labelled = labels >= 0
    indptr = np.concatenate([[0], np.cumsum(labelled)])
    ones = np.ones(indptr[-1], np.float32)
    return sp.csr_matrix((ones, labels[labelled], indptr), shape=(len(labels), n_labels))


def _count_pairs(labels: Array) -> float:
    """Count the ordered pairs of items that share a group."""
    sizes = np.bincount(labels)
    return float(np.sum(sizes * (sizes - 1.0)))


@kernel
def _add_rows(values: Array, groups: Array, sums: Array) -> None:
    """Add each row that has a group to that group's row of `sums`."""
    for row, group in enumerate(groups):
        if group >= 0:
            for column in range(values.shape[1]):
                sums[group, column] += values[row, column]


@kernel
def _counting_sort(labels: Array, bounds: Array, items: Array) -> None:
    """Fill `bounds` and `items`. `bounds` runs one place ahead while it serves as the cursors."""
    for label in labels:
        bounds[label + 2] += 1
    for group in range(2, len(bounds)):
        bounds[group] += bounds[group - 1]
    for item, label in enumerate(labels):
        items[bounds[label + 1]] = item
        bounds[label + 1] += 1


@kernel
def _intersect(bounds: Array, items: Array, fine: Array, latest: Array, pairs: Array) -> None:
    """Label the pairs, one coarse group at a time. `latest` is each fine group's last label."""
    count = 0
    for group in range(len(bounds) - 1):
        first_of_group = count
        for item in items[bounds[group] : bounds[group + 1]]:
            if latest[fine[item]] < first_of_group:
                latest[fine[item]] = count
                count += 1
            pairs[item] = latest[fine[item]]


def cross_table(groups: Array, n_rows: int, codes: Array) -> Array:
    """Count the cells of each group by their code. Cells that lack either are left out."""
    n_columns = max(n_groups(codes), 1)
    known = (groups >= 0) & (codes >= 0)
    pairs = groups[known].astype(np.int64) * n_columns + codes[known]
    return np.bincount(pairs, minlength=n_rows * n_columns).reshape(n_rows, n_columns)
