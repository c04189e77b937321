"""Measures of how far two groups of cells are from being one population.

docs/method.md gives the reasons. Nothing else compares a valley, a dip or an excess with a
threshold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._graph.labels import evenly_spaced
from .._runtime.kernel import Array, kernel, prefetch

# A discriminant is fitted on this many cells of each side.
FITTED_CELLS = 1500
# Silverman's rule, applied to the spread within a side.
_BANDWIDTH = 0.9
_BINS_PER_BANDWIDTH = 3
_MOST_BINS = 512
# The Gaussian that smooths a histogram reaches this many bins, or three bandwidths, each way.
_TAPS = 9
# It is scaled so that a smoothed count's variance equals its mean, as a plain count's does.
_SMOOTHER = np.sqrt(2) * np.exp(
    -0.5 * np.square(np.arange(-_TAPS, _TAPS + 1) / _BINS_PER_BANDWIDTH)
)

EVIDENCE = ("none", "gradient", "gap")
UNJUDGED = -1
NONE = 0
GRADIENT = 1
GAP = 2

# Density falls by this many standard errors in a gap. Searching one Gaussian rarely finds that,
_DIP = 2.5
# but hundreds of searches do, and so do eigenvectors, which draw one population toward two poles.
_SURE_DIP = 4.0
# Along eigenvectors, a gap also falls to under this share of its lower peak.
_DEEP_IN_GRAPH = 0.2
# Over the root of the number of cells, this is more excess than a search finds in noise.
_EXCESS = 1.6
# No cluster is opened across a gap that leaks more than this.
_LEAK = 1.5
# Close types overlap, and leave a gradient with a valley under this.
_SHALLOW = 0.9
# That counts if the contact is under this, so that modularity would cut there too.
_CONTACT = 1.0
# Added to a valley, so that the graph still ranks boundaries that are all empty.
_LEAST_VALLEY = 0.03
# This many clusters are each tried against the rest of a group. Each takes a pass over all of it.
_MOST_SINGLES = 50
# With fewer cells, a plane parts almost any two groups, and nothing can be told.
_CELLS_PER_DIMENSION = 2


class Separation(NamedTuple):
    """Two sides, seen along the line that separates them best."""

    # The lowest density between them, over the lower peak. 1 if it does not fall.
    valley: float
    # That fall, in standard errors.
    dip: float
    # The share of variance between the sides, less a Gaussian's. A graph alone has none.
    excess: float | None
    n_cells: int
    n_dims: int = 0


class Whitened:
    """Points on their own principal axes, largest first, and scaled to one spread."""

    def __init__(self, points: Array) -> None:
        n_points, n_dims = points.shape
        centred = points.astype(np.float64)
        self.centre = np.full(n_points, 1 / n_points) @ centred  # Quicker than `mean`.
        centred -= self.centre

        variances, rotation = np.linalg.eigh(centred.T @ centred / n_points)
        variances = np.maximum(variances[::-1], 0)
        rotation = rotation[:, ::-1]

        # Sampling scatters equal variances by about sqrt(dims / cells). Smaller ones mean nothing.
        floor = variances[n_dims // 2] * np.sqrt(n_dims / n_points) + 1e-9 * variances[0]
        self.spread = np.sqrt(variances + floor) if floor else np.ones(n_dims)
        self._whitening = rotation / self.spread
        self.whitened = centred @ self._whitening
        self._leverages: dict[int | None, Array] = {}

    def discriminate(self, sides: Array, n_axes: int | None = None) -> tuple[Array, Array]:
        """Fit a shrunken linear discriminant to each row of `sides`, a mask of the points.

        Return each point's score from the fit that leaves it out, and the directions for centred
        points.
        """
        whitened = self.whitened[:, :n_axes]
        n_points = sides.shape[1]
        targets = sides - sides.mean(axis=1, keepdims=True)
        weights = targets @ whitened / n_points

        # In least squares, leaving a point out needs no new fit, only the point's leverage.
        if n_axes not in self._leverages:
            squared_lengths = np.einsum("ij,ij->i", whitened, whitened)
            self._leverages[n_axes] = np.minimum((squared_lengths + 1) / n_points, 0.9)
        leverage = self._leverages[n_axes]
        scores = (weights @ whitened.T - leverage * targets) / (1 - leverage)
        return scores, self._whitening[:, :n_axes] @ weights.T


def separate(points: Array, first: Array, second: Array, *, spectral: bool = False) -> Separation:
    """Measure two sets of rows of `points`."""
    # Both sides are thinned alike, which keeps the shape of their density.
    rate = FITTED_CELLS / min(len(first), len(second))
    first = evenly_spaced(first, rate * len(first))
    second = evenly_spaced(second, rate * len(second))
    rows = np.concatenate([first, second])
    is_second = np.repeat([False, True], [len(first), len(second)])

    fitted_first = evenly_spaced(np.arange(len(first)), FITTED_CELLS)
    fitted_second = evenly_spaced(np.arange(len(second)), FITTED_CELLS)
    fitted = np.concatenate([fitted_first, len(first) + fitted_second])
    axes = Whitened(points.take(rows[fitted], axis=0))
    [scores], directions = axes.discriminate(is_second[None, fitted])

    # The other cells had no part in the fit, so a plain projection scores them fairly.
    if len(fitted) < len(rows):
        fitted_scores = scores
        scores = np.empty(len(rows))
        direction = directions[:, 0].copy()
        _project(points, rows.astype(np.intp, copy=False), axes.centre, direction, scores)
        scores[fitted] = fitted_scores
    return measure_scores(scores, is_second, points.shape[1], spectral=spectral)


def measure_scores(scores: Array, is_second: Array, n_dims: int, *, spectral: bool) -> Separation:
    """Measure two sides, given each cell's score."""
    valley, dip = valleys(scores[None], is_second[None])[0]
    n_cells = len(is_second)
    excess = None if spectral else _excess(scores, n_low=n_cells - int(is_second.sum()))
    return Separation(valley, dip, excess, n_cells, n_dims)


