"""The paper's rule for new cells."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..clustering.fire import burn_all
from ..graph.labels import largest_first, n_groups, one_hot
from ..graph.loading import load_graph
from ..graph.search import Index
from ..graph.weights import adaptive_weights, fuzzy_union
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import K
from .votes import hottest


class PaperRule(NamedTuple):
    """What the paper's rule needs to know of the reference's graph."""

    temperature: float
    n_neighbors: int
    scale: float  # Its weights over UMAP's.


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


def paper_labels(
    index: Index, labels: Array, rule: PaperRule, points: Array, seed: int, work: Work
) -> tuple[Array, sp.csr_matrix]:
    """Build the new cells' rows of the joint graph, searching back only from reference cells near them."""
    n, near = len(index.points), index.nearest(points, max(K, 2 * rule.n_neighbors))
    rows = np.concatenate([np.unique(near.indices), n + np.arange(len(points))])
    joint = Index(np.concatenate([index.points, points]), work).nearest_others(rows, rule.n_neighbors - 1)
    directed = one_hot(rows, n + len(points)).T @ joint.matrix(adaptive_weights(joint.distances), n + len(points))
    graph = rule.scale * fuzzy_union(directed)[n:]
    return paper_rule(graph[:, :n], graph[:, n:], labels, n_groups(labels), rule.temperature, seed, work)
