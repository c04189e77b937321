"""New cells, step by step: correct each batch, judge its novelty, and vote."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..confidence.statistics import Confidence, summarize
from ..graph.labels import compact, largest_first, n_groups, one_hot
from ..graph.search import Index
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import Batch, cluster_alone
from .breadth import has_twins, is_broad
from .correction import Correction, correct_on_sample
from .novelty import Novelty, judge
from .paper_rule import paper_labels
from .reference import Reference
from .votes import FAINT, Voters, classify, hottest

_LOCAL = 0.3  # Local shifts also pull cells toward hubs, which blurs close types, so votes heed only this much.
_MUCH_LARGER = 2  # Times the reference, from which a batch finds few pairs.


class Labelling(NamedTuple):
    """The query's labels. Past the reference's come the new clusters, and then a column for any unseen type."""

    labels: Array
    confidence: Confidence


class MappedQuery(NamedTuple):
    """The query in the reference's terms."""

    points: Array
    clusters: Labelling
    annotations: list[Labelling]
    new: Array  # Each cell's new cluster, or -1.
    votes: sp.csr_matrix  # Query x reference weights; rows sum to 1.
    n_pairs: int
    cautions: list[str]


class _Placed(NamedTuple):
    """One batch, corrected and judged."""

    batch: Batch
    correction: Correction
    novelty: Novelty
    cautions: list[str]


def map_query(
    reference: Reference,
    annotations: Sequence[Array],
    query: Array,
    batches: Mapping[str, Array],
    k: int | None,
    seed: int,
    work: Work,
) -> MappedQuery:
    """Map the query, whose rows `batches` lists by name. `k` is for mutual pairs, and `None` corrects nothing."""
    index = Index(reference.points, work)
    placed = [_place(reference, index, query[rows], name, k, seed, work) for name, rows in batches.items()]
    order = np.argsort(np.concatenate(list(batches.values())))

    def joined(read: Callable[[_Placed], Array]) -> Array:
        return np.concatenate([read(part) for part in placed])[order]

    points, shifted = joined(lambda part: part.correction.points), joined(lambda part: part.correction.shifted)
    novel, doubt = joined(lambda part: part.novelty.novel), joined(lambda part: part.novelty.doubt)
    work.report("labelling", 0)
    voters, voted = Voters(index, seed, work), shifted + _LOCAL * (points - shifted)
    votes = voters.votes(voted)
    known = [classify(voters, labels, n_groups(labels), voted, votes) for labels in annotations]
    if reference.paper is not None:
        labels, heat = paper_labels(reference, reference.paper, index, points, seed, work)
        new = np.where(labels >= reference.n_labels, labels - reference.n_labels, -1)
        clusters = Labelling(labels, summarize(heat, labels))
        doubt, fresh = 1.0 * (new >= 0), one_hot(new, n_groups(new))
    else:
        chances = classify(voters, reference.labels, reference.n_labels, voted, votes)
        whole = placed[0].batch if len(placed) == 1 or not novel.any() else cluster_alone(points, seed, work)
        new, fresh = _new_clusters(whole, novel)
        clusters = _labelling(chances, new, fresh, doubt)
    labellings = [_labelling(chances, new, fresh, doubt) for chances in known]
    n_pairs = sum(part.correction.n_pairs for part in placed)
    cautions = [text for part in placed for text in part.cautions]
    return MappedQuery(points, clusters, labellings, new, votes, n_pairs, cautions)


def _place(
    reference: Reference, index: Index, points: Array, name: str, k: int | None, seed: int, work: Work
) -> _Placed:
    work.report("clustering the query", 0)
    batch, landing = cluster_alone(points, seed, work), index.nearest(points, 1).indices[:, 0]
    broad, n = is_broad(reference, batch, landing), len(points)
    correction, cautions = Correction(points, 0, points), []
    if k is not None and n <= k:
        cautions.append(
            f"{name} has {n} cells, too few to estimate a batch effect from {k} mutual neighbours, so no batch "
            "correction was made. Map more cells together, or pass correction=None."
        )
    elif k is not None and not broad:
        cautions.append(
            f"{name} matches one cluster of the reference, or a few close ones. A batch effect cannot then be told "
            "from another type, so no batch correction was made, and its distance from the reference raises its PEP."
        )
    elif k is not None:
        correction = correct_on_sample(index, points, batch.patches, k, seed, work)
        if n > _MUCH_LARGER * len(reference.points):
            cautions.append(
                f"{name} ({n:,} cells) is much larger than the reference ({len(reference.points):,}), so few of its "
                "cells are paired and the batch correction is rough. Consider clustering both together."
            )
    if has_twins(reference, batch, landing):
        cautions.append(
            f"{name} looks like several batches: some types each form two clusters, apart by the same offset. "
            "One batch may pass for new types. Name the column of samples with batch_key."
        )
    work.report("looking for new types", 0)
    return _Placed(batch, correction, judge(index, batch, correction.points, broad=broad, work=work), cautions)


def _new_clusters(whole: Batch, novel: Array) -> tuple[Array, sp.csr_matrix]:
    """Give novel cells the query's own clusters, and their shares of the new clusters around them."""
    new = np.full(len(novel), -1)
    if not novel.any():
        return new, one_hot(new, 0)
    new[novel] = largest_first(compact(whole.clusters[novel]))
    around = (rows_to_one(whole.graph) + sp.identity(len(new))) @ one_hot(new, n_groups(new))
    return new, rows_to_one(sp.diags(1.0 * novel) @ around)


def _labelling(known: sp.csr_matrix, new: Array, fresh: sp.csr_matrix, doubt: Array) -> Labelling:
    """Share each cell's posterior between the known labels and, as far as it is in doubt, new types."""
    labels = np.where(new >= 0, known.shape[1] + new, hottest(known))
    unseen = sp.csr_matrix((doubt * (new < 0) * (labels >= 0))[:, None])
    weights = sp.hstack([sp.diags(1 - doubt) @ known, sp.diags(doubt) @ fresh, unseen], format="csr")
    weights.data[weights.data < FAINT] = 0
    weights.eliminate_zeros()
    return Labelling(labels, summarize(weights, labels))
