"""New cells, step by step: correct each batch, judge its novelty, and vote."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from ..confidence.statistics import Confidence, summarize
from ..graph.labels import NO_LABEL, compact, group_means, largest_first, n_groups, one_hot
from ..graph.search import Index
from ..graph.weights import rows_to_one
from ..runtime.compiling import Array
from ..runtime.work import Work
from .batch import Batch, K, cluster_alone
from .breadth import has_twins, is_broad
from .correction import Correction, correct_on_sample
from .novelty import UNLIKE, Novelty, judge
from .paper_rule import paper_labels
from .reference import Reference, parents
from .votes import FAINT, hottest, weigh

_MISFIT = 0.8  # A batch fits badly if this share of its cells is unlike all known groups.


class QueryGenes(NamedTuple):
    """What the reference's `GeneModel` has read of the query's genes."""

    odds: list[Array]  # For each labelling, cells x labels.
    own_points: Array  # On the query's own principal axes, where a new type stands apart.
    telling: Array  # The genes that `likeness` takes.
    likeness: Callable[[Array], Array]


class Labelling(NamedTuple):
    """The query's labels. Past the reference's come the new clusters, and then a column for any unseen type."""

    labels: Array
    confidence: Confidence
    nearest: Array  # The likeliest of the reference's labels, also for a novel cell.


class MappedQuery(NamedTuple):
    """The query in the reference's terms."""

    points: Array
    labellings: list[Labelling]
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
    query: Array,
    genes: QueryGenes | None,
    batches: Mapping[str, Array],
    k: int | None,
    seed: int,
    work: Work,
) -> MappedQuery:
    """Map the query, whose rows `batches` lists by name. `k` is for mutual pairs, and `None` corrects nothing."""
    index = Index(reference.points, work)
    placed = [_place(reference, index, query, genes, rows, name, k, seed, work) for name, rows in batches.items()]
    order = np.argsort(np.concatenate(list(batches.values())))

    def joined(read: Callable[[_Placed], Array]) -> Array:
        return np.concatenate([read(part) for part in placed])[order]

    points = joined(lambda part: part.correction.points)
    novel, doubt = joined(lambda part: part.novelty.novel), joined(lambda part: part.novelty.doubt)
    work.report("labelling", 0)
    # Local shifts also pull cells toward hubs, which blurs close types, so the vote is taken halfway.
    voted = (points + joined(lambda part: part.correction.shifted)) / 2
    votes = weigh(index.nearest(voted, K), len(reference.points))
    known = _nested(
        reference,
        [
            voter.classify(voted, votes, genes and partial(_chances, genes.odds[number]))
            for number, voter in enumerate(reference.voters)
        ],
    )
    if reference.paper is None:
        whole = placed[0].batch if len(placed) == 1 or not novel.any() else cluster_alone(points, seed, work)
        new, fresh = _new_clusters(whole, novel)
        labellings = [_labelling(*own, new, fresh, doubt) for own in known]
    else:
        labels, heat = paper_labels(index, reference.voters[0].labels, reference.paper, points, seed, work)
        new = np.maximum(labels - known[0][0].shape[1], NO_LABEL)
        others = (_labelling(*own, new, one_hot(new, n_groups(new)), 1.0 * (new >= 0)) for own in known[1:])
        labellings = [Labelling(labels, summarize(heat, labels), np.where(new < 0, labels, known[0][1])), *others]
    n_pairs = sum(part.correction.n_pairs for part in placed)
    return MappedQuery(points, labellings, new, votes, n_pairs, [text for part in placed for text in part.cautions])


def _chances(odds: Array, rows: slice) -> Array:
    return softmax(odds[rows], axis=1)


def _nested(reference: Reference, posteriors: list[sp.csr_matrix]) -> list[tuple[sp.csr_matrix, Array]]:
    """Choose labels. Where one labelling is nested in another, the coarse one follows the fine one."""
    chosen = [(posterior, hottest(posterior)) for posterior in posteriors]
    voted = range(reference.paper is not None, len(posteriors))
    for fine, coarse in combinations(sorted(voted, key=lambda number: -posteriors[number].shape[1]), 2):
        if (above := parents(reference.voters[fine].labels, reference.voters[coarse].labels)) is not None:
            (posterior, labels), (own, own_labels) = chosen[fine], chosen[coarse]
            summed = posterior @ one_hot(above, own.shape[1]) + sp.diags(1.0 * (labels < 0)) @ own
            chosen[coarse] = sp.csr_matrix(summed), np.where(labels >= 0, above[labels], own_labels)
    return chosen


def _place(
    reference: Reference,
    index: Index,
    query: Array,
    genes: QueryGenes | None,
    rows: Array,
    name: str,
    k: int | None,
    seed: int,
    work: Work,
) -> _Placed:
    work.report("clustering the query", 0)
    points, n = query[rows], len(rows)
    batch, landing = cluster_alone(points, seed, work), index.nearest(points, 1).indices[:, 0]
    broad = is_broad(reference, batch, landing)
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
    if has_twins(reference, batch, landing):
        cautions.append(
            f"{name} looks like several batches: some types each form two clusters, apart by the same offset. "
            "One batch may pass for new types. Name the column of samples with batch_key."
        )
    work.report("looking for new types", 0)
    likeness, misfit = None, False
    if genes is not None and n > 2 * K:  # Fewer cells give no patches of one type.
        patches = cluster_alone(genes.own_points[rows], seed, work).patches
        likeness = genes.likeness(group_means(genes.telling[rows], patches))[patches]
        misfit = bool(np.mean(likeness < UNLIKE) > _MISFIT)
    novelty = judge(index, reference.spacing, batch, correction.points, likeness, broad=broad, work=work)
    if misfit:
        cautions.append(
            f"{name} fits the reference badly: by their genes, most of its cells resemble no known group. It may be "
            "another type, tissue or species, or its genes may be named or normalised otherwise. No label is confident."
        )
        novelty = novelty._replace(doubt=np.clip(novelty.doubt, 1 - _MISFIT, _MISFIT))
    return _Placed(batch, correction, novelty, cautions)


def _new_clusters(whole: Batch, novel: Array) -> tuple[Array, sp.csr_matrix]:
    """Give novel cells the query's own clusters, and their shares of the new clusters around them."""
    new = np.full(len(novel), -1)
    if not novel.any():
        return new, one_hot(new, 0)
    new[novel] = largest_first(compact(whole.clusters[novel]))
    around = (rows_to_one(whole.graph) + sp.identity(len(new))) @ one_hot(new, n_groups(new))
    return new, rows_to_one(sp.diags(1.0 * novel) @ around)


def _labelling(known: sp.csr_matrix, nearest: Array, new: Array, fresh: sp.csr_matrix, doubt: Array) -> Labelling:
    """Share each cell's posterior between the known labels and, as far as it is in doubt, new types."""
    labels = np.where(new >= 0, known.shape[1] + new, nearest)
    unseen = sp.csr_matrix((doubt * (new < 0) * (labels >= 0))[:, None])
    weights = sp.hstack([sp.diags(1 - doubt) @ known, sp.diags(doubt) @ fresh, unseen], format="csr")
    weights.data[weights.data < FAINT] = 0
    weights.eliminate_zeros()
    return Labelling(labels, summarize(weights, labels), nearest)