def _excess(scores: Array, n_low: int) -> float:
    """Cut the scores after the `n_low` lowest, and compare that with the same cut of a Gaussian."""
    variance = scores.var()
    if not variance:
        return 0.0
    ordered = np.partition(scores, n_low)
    share = n_low / len(scores)
    difference = ordered[n_low:].mean() - ordered[:n_low].mean()
    between_sides = share * (1 - share) * difference**2 / variance
    in_a_gaussian = np.exp(-(ndtri(share) ** 2)) / (2 * np.pi * share * (1 - share))
    return float(between_sides - in_a_gaussian)


def valleys(scores: Array, sides: Array) -> Array:
    """For each row of scores, find the surest dip between its sides. Return its valley and dip."""
    result = np.empty((len(scores), 2))
    scratch = np.empty((3, _MOST_BINS))
    _valleys(np.ascontiguousarray(scores), np.ascontiguousarray(sides), _SMOOTHER, scratch, result)
    return result


@kernel
def _project(points: Array, rows: Array, centre: Array, direction: Array, scores: Array) -> None:
    """Score some rows along a direction."""
    for position, row in enumerate(rows):
        prefetch(points, rows[min(position + 8, len(rows) - 1)])
        total = 0.0
        for axis in range(len(direction)):
            total += (points[row, axis] - centre[axis]) * direction[axis]
        scores[position] = total


@kernel
def _describe_sides(scores: Array, is_high: Array) -> tuple[float, float, float, float]:
    """Return the low and the high side's mean, their pooled spread, and the smaller one's size."""
    n_high = 0.0
    high = 0.0
    high_squares = 0.0
    low = 0.0
    low_squares = 0.0
    for cell in range(len(scores)):
        score = scores[cell]
        weight = np.float64(is_high[cell])
        n_high += weight
        high += weight * score
        high_squares += weight * score**2
        low += (1 - weight) * score
        low_squares += (1 - weight) * score**2

    n_low = len(scores) - n_high
    high /= n_high
    low /= n_low
    variances = high_squares / n_high - high**2 + low_squares / n_low - low**2
    return low, high, np.sqrt(max(variances, 0.0) / 2), min(n_high, n_low)


@kernel
def _valleys(scores: Array, sides: Array, smoother: Array, scratch: Array, result: Array) -> None:
    """Estimate each row's density on a grid, and search it between the means of the two sides."""
    counts = scratch[0]
    density = scratch[1]
    peak_above = scratch[2]
    for row in range(len(scores)):
        result[row, 0] = 1.0
        result[row, 1] = 0.0
        low, high, spread, n_smaller = _describe_sides(scores[row], sides[row])
        if not high > low:
            continue

        # The grid reaches a margin past both means.
        bandwidth = _BANDWIDTH * spread * n_smaller**-0.2
        margin = 2 * spread + 4 * bandwidth
        span = high - low + 2 * margin
        bin_width = max(bandwidth / _BINS_PER_BANDWIDTH, span / (len(counts) - 3))
        n_bins = int(span / bin_width) + 2

        # Each cell is shared between the two bins around it.
        for step in range(n_bins):
            counts[step] = 0
        for cell in range(scores.shape[1]):
            place = (scores[row, cell] - low + margin) / bin_width
            if 0 <= place < n_bins - 1:
                fraction = place - int(place)
                counts[int(place)] += 1 - fraction
                counts[int(place) + 1] += fraction

        # Smooth from the top down, and note the highest density at or above each bin.
        peak = 0.0
        for step in range(n_bins - 1, -1, -1):
            total = 0.0
            for other in range(max(step - _TAPS, 0), min(step + _TAPS + 1, n_bins)):
                total += counts[other] * smoother[other - step + _TAPS]
            peak = max(peak, total)
            density[step] = total
            peak_above[step] = peak

        # Walk up to the high mean. Anscombe's transform turns a fall into standard errors.
        peak_below = 0.0
        for step in range(int((high - low + margin) / bin_width) + 1):
            peak_below = max(peak_below, density[step])
            lower_peak = min(peak_below, peak_above[step])
            dip = np.sqrt(2 * lower_peak + 0.75) - np.sqrt(2 * density[step] + 0.75)
            if step * bin_width >= margin and dip > result[row, 1]:
                result[row, 0] = density[step] / lower_peak
                result[row, 1] = dip


