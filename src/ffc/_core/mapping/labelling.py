"""Label one batch of the query: cluster, shift and classify it, and judge its clusters."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..confidence.discriminant import RIDGE
from ..correction.mnn import Correction, correct
from ..graph.labels import evenly_spaced, group_means, label_groups, n_groups, sample_cells
from ..graph.search import Index, Neighbors
from ..graph.weights import N_NEIGHBORS, vote_weights
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import Batch, cluster_alone, holds_several_batches, is_diverse
from .classifier import among_annotated, with_own_structure
from .markers import GENE_RIDGE, label_means
from .novelty import LEAST_LIKENESS, Verdict, judge
from .query_genes import QueryGenes
from .reference import Reference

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
        shifted = self._correct(points, k, n_rounds=0, may_pair=np.ones(len(rows), bool)).points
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
        is_outlier = self._are_outliers(near)
        is_novel = is_outlier | (verdict.is_novel[pieces] & is_judged)
        return Labelled(
            batch,
            correction=self._correct(shifted, k, n_rounds=_ROUNDS, may_pair=~is_novel),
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
        self, points: Array, k: int | None, *, n_rounds: int, may_pair: Array
    ) -> Correction:
        if k is None:
            return Correction(points, n_pairs=0)
        known = evenly_spaced(self._reference.points, _PAIRED_CELLS + k * len(points))
        both = correct(
            np.concatenate([known, points]),
            samples=np.repeat([0, 1], [len(known), len(points)]),
            n_rounds=n_rounds,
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

    def _are_outliers(self, near: Neighbors) -> Array:
        """Mark the cells that are far from all known ones, and too few to form a cluster."""
        # Among identical cells, any distance would be infinitely many spacings.
        spacing = self._reference.spacing[near.indices[:, 0]].astype(np.float64)
        spacing = np.maximum(spacing, np.median(spacing) / 4) + 1e-30
        distance = near.distances.mean(axis=1) / spacing
        return distance > _OUTLIER_SPACINGS * np.clip(np.median(distance), 1, _FAR_QUERY)


def _only_rows(posterior: sp.csr_matrix, is_kept: Array) -> sp.csr_matrix:
    return sp.csr_matrix(sp.diags(is_kept.astype(np.float64)) @ posterior)
