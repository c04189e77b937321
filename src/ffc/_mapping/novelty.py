"""The one rule for new types, which judges the query's own clusters. See docs/method.md.

Throughout, `given` is clusters x labels, and holds each cluster's mean posterior.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import pdist
from scipy.special import expit, softmax

from .._fire.confidence import Discriminant
from .._fire.growing import MIN_SIZE
from .._fire.hierarchy import Hierarchy
from .._genes.contrast import STANDARD_ERRORS
from .._genes.pca import NOISE
from .._genes.sums import Sums
from .._graph.embedding import Embedding
from .._graph.graph import content_order, load_graph
from .._graph.labels import compact, group_means, one_hot
from .._graph.search import unit_rows
from .._graph.weights import neighbor_graph
from .._runtime.kernel import Array
from .._runtime.threads import Work

# Pieces are finer than clusters, so that a close new type gets some to itself.
_PIECE_RESOLUTION = 2
# A diverse batch has two clusters, each with this share of the largest one's cells,
_SECOND_CLUSTER = 0.05
# that lie this share as far apart as the reference's clusters typically do.
_APART = 0.5
# A batch effect seldom takes a known type this many of the reference's spacings from its cells.
_BEYOND = 1.75
# The centre of a cluster with fewer cells is too noisy to compare.
_LEAST_CLUSTER = 20
# Two offsets with this cosine are taken for one batch effect.
_PARALLEL = 0.8
_MOST_COMPARED = 200

# Added to the shares of a label's cells, before their ratio is taken.
_LEAST_SHARE = 0.01
# A cluster's misfit is the log of how few cells come back, plus this times its loss of contrast.
_CONTRAST_WEIGHT = 4.5
# Over this misfit it is novel. Its doubt rises about that point, with this slope in log odds.
# The three are a logistic fit to types left out within studies, some with simulated protocols.
_NOVEL = 2.65
_DOUBT_SLOPE = 1.15
# So many genes make a cluster's score. A known type, even a treated one, stays under this.
_SCORED_GENES = 30
_OWN_GENES = 11.5
# Under this score it has no gene of its own, as dying cells have none, and is doubtful at most.
_NO_OWN_GENE = 0.5
# A gene counts if the cluster has this many times more of it.
_FOLD = 4
# With no other types beside it, a known type and a new one are equally often this like their label.
_EVEN_LIKENESS = 0.65
_LIKENESS_SLOPE = 10.0
# A known type is hardly ever less like it than this.
LEAST_LIKENESS = 0.2


class Batch(NamedTuple):
    """Some cells' own graph, their clusters, and the pieces of those."""

    graph: sp.csr_matrix
    clusters: Array
    pieces: Array


def cluster_alone(points: Array, work: Work) -> Batch:
    """Build the batch's graph, and cluster it."""
    matrix = neighbor_graph(points, work)
    graph, _ = load_graph(matrix, work, exact=False)
    embedding = Embedding("", points)
    hierarchy = Hierarchy(graph, content_order(graph), embedding, min_size=MIN_SIZE, work=work)
    temperature = hierarchy.auto_temperature()
    clusters = hierarchy.labels(temperature)
    return Batch(matrix, clusters, pieces=hierarchy.labels(temperature / _PIECE_RESOLUTION))


def is_diverse(known: Array, labels: Array, points: Array, clusters: Array, landed: Array) -> bool:
    """Test for two clusters that lie as far apart as types, as do the labels they `landed` on.

    Mutual pairs always exist, so a batch of one type would be moved onto whatever is nearest. Only
    a shift that separate types share is a batch effect.
    """
    centres = group_means(known, labels + 1)  # Unlabelled cells become a group.
    between_labels = pdist(centres[np.bincount(labels + 1) > 0])
    is_large = np.bincount(clusters) >= _SECOND_CLUSTER * np.bincount(clusters).max()
    if not len(between_labels):
        return False
    in_batch = pdist(group_means(points, clusters)[is_large])
    landed_on = pdist(group_means(centres[landed + 1], clusters)[is_large])
    return bool(np.any(np.minimum(in_batch, landed_on) >= _APART * np.median(between_labels)))


