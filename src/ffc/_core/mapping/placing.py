"""Place one batch of the query in the reference: correct it, and judge which cells are novel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..graph.labels import group_means
from ..graph.search import Index
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import N_NEIGHBORS, Batch, cluster_alone
from .composition import holds_several_batches, is_diverse
from .correction import Correction, correct_on_sample
from .novelty import LEAST_CORRELATION, Novelty, judge_novelty
from .reference import Reference

# A batch fits badly if this share of its cells is unlike all known groups.
_MISFIT = 0.8


class QueryGenes(NamedTuple):
    """What the reference's `GeneModel` has read of the query's genes."""

    # For each labelling, cells x labels.
    log_odds: list[Array]
    # The cells on the query's own principal axes, where a new type stands apart.
    own_points: Array
    # Their values of the informative genes.
    informative: Array
    # From mean profiles over those genes to each one's best correlation with a known group.
    best_correlation: Callable[[Array], Array]


class PlacedBatch(NamedTuple):
    """One batch, corrected and judged."""

    batch: Batch
    correction: Correction
    novelty: Novelty
    cautions: list[str]


class Placer(NamedTuple):
    """All that the batches of one query share."""

    reference: Reference
    reference_index: Index
    points: Array
    genes: QueryGenes | None
    k: int | None  # Neighbours for mutual pairs. `None` corrects nothing.
    seed: int
    work: Work

    def place(self, name: str, rows: Array) -> PlacedBatch:
        """Place some rows of the query. Messages call them `name`."""
        self.work.report("clustering the query", 0)
        batch = cluster_alone(self.points[rows], self.seed, self.work)
        nearest_cell = self.reference_index.nearest(batch.points, 1).indices[:, 0]
        diverse = is_diverse(self.reference, batch, nearest_cell)

        correction, cautions = self._correct(name, batch, diverse=diverse)
        if holds_several_batches(self.reference, batch, nearest_cell):
            cautions.append(
                f"{name} looks like several batches: some types each form two clusters, apart by "
                "the same offset. One batch may pass for new types. "
                "Name the column of samples with batch_key."
            )

        self.work.report("looking for new types", 0)
        correlation = self._correlation(rows)
        novelty = judge_novelty(
            self.reference_index,
            batch,
            correction.points,
            reference_spacing=self.reference.spacing,
            correlation=correlation,
            is_diverse=diverse,
            work=self.work,
        )
        if correlation is not None and np.mean(correlation < LEAST_CORRELATION) > _MISFIT:
            cautions.append(
                f"{name} fits the reference badly: by their genes, most of its cells resemble no "
                "known group. It may be another type, tissue or species, or its genes may be "
                "named or normalised otherwise. No label is confident."
            )
            novelty = novelty._replace(doubt=np.clip(novelty.doubt, 1 - _MISFIT, _MISFIT))
        return PlacedBatch(batch, correction, novelty, cautions)

    def _correct(self, name: str, batch: Batch, *, diverse: bool) -> tuple[Correction, list[str]]:
        """Remove the batch effect, or say why that cannot be done."""
        unmoved = Correction(batch.points, n_pairs=0, shifted=batch.points)
        if self.k is None:
            return unmoved, []
        if len(batch.points) <= self.k:
            return unmoved, [
                f"{name} has {len(batch.points)} cells, too few to estimate a batch effect from "
                f"{self.k} mutual neighbours, so no batch correction was made. "
                "Map more cells together, or pass correction=None."
            ]
        if not diverse:
            return unmoved, [
                f"{name} matches one cluster of the reference, or a few close ones. A batch effect "
                "cannot then be told from another type, so no batch correction was made, and its "
                "distance from the reference raises its PEP."
            ]
        correction = correct_on_sample(
            self.reference_index,
            batch.points,
            batch.patches,
            k=self.k,
            seed=self.seed,
            work=self.work,
        )
        return correction, []

    def _correlation(self, rows: Array) -> Array | None:
        """Say how well each cell's patch resembles a known group, if the genes can tell."""
        # Fewer cells give no patches of one type.
        if self.genes is None or len(rows) <= 2 * N_NEIGHBORS:
            return None
        patches = cluster_alone(self.genes.own_points[rows], self.seed, self.work).patches
        profiles = group_means(self.genes.informative[rows], patches)
        return self.genes.best_correlation(profiles)[patches]
