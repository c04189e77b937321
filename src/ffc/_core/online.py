"""New cells: labels from the heat of a frozen reference, and new fires where it gives none."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from . import mnn
from .fire import burn_all
from .graph import load_graph
from .groups import compact, largest_first, n_groups
from .jit import Array
from .method import Method
from .neighbors import Index, Neighbors, adaptive_graph, adaptive_weights
from .novelty import K, novelty
from .options import Options
from .posterior import Confidence, one_hot, summarize
from .work import Work

_PATCH_RESOLUTION = 1.5
_NEW_RESOLUTION = 0.7
_VOTERS = 20
_ANCHORS = 10_000
_MANY_DIMENSIONS = 15
_LOCAL = 0.3  # Local shifts also pull cells toward hubs, which blurs close types, so votes heed only this much.


class Reference(NamedTuple):
    """What is needed of a clustered reference."""

    points: Array
    labels: Array  # -1 for a cell without one
    membership: sp.csr_matrix  # Cells x clusters: the posterior, or the labels alone.
    n_neighbors: int
    paper_temperature: float | None  # Set if the paper's rule applies.


class Mapped(NamedTuple):
    """The query in the reference's terms. Labels from the reference's number of clusters on are new."""

    points: Array
    labels: Array
    confidence: Confidence
    votes: sp.csr_matrix  # Query x reference weights; rows sum to 1.
    n_pairs: int
    cautions: list[str]


def map_query(reference: Reference, query: Array, mnn_neighbors: int | None, seed: int, work: Work) -> Mapped:
    """Correct the query unless `mnn_neighbors` is `None`, label it, and find its new clusters."""
    index = Index(reference.points, work)
    work.report("clustering the query", 0)
    graph = adaptive_graph(Index(query, work).nearest_others(np.arange(len(query)), K))
    alone = Method(graph, Options(seed=seed), work)
    automatic = alone.temperature()
    patches = alone.labels(automatic / _PATCH_RESOLUTION)

    # Searches that can do with a sample of a large reference are made in one.
    sample = np.sort(np.random.default_rng(seed).permutation(len(reference.points))[: max(_ANCHORS, 5 * len(query))])
    points, shifted, n_pairs, cautions = query, query, 0, []
    if mnn_neighbors is not None and len(query) <= mnn_neighbors:
        cautions.append(
            f"The query has {len(query)} cells, too few to estimate a batch effect from {mnn_neighbors} mutual "
            "neighbours, so no batch correction was made. Map more cells together, or pass correction=None."
        )
    elif mnn_neighbors is not None:
        anchors = Index(reference.points[sample], work)
        points, pairs, shifted = mnn.correct(anchors, query, patches, mnn_neighbors, work)
        pairs[:, 1] = sample[pairs[:, 1]]
        n_pairs, cautions = len(pairs), _correction_cautions(reference, len(query), pairs)

    work.report("labelling", 0)
    near = index.nearest(points, max(K, 2 * reference.n_neighbors))
    votes = _votes(index, shifted + _LOCAL * (points - shifted), sample, work)
    if reference.paper_temperature is not None:
        labels, heat = _paper_labels(reference, reference.paper_temperature, points, near, seed, work)
    else:
        novel = novelty(index, near, query, points, patches, seed, work)
        labels, heat = _settled_labels(reference, votes, graph, novel, alone.labels(automatic / _NEW_RESOLUTION))
    return Mapped(points, labels, summarize(heat, labels), votes, n_pairs, cautions)


def _votes(reference: Index, points: Array, sample: Array, work: Work) -> sp.csr_matrix:
    """Weigh each new cell's neighbours in the reference. Rows sum to 1.

    In many dimensions a few central cells are near to everything, and a projected query is drawn toward
    them. Neighbours by angle, among the cells of `sample`, are free of that, and get a third of the vote.
    """

    def weights(index: Index, points: Array) -> sp.csr_matrix:
        near = index.nearest(points, _VOTERS)
        return _rows_to_one(near.matrix(adaptive_weights(near.distances), len(index.points)))

    def directions(points: Array) -> Array:
        centred = points - centre
        return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-30)

    if points.shape[1] < _MANY_DIMENSIONS:
        return weights(reference, points)
    centre = reference.points.mean(axis=0)
    by_angle = weights(Index(directions(reference.points[sample]), work), directions(points))
    by_angle = by_angle @ one_hot(sample, len(reference.points))
    return (2 * weights(reference, points) + by_angle) / 3


def heat_shares(votes: sp.csr_matrix, membership: sp.csr_matrix) -> sp.csr_matrix:
    """Share each new cell's heat among labels, with a handicap for large ones.

    Summed heat favours large labels, and the paper's mean heat favours small ones. This lies between.
    """
    sizes = np.asarray(membership.sum(axis=0)).ravel()
    return _rows_to_one(votes @ membership @ sp.diags((sizes + 1) ** -0.25))


def hottest(heat: sp.csr_matrix) -> Array:
    """Return each row's largest column, or -1 for an empty row. A tie goes to the lowest."""
    heat = sp.coo_matrix(heat)
    order = np.lexsort((-heat.col, heat.data))
    order = order[heat.data[order] > 0]
    best = np.full(heat.shape[0], -1)
    best[heat.row[order]] = heat.col[order]  # The largest is written last.
    return best