class Boundary(NamedTuple):
    """What lies between two groups of cells."""

    contact: float  # The weight between them, over what their degrees would give in a random graph.
    separation: Separation

    @property
    def leak(self) -> float:
        """How weak the boundary is, by both measures. Clusters open and join in this order."""
        return leak(self.contact, self.separation.valley)


def leak(contact: Any, valley: Any) -> Any:
    """Combine contact and valley, of one boundary or of an array of them."""
    return contact * (valley + _LEAST_VALLEY)


def level(separation: Separation, *, doubted: bool = False) -> int:
    """Judge one pair of sides. A graph alone shows gaps, but cannot tell a gradient from none."""
    if separation.excess is None:
        is_gap = separation.valley < _DEEP_IN_GRAPH and separation.dip > _SURE_DIP
        return GAP if is_gap else UNJUDGED

    if separation.dip > (_SURE_DIP if doubted else _DIP):
        return GAP

    by_chance = _EXCESS / np.sqrt(min(separation.n_cells, FITTED_CELLS))
    return GRADIENT if separation.excess > by_chance else NONE


def opens(boundary: Boundary) -> bool:
    """Say whether the default clusters are cut here: across a gap, or a gradient with a valley."""
    evidence = level(boundary.separation)
    if evidence == GAP:
        return boundary.leak < _LEAK
    if evidence == GRADIENT:
        return boundary.separation.valley < _SHALLOW and boundary.contact < _CONTACT
    return False


def is_one_population(
    sizes: Array, first_side: Array, n_dims: int, measure: Callable[[Array], Separation]
) -> bool:
    """Test some clusters: neither their two main sides nor any one of them may show evidence.

    `measure` compares the clusters of a mask with the rest.
    """
    if sizes.sum() < _CELLS_PER_DIMENSION * n_dims:
        return False
    if level(measure(first_side)) != NONE:
        return False
    if len(sizes) <= 2:
        return True

    # Large clusters go first: they are thinned the most, and so are the quickest to try.
    for cluster in np.argsort(-sizes, kind="stable")[:_MOST_SINGLES]:
        if level(measure(np.arange(len(sizes)) == cluster)) != NONE:
            return False
    return True


def tree_levels(node: Array, separations: Sequence[Separation], within_population: Array) -> Array:
    """Judge a tree's splits, less what the search for a split would find in one population.

    Split s opens `node[s]`. The first splits are joins of given clusters, and `within_population`
    has an entry for each of those.
    """
    n_splits = len(node)
    n_nodes = 2 * n_splits + 1
    children = [slice(2 * split + 1, 2 * split + 3) for split in range(n_splits)]

    # Below a split with no evidence, a gap must be sure, and on a graph alone it cannot be.
    levels = np.empty(n_splits, np.int8)
    doubted = np.zeros(n_nodes, bool)
    for split, separation in enumerate(separations):
        is_doubted = doubted[node[split]]
        on_graph_alone = separation.excess is None
        if split < len(within_population):
            says_nothing = within_population[split]
        else:
            too_few_cells = separation.n_cells < _CELLS_PER_DIMENSION * separation.n_dims
            says_nothing = too_few_cells or (on_graph_alone and is_doubted)

        if says_nothing:
            levels[split] = UNJUDGED if on_graph_alone else NONE
        else:
            levels[split] = level(separation, doubted=is_doubted)
        doubted[children[split]] = levels[split] <= NONE or (is_doubted and levels[split] != GAP)

    # A gradient there needs a gap somewhere in that population, because a slice of a Gaussian is
    # no Gaussian, and would pass for a gradient.
    has_gap = np.zeros(n_nodes, bool)
    for split in reversed(range(n_splits)):
        has_gap[node[split]] = levels[split] == GAP or has_gap[children[split]].any()

    is_slice = np.zeros(n_nodes, bool)
    for split, parent in enumerate(node):
        is_population = levels[split] == NONE and not has_gap[parent]
        is_slice[children[split]] = is_slice[parent] or is_population
    return np.where(is_slice[node], NONE, levels).astype(np.int8)
