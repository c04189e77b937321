"""New cells, step by step: place each batch, vote, and give novel cells clusters of their own."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..confidence.statistics import Confidence, summarize
from ..graph.labels import NO_LABEL, compact, largest_first, n_groups, one_hot
from ..graph.search import Index
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import N_NEIGHBORS, Batch, cluster_alone
from .paper_rule import paper_labels
from .placing import Placer, QueryGenes
from .reference import Reference, parents
from .votes import FAINT, row_argmax, vote_weights


class Labelling(NamedTuple):
    """The query's labels.

    Past the reference's labels come the new clusters, and then a column for any unseen type.
    """

    labels: Array
    confidence: Confidence
    nearest: Array  # The likeliest of the reference's labels, also for a novel cell.


class MappedQuery(NamedTuple):
    """The query in the reference's terms."""

    points: Array
    labellings: list[Labelling]
    new_clusters: Array  # Each cell's new cluster, or `NO_LABEL`.
    votes: sp.csr_matrix  # Query x reference weights. Rows sum to 1.
    n_pairs: int
    cautions: list[str]

    @property
    def is_novel(self) -> Array:
        """A mask of the cells in new clusters."""
        return self.new_clusters >= 0


class _Vote(NamedTuple):
    """The outcome among the labels that the reference knows."""

    posterior: sp.csr_matrix
    labels: Array


class _NewTypes(NamedTuple):
    """What speaks for types that the reference lacks."""

    clusters: Array  # Each cell's new cluster, or `NO_LABEL`.
    shares: sp.csr_matrix  # Cells x new clusters. A novel cell's row sums to 1.
    doubt: Array  # The share of each cell's posterior that goes to no known label.


def map_query(
    reference: Reference,
    query: Array,
    *,
    genes: QueryGenes | None,
    batches: Mapping[str, Array],
    k: int | None,
    seed: int,
    work: Work,
) -> MappedQuery:
    """Map the query, whose rows `batches` lists by name.

    `k` is the number of neighbours for mutual pairs. With `None`, nothing is corrected.
    """
    index = Index(reference.points, work)
    placer = Placer(reference, index, query, genes=genes, k=k, seed=seed, work=work)
    placed = [placer.place(name, rows) for name, rows in batches.items()]

    # Put the batches' results back in the query's order.
    order = np.argsort(np.concatenate(list(batches.values())))
    points = np.concatenate([part.correction.points for part in placed])[order]
    shifted = np.concatenate([part.correction.shifted for part in placed])[order]
    is_novel = np.concatenate([part.novelty.is_novel for part in placed])[order]
    doubt = np.concatenate([part.novelty.doubt for part in placed])[order]

    # Local shifts also pull cells toward hubs, which blurs close types, so the vote is halfway.
    work.report("labelling", 0)
    halfway = (points + shifted) / 2
    weights = vote_weights(index.nearest(halfway, N_NEIGHBORS), len(reference.points))
    votes = _vote(reference, halfway, weights, genes)

    if reference.paper is not None:
        labels, heat = paper_labels(
            index, reference.clusters, reference.paper, points, seed=seed, work=work
        )
        new_types, labellings = _by_paper_rule(labels, heat, votes)
    else:
        # New clusters are shared between batches, so those are clustered together.
        needs_joint_graph = len(placed) > 1 and is_novel.any()
        whole = cluster_alone(points, seed, work) if needs_joint_graph else placed[0].batch
        new_types = _cluster_novel_cells(whole, is_novel, doubt)
        labellings = [_with_new_types(vote, new_types) for vote in votes]

    return MappedQuery(
        points=points,
        labellings=labellings,
        new_clusters=new_types.clusters,
        votes=weights,
        n_pairs=sum(part.correction.n_pairs for part in placed),
        cautions=[caution for part in placed for caution in part.cautions],
    )


