"""Measures of how far two groups of cells are from being one population."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..graph.labels import spaced
from ..runtime.compiling import Array, kernel, prefetch

FITTED = 1500  # Cells of each side that a discriminant is fitted on.
_BANDWIDTH = 0.9  # Silverman's rule, applied to the spread within a side.
_BINS_PER_BANDWIDTH, _TAPS = 3, 9  # The kernel is cut off at three bandwidths.
_MOST_BINS = 512


class Separation(NamedTuple):
    """Two sides, seen along the line that separates them best."""

    valley: float  # The lowest density between them, over the lower peak. 1 if it does not fall.
    dip: float  # That fall, in standard errors.
    excess: float | None  # The share of variance between the sides, less a Gaussian's. A graph alone has none.
    n_cells: int
    n_dims: int = 0


class Axes:
    """Points on their own principal axes, largest first."""

    def __init__(self, points: Array) -> None:
        centred = points.astype(np.float64)
        self.centre = np.full(len(centred), 1 / len(centred)) @ centred
        centred -= self.centre
        n, n_dims = centred.shape
        variances, rotation = np.linalg.eigh(centred.T @ centred / n)
        variances, rotation = np.maximum(variances[::-1], 0), rotation[:, ::-1]
        # Sampling scatters equal variances by about sqrt(dimensions / cells), so smaller ones mean nothing.
        floor = variances[n_dims // 2] * np.sqrt(n_dims / n) + 1e-9 * variances[0]
        self.spread = np.sqrt(variances + floor) if floor else np.ones(n_dims)
        self._whitening = rotation / self.spread
        self.whitened = centred @ self._whitening
        self._leverages: dict[int | None, Array] = {}

    def discriminate(self, sides: Array, n_axes: int | None = None) -> tuple[Array, Array]:
        """Fit a shrunken linear discriminant to each row of `sides`, a mask of the points.

        Return each point's score from the fit that leaves it out, and the directions for centred points.
        """
        whitened, n = self.whitened[:, :n_axes], sides.shape[1]
        wanted = sides - sides.mean(axis=1, keepdims=True)
        weights = wanted @ whitened / n
        if n_axes not in self._leverages:
            self._leverages[n_axes] = np.minimum((np.einsum("ij,ij->i", whitened, whitened) + 1) / n, 0.9)
        leverage = self._leverages[n_axes]
        scores = (weights @ whitened.T - leverage * wanted) / (1 - leverage)
        return scores, self._whitening[:, :n_axes] @ weights.T


def separate(points: Array, first: Array, second: Array, *, spectral: bool = False) -> Separation:
    """Measure two sets of rows of `points`. Both are thinned alike, which keeps the shape of their density."""
    rate = FITTED / min(len(first), len(second))
    sides = [spaced(side, rate * len(side)) for side in (first, second)]
    fitted = [spaced(np.arange(len(side)), FITTED) for side in sides]
    rows, side = np.concatenate(sides), np.repeat([False, True], [len(side) for side in sides])
    known = np.concatenate([fitted[0], len(sides[0]) + fitted[1]])
    axes = Axes(points.take(rows[known], axis=0))
    [scores], directions = axes.discriminate(side[None, known])
    if len(known) < len(rows):
        held_out, scores = scores, np.empty(len(rows))
        _project(points, rows.astype(np.intp, copy=False), axes.centre, directions[:, 0].copy(), scores)
        scores[known] = held_out
    return measured(scores, side, points.shape[1], spectral=spectral)


def measured(scores: Array, side: Array, n_dims: int, *, spectral: bool) -> Separation:
    """Measure two sides, given each cell's score."""
    (valley, dip), n_low = valleys(scores[None], side[None])[0], len(side) - int(side.sum())
    return Separation(valley, dip, None if spectral else _excess(scores, n_low), len(side), n_dims)


@kernel
def _project(points: Array, rows: Array, centre: Array, direction: Array, scores: Array) -> None:
    """Score some rows along a direction."""
    for place, row in enumerate(rows):
        prefetch(points, rows[min(place + 8, len(rows) - 1)])
        total = 0.0
        for axis in range(len(direction)):
            total += (points[row, axis] - centre[axis]) * direction[axis]
        scores[place] = total


def _excess(scores: Array, n_low: int) -> float:
    ordered, share = np.partition(scores, n_low), n_low / len(scores)
    if not (variance := scores.var()):
        return 0.0
    between = share * (1 - share) * (ordered[n_low:].mean() - ordered[:n_low].mean()) ** 2 / variance
    return float(between - np.exp(-(ndtri(share) ** 2)) / (2 * np.pi * share * (1 - share)))


def valleys(scores: Array, sides: Array) -> Array:
    """For each row of scores, find the surest dip between its sides. Return its valley and dip."""
    found = np.empty((len(scores), 2))
    _valleys(np.ascontiguousarray(scores), np.ascontiguousarray(sides), _SMOOTHER, np.empty((3, _MOST_BINS)), found)
    return found


# Scaled so that a smoothed count's variance equals its mean, as a plain count's does.
_SMOOTHER = np.sqrt(2) * np.exp(-0.5 * np.square(np.arange(-_TAPS, _TAPS + 1) / _BINS_PER_BANDWIDTH))


@kernel
def _valleys(scores: Array, sides: Array, smoother: Array, scratch: Array, found: Array) -> None:
    """See `valleys`."""
    counts, density, peak_above = scratch[0], scratch[1], scratch[2]
    n = scores.shape[1]
    for row in range(len(scores)):
        n_high = high = high_squares = low = low_squares = 0.0
        for cell in range(n):
            score, up = scores[row, cell], np.float64(sides[row, cell])
            n_high, high, high_squares = n_high + up, high + up * score, high_squares + up * score**2
            low, low_squares = low + (1 - up) * score, low_squares + (1 - up) * score**2
        high, low = high / n_high, low / (n - n_high)
        found[row, 0], found[row, 1] = 1.0, 0.0
        if not high > low:
            continue
        spread = np.sqrt(max(high_squares / n_high - high**2 + low_squares / (n - n_high) - low**2, 0.0) / 2)
        bandwidth = _BANDWIDTH * spread * min(n_high, n - n_high) ** -0.2
        margin = 2 * spread + 4 * bandwidth
        width = max(bandwidth / _BINS_PER_BANDWIDTH, (high - low + 2 * margin) / (len(counts) - 3))
        n_bins = int((high - low + 2 * margin) / width) + 2
        for step in range(n_bins):
            counts[step] = 0
        for cell in range(n):
            place = (scores[row, cell] - low + margin) / width
            if 0 <= place < n_bins - 1:
                counts[int(place)] += 1 - (place - int(place))
                counts[int(place) + 1] += place - int(place)
        peak = 0.0
        for step in range(n_bins - 1, -1, -1):
            total = 0.0
            for other in range(max(step - _TAPS, 0), min(step + _TAPS + 1, n_bins)):
                total += counts[other] * smoother[other - step + _TAPS]
            peak = max(peak, total)
            density[step], peak_above[step] = total, peak
        peak = 0.0
        for step in range(int((high - low + margin) / width) + 1):
            peak = max(peak, density[step])
            lower = min(peak, peak_above[step])
            dip = np.sqrt(2 * lower + 0.75) - np.sqrt(2 * density[step] + 0.75)  # Anscombe's transform
            if step * width >= margin and dip > found[row, 1]:
                found[row, 0], found[row, 1] = density[step] / lower, dip