def paper_rule(
    to_reference: sp.csr_matrix,
    among: sp.csr_matrix,
    labels: Array,
    n_labels: int,
    temperature: float,
    seed: int,
    work: Work,
) -> tuple[Array, sp.csr_matrix]:
    """Apply the paper's online rule. Return the labels, and each cluster's mean heat on each new cell.

    A cell joins the cluster with the highest mean heat among those that cross its threshold. The cells
    that none ignites burn among themselves, as the paper's fires do.
    """
    degree = np.asarray(to_reference.sum(axis=1) + among.sum(axis=1)).ravel()
    heat = mean_heat(to_reference, labels, n_labels)
    result = hottest(heat)
    left = np.flatnonzero(~(temperature * degree * heat.max(axis=1).toarray().ravel() > 1))
    if not len(left):
        return result, heat
    graph = load_graph(among, work, exact=True)[0]._replace(degree=degree)
    first = int(np.random.default_rng(seed).integers(len(left)))
    new = np.full(len(result), -1)
    new[left] = largest_first(burn_all(graph, temperature, first, left).labels[left])
    result[left] = n_labels + new[left]
    # A cell counts toward its own new cluster, or a lone seed would have no heat from it.
    own = among + sp.identity(len(result), format="csr")
    return result, sp.hstack([heat, mean_heat(own, new, n_groups(new))], format="csr")


def mean_heat(affinities: sp.csr_matrix, labels: Array, n_labels: int) -> sp.csr_matrix:
    """Compute each cluster's mean affinity to each new cell."""
    sizes = np.bincount(labels[labels >= 0], minlength=n_labels)
    heat = affinities @ one_hot(labels, n_labels)
    heat.data /= sizes[heat.indices]
    return heat


def _paper_labels(
    reference: Reference, temperature: float, points: Array, near: Neighbors, seed: int, work: Work
) -> tuple[Array, sp.csr_matrix]:
    """Build the new cells' rows of the joint graph, searching back only from reference cells near them."""
    n = len(reference.points)
    rows = np.concatenate([np.unique(near.indices), n + np.arange(len(points))])
    joint = Index(np.concatenate([reference.points, points]), work).nearest_others(rows, reference.n_neighbors - 1)
    directed = one_hot(rows, n + len(points)).T @ joint.matrix(adaptive_weights(joint.distances), n + len(points))
    graph = sp.csr_matrix(directed + directed.T - directed.multiply(directed.T))[n:]
    return paper_rule(
        graph[:, :n], graph[:, n:], reference.labels, reference.membership.shape[1], temperature, seed, work
    )


def _settled_labels(
    reference: Reference, votes: sp.csr_matrix, graph: sp.csr_matrix, novel: Array, groups: Array
) -> tuple[Array, sp.csr_matrix]:
    """Give known cells their hottest cluster, and novel cells the query's own `groups`."""
    known = heat_shares(votes, reference.membership)
    labels = hottest(known)
    novel = np.where(labels < 0, 1, novel * (novel > 0.5))  # A cell among unlabelled ones gets no heat.
    new = np.full(len(labels), -1)
    if novel.any():
        new[novel > 0] = largest_first(compact(groups[novel > 0]))
    # A novel cell keeps the doubt about its novelty, and shares the rest with the new clusters beside it.
    fresh = _rows_to_one((_rows_to_one(graph) + sp.identity(len(new))) @ one_hot(new, n_groups(new)))
    heat = sp.hstack([sp.diags(1 - novel) @ known, sp.diags(novel) @ fresh], format="csr")
    heat.data[heat.data < 1e-4] = 0
    heat.eliminate_zeros()
    return np.where(novel > 0, known.shape[1] + new, labels), heat


def _rows_to_one(matrix: sp.csr_matrix) -> sp.csr_matrix:
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    return sp.csr_matrix(sp.diags(1 / np.where(sums > 0, sums, 1)) @ matrix)


def _correction_cautions(reference: Reference, n_query: int, pairs: Array) -> list[str]:
    hit = np.bincount(reference.labels[pairs[:, 1]] + 1, minlength=1)
    if hit.max() >= 0.9 * len(pairs):
        return [
            "The query matches one cluster of the reference, so a batch effect cannot be told from a different "
            "type, and the batch correction may have hidden one. Compare with correction=None."
        ]
    if n_query > 2 * len(reference.points):
        return [
            f"The query ({n_query:,} cells) is much larger than the reference ({len(reference.points):,}), so few "
            "of its cells are paired and the batch correction is rough. Consider clustering both together."
        ]
    return []