def _vote(
    reference: Reference, points: Array, weights: sp.csr_matrix, genes: QueryGenes | None
) -> list[_Vote]:
    """Vote on each labelling. Where one is nested in another, the coarse one follows the fine."""
    votes = []
    for number, voter in enumerate(reference.voters):
        gene_odds = None if genes is None else genes.log_odds[number]
        posterior = voter.classify(points, weights, gene_odds)
        votes.append(_Vote(posterior, row_argmax(posterior)))

    # The paper's rule decides the clusters by itself, so they take no part.
    first = 0 if reference.paper is None else 1
    finest_first = sorted(range(first, len(votes)), key=lambda n: -reference.voters[n].n_labels)
    for fine, coarse in combinations(finest_first, 2):
        parent = parents(reference.voters[fine].labels, reference.voters[coarse].labels)
        if parent is not None:
            votes[coarse] = _follow_fine_vote(votes[fine], votes[coarse], parent)
    return votes


def _follow_fine_vote(fine: _Vote, coarse: _Vote, parent: Array) -> _Vote:
    """Sum a fine vote into coarse labels. A cell with no fine label keeps its coarse vote."""
    has_fine = fine.labels >= 0
    summed = fine.posterior @ one_hot(parent, coarse.posterior.shape[1])
    kept = sp.diags((~has_fine).astype(np.float64)) @ coarse.posterior
    labels = np.where(has_fine, parent[fine.labels], coarse.labels)
    return _Vote(sp.csr_matrix(summed + kept), labels)


def _by_paper_rule(
    labels: Array, heat: sp.csr_matrix, votes: list[_Vote]
) -> tuple[_NewTypes, list[Labelling]]:
    """Take the clusters from the paper's rule, and only the annotations from the votes."""
    cluster_vote, *annotation_votes = votes
    n_known_labels = cluster_vote.posterior.shape[1]
    clusters = np.maximum(labels - n_known_labels, NO_LABEL)
    is_novel = clusters >= 0
    new_types = _NewTypes(
        clusters, shares=one_hot(clusters, n_groups(clusters)), doubt=is_novel.astype(np.float64)
    )

    nearest = np.where(is_novel, cluster_vote.labels, labels)
    labellings = [Labelling(labels, summarize(heat, labels), nearest)]
    labellings += [_with_new_types(vote, new_types) for vote in annotation_votes]
    return new_types, labellings


def _cluster_novel_cells(query: Batch, is_novel: Array, doubt: Array) -> _NewTypes:
    """Give novel cells the query's own clusters, and their shares of those around them."""
    clusters = np.full(len(is_novel), NO_LABEL)
    if not is_novel.any():
        return _NewTypes(clusters, one_hot(clusters, 0), doubt)

    clusters[is_novel] = largest_first(compact(query.clusters[is_novel]))
    with_self = rows_to_one(query.graph) + sp.identity(len(clusters))
    around = with_self @ one_hot(clusters, n_groups(clusters))
    shares = rows_to_one(sp.diags(is_novel.astype(np.float64)) @ around)
    return _NewTypes(clusters, shares, doubt)


def _with_new_types(vote: _Vote, new_types: _NewTypes) -> Labelling:
    """Share each cell's posterior between the known labels and, by its doubt, new types."""
    doubt = new_types.doubt
    is_novel = new_types.clusters >= 0
    n_known_labels = vote.posterior.shape[1]
    labels = np.where(is_novel, n_known_labels + new_types.clusters, vote.labels)

    known = sp.diags(1 - doubt) @ vote.posterior
    new = sp.diags(doubt) @ new_types.shares
    # The doubt of a cell that kept a known label has no cluster to go to.
    unseen = sp.csr_matrix((doubt * ~is_novel * (labels >= 0))[:, None])

    weights = sp.hstack([known, new, unseen], format="csr")
    weights.data[weights.data < FAINT] = 0
    weights.eliminate_zeros()
    return Labelling(labels, summarize(weights, labels), nearest=vote.labels)