def lies_beyond(known: Array, labellings: list[Array], points: Array, spacings: Array) -> bool:
    """Test for a batch that is far from the known cells, and outside the radius of any label.

    `spacings` holds each cell's distance from the nearest known ones, over their own distances.
    """
    if np.median(spacings) <= _BEYOND:
        return False
    for labels in labellings:
        groups = compact(labels + 1)  # Unlabelled cells become a group.
        centres = group_means(known, groups)
        radii = group_means(np.square(known - centres[groups]).sum(axis=1), groups)
        if np.any(np.square(points.mean(axis=0) - centres).sum(axis=1) <= radii):
            return False
    return True


def holds_several_batches(points: Array, clusters: Array, labels: Array, spacing: Any) -> bool:
    """Test for labels that each come as two clusters, apart by the same offset."""
    centres = group_means(points, clusters)
    sizes = np.bincount(clusters)
    large = np.flatnonzero(sizes >= _LEAST_CLUSTER)[:_MOST_COMPARED]
    types = np.array([np.bincount(labels[clusters == cluster] + 1).argmax() for cluster in large])

    rows, columns = np.nonzero(np.triu(types[:, None] == types, 1))
    offsets = centres[large[rows]] - centres[large[columns]]

    # Within the cells' spacing, or in few dimensions, pieces of one type can line up by chance.
    is_apart = np.linalg.norm(offsets, axis=1) > spacing
    if is_apart.sum() < 2 or centres.shape[1] <= 3:
        return False
    directions = unit_rows(offsets[is_apart])
    types = types[rows[is_apart]]

    is_parallel = np.abs(directions @ directions.T) > _PARALLEL
    return bool((is_parallel & (types[:, None] != types)).any())


class Verdict(NamedTuple):
    """What is thought of each cluster."""

    is_novel: Array
    doubt: Array  # The chance that it is of no known type.
    likeness: Array  # A cosine: the cluster and its label, each from the reference's centre.


def judge(
    known: Array,
    labels: Array,
    values: Array,
    clusters: Array,
    given: Array,
    *,
    parents: Array,
    ridge: float,
    effects: Array | None,
    is_diverse: bool,
) -> Verdict:
    """Compare labelled reference cells with the query's, in one space.

    The clusters are pieces of coarser `parents`. `effects` are their `own_effects`, if both sides
    have genes.
    """
    sizes = np.bincount(clusters)
    main_label = given.argmax(axis=1)
    means = group_means(values, clusters)
    label_means = group_means(known, labels)
    expected = given @ label_means
    noise = group_means(np.square(values - means[clusters]).sum(axis=1), clusters)
    noise /= np.maximum(sizes - 1, 1)
    # Differences within two standard deviations of a label tell nothing.
    tolerance = 4 * float(np.square(known - label_means[labels]).mean())

    # The way back: with the batch effect added, which clusters do the reference's cells fall into?
    n_alike = np.bincount(main_label)[main_label]
    shift = _weighted_median(means - expected, np.sqrt(sizes / n_alike))
    discriminant = Discriminant.fit(values, one_hot(clusters, len(sizes)), ridge)
    back = softmax((discriminant(known + shift) + np.log(sizes)) / 2, axis=1)
    misfit = np.maximum(-_way_back(back, labels, given, sizes), 0)

    # The contrast: does a cluster differ from the other types as its label does from theirs?
    others = _other_types(given, sizes)
    centre = label_means.mean(axis=0)
    if others.any():
        found = means - others @ means
        contrast = _cosines(found, label_means[main_label] - others @ expected, noise, tolerance)
        usual = np.array([np.median(contrast[row > 0]) for row in others])
        misfit += _CONTRAST_WEIGHT * (usual - contrast)

    # A piece is judged by half with the rest of its parent, since a state is often a part of one.
    of_parent = np.bincount(parents, misfit * sizes) / np.bincount(parents, sizes).clip(1)
    misfit = (misfit + of_parent[parents]) / 2
    odds = _DOUBT_SLOPE * (misfit - _NOVEL)

    if effects is not None:
        score = np.linalg.norm(np.sort(effects, axis=1)[:, -_SCORED_GENES:], axis=1)
        odds = np.maximum(odds, score - _OWN_GENES)
        odds = np.where(score < _NO_OWN_GENE, np.minimum(odds, 0), odds)

    # In a batch of one type, a batch effect and a new type look alike. So both raise the doubt.
    likeness = _cosines(means - centre, expected - centre, noise, tolerance)
    if is_diverse:
        return Verdict(odds > 0, _doubt(odds, at_perfect_fit=-_DOUBT_SLOPE * _NOVEL), likeness)
    odds = _LIKENESS_SLOPE * (_EVEN_LIKENESS - likeness)
    doubt = _doubt(odds, at_perfect_fit=_LIKENESS_SLOPE * (_EVEN_LIKENESS - 1))
    return Verdict(likeness < LEAST_LIKENESS, doubt, likeness)


