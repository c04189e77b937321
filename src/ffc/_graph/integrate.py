"""Integrate the samples of a study however they nest, and measure what came of it.

A cell pairs within all other samples together, so it would pair with its replicate, and conditions
or labs would never meet. Samples that mix already are therefore corrected as one group.
"""

from __future__ import annotations

import inspect
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime.kernel import Array
from .._runtime.threads import Work
from .labels import compact, group_means, n_groups, split_by_group
from .mnn import MNN_NEIGHBORS, correct, fitted_cells
from .search import Index

# At a strength of 1, all cells move in so many rounds, and those still on their way in more.
_ROUNDS = 2
_MORE_ROUNDS = 10
# Samples with this much mixing are replicates. Conditions that differ in one small type mix so
# well too, so the second level is taken where the first joins all samples.
_REPLICATES = (0.5, 0.9)
# Samples with less mixing than this have not met.
_MET = 0.25
# A cell was merged with other cells if so many of its neighbours came from far away.
_FAR_NEIGHBORS = 0.2
# A sample's own batch effect is the gap that all but this share of its cells have crossed.
_LEAST_MOVED = 0.1
# Samples of mixed types, even from two studies, mostly cross less than this share of the distance
# between their own types. A sorted one has little such distance, and crosses more.
_SORTED = 0.75
# A few far cells are found in any sample. This share of it is a type, if it is so many cells.
_MERGED_SHARE = 0.05
_LEAST_MERGED = 10

# Harmony's default number of soft clusters: one for so many cells, up to a limit.
_CELLS_PER_CLUSTER = 30
_MOST_CLUSTERS = 100
# Harmony stops once a round gains less than this. Newer versions' default stops it half done.
_TOLERANCE = 1e-4
# Its default penalty on clusters of one sample.
_THETA = 2.0


class Outcome(NamedTuple):
    """What an integration did. Mixing is that of the two groups of samples that mix worst."""

    mixing_before: float
    mixing_after: float
    apart: Array  # The samples that have still not met the others.
    merged: Array  # The samples with cells that came from further apart than types lie.
    n_merged: int  # Those cells


