"""The paper's rule for new cells."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.fire import burn_all
from .._graph.graph import load_graph
from .._graph.labels import NO_LABEL, largest_first, n_groups, one_hot
from .._graph.search import Index
from .._graph.weights import N_NEIGHBORS, adaptive_weights, fuzzy_union
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .classify import row_argmax


class PaperRule(NamedTuple):
    """What the paper's rule needs to know of the reference's graph."""

    temperature: float
    n_neighbors: int
    scale: float  # Its weights over UMAP's.


def paper_labels(
    reference: Index, labels: Array, rule: PaperRule, query: Array, *, seed: int, work: Work
) -> tuple[Array, sp.csr_matrix]:
    """Build the query's rows of the joint graph, and apply `paper_rule` to them."""
    n_reference = len(reference.points)
    n_cells = n_reference + len(query)

    # Only the reference cells near the query can have it among their neighbours.
    near = reference.nearest(query, max(N_NEIGHBORS, 2 * rule.n_neighbors))
    rows = np.concatenate([np.unique(near.indices), np.arange(n_reference, n_cells)])
    joint = Index(np.concatenate([reference.points, query]), work)
    neighbors = joint.nearest_others(rule.n_neighbors - 1, rows)

    weights = neighbors.matrix(adaptive_weights(neighbors.distances), n_cells)
    directed = one_hot(rows, n_cells).T @ weights
    query_rows = rule.scale * fuzzy_union(directed)[n_reference:]
    return paper_rule(
        query_rows[:, :n_reference],
        query_rows[:, n_reference:],
        labels,
        n_groups(labels),
        temperature=rule.temperature,
        seed=seed,
        work=work,
    )


def paper_rule(
    to_reference: sp.csr_matrix,
    within_query: sp.csr_matrix,
    labels: Array,
    n_labels: int,
    *,
    temperature: float,
    seed: int,
    work: Work,
) -> tuple[Array, sp.csr_matrix]:
    """Apply the paper's online rule. Return the labels, and each cluster's mean heat on each cell.

    A cell joins the cluster with the highest mean heat among those that cross its threshold. The
    cells that none ignites burn among themselves, as the paper's fires do.
    """
    degree = np.asarray(to_reference.sum(axis=1) + within_query.sum(axis=1)).ravel()
    heat = mean_heat(to_reference, labels, n_labels)
    query_labels = row_argmax(heat)
    is_ignited = temperature * degree * heat.max(axis=1).toarray().ravel() > 1
    unburnt = np.flatnonzero(~is_ignited)
    if not len(unburnt):
        return query_labels, heat

    graph, _ = load_graph(within_query, work, exact=True)
    first = int(np.random.default_rng(seed).integers(len(unburnt)))
    burnt = burn_all(graph._replace(degree=degree), temperature, unburnt, first=first)
    new_clusters = np.full(len(query_labels), NO_LABEL)
    new_clusters[unburnt] = largest_first(burnt.labels[unburnt])
    query_labels[unburnt] = n_labels + new_clusters[unburnt]

    # A cell counts toward its own new cluster, or a lone seed would have no heat from it.
    with_self = within_query + sp.identity(len(query_labels), format="csr")
    new_heat = mean_heat(with_self, new_clusters, n_groups(new_clusters))
    return query_labels, sp.hstack([heat, new_heat], format="csr")


def mean_heat(affinities: sp.csr_matrix, labels: Array, n_labels: int) -> sp.csr_matrix:
    """Compute each cluster's mean affinity to each new cell."""
    sizes = np.bincount(labels[labels >= 0], minlength=n_labels)
    heat = affinities @ one_hot(labels, n_labels)
    heat.data /= sizes[heat.indices]
    return heat
