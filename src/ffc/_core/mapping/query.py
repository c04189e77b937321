"""New cells: labels from the heat of a frozen reference, and new fires where it gives none."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..clustering.warming import Warming
from ..confidence.statistics import Confidence, summarize
from ..graph.labels import compact, largest_first, n_groups, one_hot
from ..graph.loading import load_graph
from ..graph.search import Index
from ..graph.weights import adaptive_graph, rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .correction import correct
from .novelty import K, novelty
from .paper_rule import paper_labels
from .reference import Reference
from .votes import cast_votes, heat_shares, hottest

_PATCH_RESOLUTION = 1.5
_NEW_RESOLUTION = 0.7
_ANCHORS = 10_000
_LOCAL = 0.3  # Local shifts also pull cells toward hubs, which blurs close types, so votes heed only this much.


class MappedQuery(NamedTuple):
    """The query in the reference's terms. Labels from the reference's number of clusters on are new."""

    points: Array
    labels: Array
    confidence: Confidence
    votes: sp.csr_matrix  # Query x reference weights; rows sum to 1.
    n_pairs: int
    cautions: list[str]


def map_query(reference: Reference, query: Array, mnn_neighbors: int | None, seed: int, work: Work) -> MappedQuery:
    """Correct the query unless `mnn_neighbors` is `None`, label it, and find its new clusters."""
    index = Index(reference.points, work)
    work.report("clustering the query", 0)
    graph = adaptive_graph(Index(query, work).nearest_others(np.arange(len(query)), K))
    alone = Warming(load_graph(graph, work, exact=False)[0], seed, work)
    automatic = alone.auto_temperature()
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
        points, pairs, shifted = correct(anchors, query, patches, mnn_neighbors, work)
        pairs[:, 1] = sample[pairs[:, 1]]
        n_pairs, cautions = len(pairs), _correction_cautions(reference, len(query), pairs)

    work.report("labelling", 0)
    near = index.nearest(points, max(K, 2 * reference.n_neighbors))
    votes = cast_votes(index, shifted + _LOCAL * (points - shifted), sample, work)
    if reference.paper_temperature is not None:
        labels, heat = paper_labels(reference, reference.paper_temperature, points, near, seed, work)
    else:
        novel = novelty(index, near, query, points, patches, seed, work)
        labels, heat = _settled_labels(reference, votes, graph, novel, alone.labels(automatic / _NEW_RESOLUTION))
    return MappedQuery(points, labels, summarize(heat, labels), votes, n_pairs, cautions)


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
    fresh = rows_to_one((rows_to_one(graph) + sp.identity(len(new))) @ one_hot(new, n_groups(new)))
    heat = sp.hstack([sp.diags(1 - novel) @ known, sp.diags(novel) @ fresh], format="csr")
    heat.data[heat.data < 1e-4] = 0
    heat.eliminate_zeros()
    return np.where(novel > 0, known.shape[1] + new, labels), heat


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