def _doubt(log_odds: Array, *, at_perfect_fit: float) -> Array:
    """Turn log odds into chances that start from 0, so that a perfect fit adds nothing to PEP."""
    floor = expit(at_perfect_fit)
    return np.maximum(expit(log_odds) - floor, 0) / (1 - floor)


def own_effects(sums: Sums, profiles: Array, given: Array) -> Array:
    """Say how far each gene is higher in each cluster than its labels and the protocol explain."""
    expected = given @ profiles
    # What the clusters of other types have too much of is the protocol's, or the sample's.
    expected += _other_types(given, sums.sizes) @ np.maximum(sums.means() - expected, 0)

    effects = np.empty(expected.shape)
    for cluster in range(len(given)):
        own = sums.moments(cluster)
        surplus = own.mean - expected[cluster] - STANDARD_ERRORS * np.sqrt(own.variance / own.size)
        is_own = np.expm1(own.mean) > _FOLD * np.expm1(expected[cluster])
        effects[cluster] = is_own * surplus / np.sqrt(own.variance + NOISE)
    return np.maximum(effects, 0)


def _way_back(back: Array, labels: Array, given: Array, sizes: Array) -> Array:
    """Give the log of the reference cells that each cluster gets, over those that it is due.

    That is averaged over two counts. Its label's cells alone say little if the cluster is the only
    one with that label, and all cells say little if its type is rare in the reference.
    """
    clusters = np.arange(len(sizes))
    main_label = given.argmax(axis=1)
    cells_given = given * sizes[:, None]
    due = cells_given[clusters, main_label] / cells_given.sum(axis=0)[main_label]
    got = group_means(back, labels)[main_label, clusters]
    of_label = (got + _LEAST_SHARE) / (due + _LEAST_SHARE)
    of_all = (back.sum(axis=0) + 1) / (len(back) * sizes / sizes.sum() + 1)
    return np.log(of_label * of_all) / 2


def _other_types(given: Array, sizes: Array) -> Array:
    """Weigh, for each cluster, those that have another label. Rows sum to 1, if there are any."""
    main_label = given.argmax(axis=1)
    weights = np.sqrt(sizes) * (main_label[:, None] != main_label)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)


def _weighted_median(rows: Array, weights: Array) -> Array:
    order = np.argsort(rows, axis=0)
    middle = np.argmax(np.cumsum(weights[order], axis=0) >= weights.sum() / 2, axis=0)
    return np.take_along_axis(rows, order, axis=0)[middle, np.arange(rows.shape[1])]


def _cosines(found: Array, expected: Array, noise: Array, tolerance: float) -> Array:
    """Compare rows, less the part of the squared length that is the `noise` of a mean.

    Both get one more dimension, of the squared length `tolerance`, so that short rows are alike.
    """
    squares = np.square(found).sum(axis=1)
    found_squares = np.maximum(squares - noise, squares / 4) + tolerance
    lengths = np.sqrt(found_squares * (np.square(expected).sum(axis=1) + tolerance))
    products = np.sum(found * expected, axis=1) + tolerance
    return np.minimum(np.divide(products, lengths, out=np.ones(len(found)), where=lengths > 0), 1)