def integrate_samples(points: Array, samples: Array, strength: float, work: Work) -> Array:
    """Correct groups of samples onto each other, and then the samples themselves."""
    n_rounds = int(np.ceil(_ROUNDS * strength))
    n_more = round(_MORE_ROUNDS * strength)

    candidates = (_joined(points, samples, least, work) for least in _REPLICATES)
    groups = next((groups for groups in candidates if n_groups(groups) > 1), samples)
    has_replicates = n_groups(groups) < n_groups(samples)
    while True:
        points = correct(points, groups, n_rounds=n_rounds, n_more=n_more, work=work).points

        # The conditions of each lab may have met, and the labs not yet.
        larger = _joined(points, groups, _MET, work)
        if n_groups(larger) in (1, n_groups(groups)):
            break
        groups = larger

    if not has_replicates:
        return points
    # Replicates mix already, and each round costs close types some of their difference.
    return correct(points, samples, n_rounds=n_rounds // 2, work=work).points


def outcome_of(points: Array, corrected: Array, samples: Array, work: Work) -> Outcome:
    """Measure how the samples mixed before and after, and what was merged."""
    work.report("measuring the mixing", 0)
    cells = fitted_cells(samples)
    weights = np.bincount(samples) / np.bincount(samples[cells])
    points, corrected, samples = points[cells], corrected[cells], samples[cells]

    near = _neighbors(corrected, work)
    _, before = _join_by_mixing(_neighbors(points, work), samples, 0)
    _, after = _join_by_mixing(near, samples, 0)
    groups, _ = _join_by_mixing(near, samples, _MET)
    apart = np.flatnonzero(groups != np.bincount(groups[samples]).argmax())

    n_far = np.bincount(samples, _came_from_far(points, corrected, samples, near))
    least = np.maximum(_MERGED_SHARE * np.bincount(samples), _LEAST_MERGED)
    merged = np.flatnonzero(n_far >= least)
    n_merged = int(n_far[merged] @ weights[merged])
    return Outcome(before, after, apart, merged, n_merged)


def _neighbors(points: Array, work: Work) -> Array:
    return Index(points, work).nearest_others(MNN_NEIGHBORS).indices


def _joined(points: Array, samples: Array, least: float, work: Work) -> Array:
    """Give each cell the group of samples that mix with its own."""
    if n_groups(samples) <= 2:
        return samples
    cells = fitted_cells(samples)
    near = _neighbors(points[cells], work)
    groups, _ = _join_by_mixing(near, samples[cells], least)
    return groups[samples]


def _join_by_mixing(near: Array, samples: Array, least: float) -> tuple[Array, float]:
    """Join the two groups that mix best, while they mix at `least` so well.

    Mixing is the density of edges between two groups, over the geometric mean of that within each.
    It is 1 for one cloud. Return each sample's group, and the worst mixing that was joined.
    """
    n_samples = n_groups(samples)
    edges = np.zeros((n_samples, n_samples))
    np.add.at(edges, (samples[:, None], samples[near]), 1)
    edges += edges.T
    sizes = np.bincount(samples)
    by_chance = (np.outer(sizes, sizes) - np.diag(sizes)) * 2 * near.shape[1] / len(near)

    groups = np.arange(n_samples, dtype=np.uint32)
    worst = 1.0
    while len(edges) > 1:
        # One edge more on both sides makes a sample of three cells mix with any.
        density = (edges + 1) / (by_chance + 1)
        within = np.sqrt(np.diag(density))
        mixing = np.triu(density / np.outer(within, within), 1)
        first, second = np.unravel_index(mixing.argmax(), mixing.shape)
        if mixing[first, second] < least:
            break

        worst = min(worst, float(mixing[first, second]))
        groups = compact(np.where(groups == second, first, groups))
        edges = _add_up(edges, first, second)
        by_chance = _add_up(by_chance, first, second)
    return groups, worst


def _add_up(table: Array, first: np.intp, second: np.intp) -> Array:
    """Fold the second row and column of a square table into the first."""
    table[first] += table[second]
    table[:, first] += table[:, second]
    return np.delete(np.delete(table, second, axis=0), second, axis=1)


def _came_from_far(points: Array, corrected: Array, samples: Array, near: Array) -> Array:
    """Mark the cells whose new neighbours lay further from them than types usually do."""
    moves = corrected - points
    gaps = np.column_stack([np.linalg.norm(moves - moves[others], axis=1) for others in near.T])
    gaps = np.quantile(gaps, 1 - _FAR_NEIGHBORS, axis=1)

    within = points - group_means(points, samples)[samples]
    between_types = _distance_between_types(within)
    is_far = np.zeros(len(points), bool)
    for cells in split_by_group(samples):
        shared = np.quantile(gaps[cells], _LEAST_MOVED)
        # In a small sample, noise passes for types.
        between_own = min(_distance_between_types(within[cells]), between_types)
        is_sorted = np.median(gaps[cells]) > _SORTED * between_own
        is_far[cells] = is_sorted | (gaps[cells] > shared + between_types)
    return is_far


def _distance_between_types(centred: Array) -> float:
    """Estimate how far two cells typically lie apart, beyond noise."""
    variances = np.linalg.eigvalsh(centred.T @ centred / len(centred))
    # In few dimensions, every one may hold types.
    noise = np.median(variances) if len(variances) > 10 else 0
    return float(np.sqrt(2 * np.maximum(variances - noise, 0).sum()))


def require_harmony() -> ModuleType:
    """Import harmonypy, or say how to get it."""
    try:
        import harmonypy
    except ImportError:
        raise ValueError(
            "Harmony needs harmonypy, which is under the GPL and so is not installed with ffc. "
            "Run `pip install harmonypy`, or take MNN: method='mnn' (--integrate-with mnn)."
        ) from None
    return harmonypy


def run_harmony(
    points: Array, batches: pd.DataFrame, *, strength: float, seed: int, n_threads: int
) -> Array:
    """Correct cells x components for each column of `batches`."""
    run = require_harmony().run_harmony
    # The default gives a few dozen cells no cluster at all.
    n_clusters = int(np.clip(round(len(points) / _CELLS_PER_CLUSTER), 2, _MOST_CLUSTERS))
    options = {
        "nclust": n_clusters,
        "theta": _THETA * strength,
        "epsilon_harmony": _TOLERANCE,
        "random_state": seed % 2**31,
        "verbose": False,
    }
    if "ncores" in inspect.signature(run).parameters:
        options["ncores"] = n_threads

    # Every version takes components x cells. Which way round it answers has changed.
    result = run(points.T.astype(np.float64), batches, list(batches), **options)
    corrected = np.asarray(result.Z_corr, np.float32)
    answers = [answer for answer in (corrected, corrected.T) if answer.shape == points.shape]
    return np.ascontiguousarray(min(answers, key=lambda answer: np.abs(answer - points).sum()))
