"""New cells, step by step: label each batch, and give novel cells clusters of their own."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.confidence import RIDGE, Confidence, summarize
from .._graph.labels import (
    NO_LABEL,
    compact,
    evenly_spaced,
    group_means,
    label_groups,
    largest_first,
    n_groups,
    one_hot,
    sample_cells,
)
from .._graph.mnn import SHIFTS, Correction, correct
from .._graph.search import Index, Neighbors
from .._graph.weights import N_NEIGHBORS, rows_to_one, vote_weights
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .classify import (
    FAINT,
    GENE_RIDGE,
    QueryGenes,
    among_annotated,
    label_means,
    row_argmax,
    with_own_structure,
)
from .novelty import (
    LEAST_LIKENESS,
    Batch,
    Verdict,
    cluster_alone,
    holds_several_batches,
    is_diverse,
    judge,
    lies_beyond,
)
from .paper import paper_labels
from .reference import Reference, parents

# The embedding gives a labelling if the genes err on this share more of the held-out cells.
_BLIND_GENES = 0.15
# Rounds in which single cells move. More would blur close types.
_ROUNDS = 2
# The correction pairs with this many reference cells, and with `k` more for each query cell.
_PAIRED_CELLS = 500
# Clusters are judged on about this many cells of each side.
_JUDGED_CELLS = 5000
# A cell this many of the reference's spacings away is novel by itself,
_OUTLIER_SPACINGS = 5.0
# or up to this many times further in a query that is far away as a whole.
_FAR_QUERY = 2.5
# A batch fits badly if this share of its cells is unlike their labels.
_MISFIT = 0.8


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
    own_clusters: Array  # Each cell's cluster within its batch, on which it was judged.
    effects: Array | None  # Own clusters x the reference's genes, if both sides have genes.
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
    labeller = Labeller(reference, genes, k=k, work=work)
    parts = [labeller.label(name, query[rows], rows) for name, rows in batches.items()]

    # Put the batches' results back in the query's order.
    order = np.argsort(np.concatenate(list(batches.values())))
    points = np.concatenate([part.correction.points for part in parts])[order]
    is_novel = np.concatenate([part.is_novel for part in parts])[order]
    doubt = np.concatenate([part.doubt for part in parts])[order]
    weights = sp.vstack([part.votes for part in parts], "csr")[order]
    by_labelling = zip(*(part.posteriors for part in parts), strict=True)
    votes = _nested(reference, [sp.vstack(blocks, "csr")[order] for blocks in by_labelling])
    first_pieces = np.cumsum([0, *(n_groups(part.batch.pieces) for part in parts)])
    pieces = [part.batch.pieces + first for part, first in zip(parts, first_pieces, strict=False)]
    own_clusters = np.concatenate(pieces)[order]

    if reference.paper is not None:
        labels, heat = paper_labels(
            labeller.index, reference.clusters, reference.paper, points, seed=seed, work=work
        )
        new_types, labellings = _by_paper_rule(labels, heat, votes)
    else:
        # New clusters are shared between batches, so those are clustered together.
        needs_joint_graph = len(parts) > 1 and is_novel.any()
        whole = cluster_alone(points, work) if needs_joint_graph else parts[0].batch
        new_types = _cluster_novel_cells(whole, is_novel, doubt)
        labellings = [_with_new_types(vote, new_types) for vote in votes]

    effects = [part.effects for part in parts if part.effects is not None]
    return MappedQuery(
        points=points,
        labellings=labellings,
        new_clusters=new_types.clusters,
        own_clusters=own_clusters,
        effects=np.concatenate(effects) if effects else None,
        votes=weights,
        n_pairs=sum(part.correction.n_pairs for part in parts),
        cautions=[caution for part in parts for caution in part.cautions],
    )


def _nested(reference: Reference, posteriors: list[sp.csr_matrix]) -> list[_Vote]:
    """Choose the labels. Where one labelling is nested in another, the coarse follows the fine."""
    votes = [_Vote(posterior, row_argmax(posterior)) for posterior in posteriors]
    classifiers = reference.classifiers

    # The paper's rule decides the clusters by itself, so they take no part.
    first = 0 if reference.paper is None else 1
    finest_first = sorted(range(first, len(votes)), key=lambda n: -classifiers[n].n_labels)
    for fine, coarse in combinations(finest_first, 2):
        parent = parents(classifiers[fine].labels, classifiers[coarse].labels)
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


class Labelled(NamedTuple):
    """One batch."""

    batch: Batch
    correction: Correction
    votes: sp.csr_matrix
    posteriors: list[sp.csr_matrix]  # Among the known labels of each labelling.
    is_novel: Array
    doubt: Array  # The share of each cell's posterior that goes to no known label.
    effects: Array | None  # The batch's pieces x the reference's genes.
    cautions: list[str]


class Labeller:
    """All that the batches of one query share. With `k=None`, nothing is corrected."""

    def __init__(
        self, reference: Reference, genes: QueryGenes | None, *, k: int | None, work: Work
    ) -> None:
        self.index = Index(reference.points, work)
        self._reference = reference
        self._genes = genes
        self._k = k
        self._work = work
        self._by_genes = []
        if genes is not None:
            self._by_genes = work.map(
                lambda number: genes.classifier(number, reference.classifiers[number].labels),
                range(len(reference.classifiers)),
            )

    def label(self, name: str, points: Array, rows: Array) -> Labelled:
        """Label some rows of the query, given their `points`. Messages call them `name`."""
        reference = self._reference
        self._work.report("clustering the query", 0)
        own_points = None if self._genes is None else self._genes.own_points(rows)
        batch = cluster_alone(points if own_points is None else own_points, self._work)

        landed = reference.clusters[self.index.nearest(points, 1).indices[:, 0]]
        diverse = is_diverse(reference.points, reference.clusters, points, batch.clusters, landed)
        cautions = self._why_uncorrected(name, len(rows), diverse=diverse)
        k = None if cautions else self._k
        if holds_several_batches(points, batch.clusters, landed, np.median(reference.spacing)):
            cautions.append(
                f"{name} looks like several batches: some types each form two clusters, apart by "
                "the same offset. One batch may pass for new types. "
                "Name the column of samples with batch_key."
            )

        # Labels are given before single cells move, which would draw a new type onto a known one.
        shifted = self._correct(points, k, np.ones(len(rows), bool), SHIFTS, n_rounds=0).points
        self._work.report("labelling", 0)
        near = self.index.nearest(shifted, N_NEIGHBORS)
        votes = vote_weights(near, len(reference.points))
        posteriors = [
            self._classify(number, rows, shifted, votes, own_points)
            for number in range(len(reference.classifiers))
        ]

        self._work.report("looking for new types", 0)
        pieces = batch.pieces
        finest = posteriors[reference.finest]
        verdict, effects = self._judge(rows, shifted, batch, finest, diverse=diverse)
        doubt = verdict.doubt[pieces]
        is_unlike = verdict.likeness[pieces] < LEAST_LIKENESS
        if self._genes is not None and is_unlike.mean() > _MISFIT:
            cautions.append(
                f"{name} fits the reference badly: by their genes, most of its cells resemble no "
                "known group. It may be another type, tissue or species, or its genes may be "
                "named or normalised otherwise. No label is confident."
            )
            doubt = np.clip(doubt, 1 - _MISFIT, _MISFIT)

        # A cell that lands among unlabelled cells gets no label, but is of no new type.
        has_label = [among_annotated(votes, own.labels >= 0) for own in reference.classifiers]
        is_judged = group_means(has_label[reference.finest].astype(float), pieces)[pieces] > 0.5
        is_outlier = self._are_outliers(shifted, near, diverse=diverse)
        if not reference.shows_spread:
            is_judged[:] = is_outlier[:] = False
        is_novel = is_outlier | (verdict.is_novel[pieces] & is_judged)
        n_shifts = SHIFTS if is_novel.any() else 0  # Novel cells had a part in the first ones.
        return Labelled(
            batch,
            correction=self._correct(shifted, k, ~is_novel, n_shifts, n_rounds=_ROUNDS),
            votes=votes,
            posteriors=list(map(_only_rows, posteriors, has_label)),
            is_novel=is_novel,
            doubt=np.where(is_outlier, 1, doubt * is_judged),
            effects=effects,
            cautions=cautions,
        )

    def _why_uncorrected(self, name: str, n_cells: int, *, diverse: bool) -> list[str]:
        if self._k is not None and n_cells <= self._k:
            return [
                f"{name} has {n_cells} cells, too few to estimate a batch effect from "
                f"{self._k} mutual neighbours, so no batch correction was made. "
                "Map more cells together, or pass correction=None."
            ]
        if self._k is not None and not diverse:
            return [
                f"{name} matches one cluster of the reference, or a few close ones. A batch effect "
                "cannot then be told from another type, so no batch correction was made, and its "
                "distance from the reference raises its PEP."
            ]
        return []

    def _correct(
        self, points: Array, k: int | None, may_pair: Array, n_shifts: int, *, n_rounds: int
    ) -> Correction:
        if k is None:
            return Correction(points, n_pairs=0)
        known = evenly_spaced(self._reference.points, _PAIRED_CELLS + k * len(points))
        both = correct(
            np.concatenate([known, points]),
            samples=np.repeat([0, 1], [len(known), len(points)]),
            n_rounds=n_rounds,
            n_shifts=n_shifts,
            k=k,
            has_reference=True,
            may_pair=np.append(np.ones(len(known), bool), may_pair),
            work=self._work,
        )
        return both._replace(points=both.points[len(known) :])

    def _classify(
        self,
        number: int,
        rows: Array,
        points: Array,
        votes: sp.csr_matrix,
        own_points: Array | None,
    ) -> sp.csr_matrix:
        """Classify by the genes, unless they cannot see this labelling."""
        by_embedding = self._reference.classifiers[number]
        if self._genes is None or self._by_genes[number].error > by_embedding.error + _BLIND_GENES:
            return by_embedding.classify(points.__getitem__, np.arange(len(rows)), votes)

        posterior = self._by_genes[number].classify(self._genes.values, rows, votes=None)
        return posterior if own_points is None else with_own_structure(posterior, own_points)

    def _judge(
        self, rows: Array, points: Array, batch: Batch, posterior: sp.csr_matrix, *, diverse: bool
    ) -> tuple[Verdict, Array | None]:
        """Judge the pieces on the markers, or else in the embedding."""
        reference = self._reference
        genes = self._genes
        pieces = batch.pieces
        labels = reference.classifiers[reference.finest].labels
        given = label_means(posterior, pieces, n_groups(pieces))
        sampled = sample_cells(len(rows), [pieces.astype(np.int64)], _JUDGED_CELLS)

        if genes is None:
            cells = sample_cells(len(labels), [labels], _JUDGED_CELLS)
            known = reference.points[cells]
            labels = labels[cells]
            values = points[sampled]
            effects = None
        else:
            known = genes.known
            labels = genes.known_labels(labels)
            values = genes.values(rows[sampled])
            effects = genes.effects(rows, pieces, given)

        verdict = judge(
            known[labels >= 0],
            labels[labels >= 0],
            values,
            pieces[sampled],
            given,
            parents=label_groups(batch.clusters, pieces),
            ridge=RIDGE if genes is None else GENE_RIDGE,
            effects=effects,
            is_diverse=diverse,
        )
        return verdict, effects

    def _are_outliers(self, points: Array, near: Neighbors, *, diverse: bool) -> Array:
        """Mark the cells that are far from all known ones, singly or as a batch of one type."""
        # Among identical cells, any distance would be infinitely many spacings.
        spacing = self._reference.spacing[near.indices[:, 0]].astype(np.float64)
        spacing = np.maximum(spacing, np.median(spacing) / 4) + 1e-30
        distance = near.distances.mean(axis=1) / spacing

        # Genes tell a new type from a batch effect better than any distance.
        if self._genes is None and not diverse:
            labellings = [classifier.labels for classifier in self._reference.classifiers]
            if lies_beyond(self._reference.points, labellings, points, distance):
                return np.ones(len(points), bool)
        return distance > _OUTLIER_SPACINGS * np.clip(np.median(distance), 1, _FAR_QUERY)


def _only_rows(posterior: sp.csr_matrix, is_kept: Array) -> sp.csr_matrix:
    return sp.csr_matrix(sp.diags(is_kept.astype(np.float64)) @ posterior)
