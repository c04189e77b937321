"""Join the clusters that have no genes of their own, and open those that hide some.

Repeating the usual steps inside each cluster, until no marker is left, is the idea of the Allen Institute's
scrattch.hicat and of IDclust (Prompsy et al. 2024).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .confidence.statistics import Confidence, summarize
from .genes.axes import own_points
from .genes.markers import OWN_GENES, Contrast
from .genes.merging import merge_alike
from .genes.sums import sum_genes
from .genes.values import Genes
from .graph.embedding import Embedding
from .graph.labels import NO_LABEL, compact, filled, largest_first, n_groups
from .graph.search import Index
from .graph.weights import adaptive_graph
from .pipeline import Pipeline
from .runtime.compiling import Array
from .runtime.work import Work
from .splits.joining import Join
from .splits.tree import Tree

_NEW_GENES = 0.9  # The score that the pieces of a cluster need. They were sought in these genes, so it is higher.
_SMALLEST = 50  # Cells of a cluster that is looked into,
_LEVELS = 3  # and how many times over.
_NEIGHBORS = 14  # In a cluster's own graph, as in scanpy's.


@dataclass(eq=False)
class Group:
    """Some cells. If they have been divided, `parts` were found on the graph of `pipeline`, whose rows are `cells`."""

    cells: Array
    name: str
    parts: list["Group"] = field(default_factory=list)
    pipeline: Pipeline | None = None
    joined: Array | None = None  # For a join of given clusters, each cell's.

    def leaves(self) -> Iterator["Group"]:
        """Yield the final clusters."""
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def spread(self, groups: Sequence["Group"]) -> Array:
        """Label each of `cells` by its place among some groups below."""
        labels = np.full(self.cells.max() + 1, NO_LABEL)
        for number, group in enumerate(groups):
            labels[group.cells] = number
        return labels[self.cells]


class Refined(NamedTuple):
    """The new clusters. Each array has an entry for each row of the graph, unless it is the tree's."""

    labels: Array
    names: list[str]
    confidence: Confidence | None
    tree: Tree
    leaves: Array
    new_splits: Array  # A mask of the tree's splits.

    def widened(self, cells: Array, n: int) -> "Refined":
        """Extend the result of some cells to all `n`."""
        labels, leaves = (filled(values, cells, n, NO_LABEL) for values in (self.labels, self.leaves))
        confidence = self.confidence and self.confidence.widened(cells, n)
        return self._replace(labels=labels, leaves=leaves, confidence=confidence)


def refine(
    pipeline: Pipeline,
    genes: Genes,
    labels: Array,
    names: Sequence[str],
    free: Array,
    batches: Array,
    strictness: float,
    work: Work,
    *,
    join: bool,
) -> Refined:
    """Refine `labels`, which every cell has. Only the clusters that the mask `free` marks may be opened."""
    sums = sum_genes(genes, labels, work)[0]
    contrast = Contrast.of(genes, sums)
    work.report("joining clusters", 0)
    owners = merge_alike(sums, contrast, OWN_GENES * strictness * join, work)
    del sums
    root, waiting = Group(np.arange(len(labels)), "", pipeline=pipeline), []
    for owner in range(n_groups(owners)):
        given = np.flatnonzero(owners == owner)
        cells = pipeline.order[owners[labels[pipeline.order]] == owner].astype(np.intp)
        joined = compact(labels[cells]) if len(given) > 1 else None
        root.parts.append(Group(cells, "+".join(names[cluster] for cluster in given.tolist()), joined=joined))
        waiting += root.parts[-1:] * bool(free[given].any())
    for _ in range(_LEVELS):
        if waiting := [group for group in waiting if len(group.cells) >= _SMALLEST]:
            _open(waiting, root, genes, batches, contrast, _NEW_GENES * strictness, work)
            waiting = [part for group in waiting for part in group.parts]

    final = list(root.leaves())
    confidence = None if pipeline.options.n_trials == 0 else _confidence(root, work)
    taken = {group.name for group in root.parts if group.joined is None}
    for group in (group for group in final if group not in root.parts or group.joined is not None):
        while group.name in taken:  # The piece "3,0" of "3" must not take the name of a given "3,0".
            group.name += "'"
        taken.add(group.name)
    return Refined(root.spread(final), [group.name for group in final], confidence, *_tree(root, pipeline))


def _open(
    groups: list[Group], root: Group, genes: Genes, batches: Array, contrast: Contrast, least: float, work: Work
) -> None:
    """Cluster each group on its own axes, and give it the pieces that have genes of their own as its parts."""
    assert root.pipeline is not None
    options, pieces, count = replace(root.pipeline.options, min_size=None), np.full(len(root.cells), NO_LABEL), 0
    found = []
    placed = own_points(genes, [group.cells for group in groups], batches, work)
    for done, (group, points) in enumerate(zip(groups, placed, strict=True)):
        work.report("looking inside clusters", done / len(groups))
        quiet = work.quietly()
        graph = adaptive_graph(Index(points, quiet).nearest_others(None, _NEIGHBORS), quiet)
        own = Pipeline(graph, options, quiet, embeddings=[Embedding("own axes", points, certain=True)])
        labels = own.labels(own.temperature()).astype(np.int64)
        if labels.any():
            found.append((group, own, labels, count))
            pieces[group.cells], count = count + labels, count + n_groups(labels)
    if not count:
        return
    sums = sum_genes(genes, pieces, work)[0]
    for group, own, labels, first in found:
        labels = largest_first(
            merge_alike(sums.take(slice(first, first + n_groups(labels))), contrast, least, work)[labels]
        )
        if labels.any():
            group.pipeline = own
            group.parts = [
                Group(group.cells[labels == part], f"{group.name},{part}") for part in range(n_groups(labels))
            ]


def _confidence(group: Group, work: Work) -> Confidence:
    """Give a group's cells a posterior over its final clusters.

    Its graph says how likely each part is, but cannot tell that part's pieces apart. The part's own graph does.
    """
    assert group.pipeline is not None
    work.report("running trials", 0)
    labels, parts = group.spread(final := list(group.leaves())), group.spread(group.parts)
    whole = group.pipeline.confidence(labels, len(final), 1.0)
    starts = np.cumsum([0, *(len(list(part.leaves())) for part in group.parts)])
    entries, is_open = whole.posterior.tocoo(), np.diff(starts) > 1
    home = is_open[parts[entries.row]] & (np.searchsorted(starts, entries.col, "right") - 1 == parts[entries.row])
    share = np.bincount(entries.row[home], entries.data[home], len(labels))
    found = [(entries.data[~home], entries.row[~home], entries.col[~home])]
    for number in np.flatnonzero(is_open):
        inner, rows = _confidence(group.parts[number], work).posterior.tocoo(), _rows_of(group.parts[number], group)
        found.append((inner.data * share[rows[inner.row]], rows[inner.row], inner.col + starts[number]))
    data, rows, columns = map(np.concatenate, zip(*found, strict=True))
    weights = sp.csr_matrix((data, (rows, columns)), whole.posterior.shape)
    weights.eliminate_zeros()
    return summarize(weights, labels)._replace(visits=whole.visits, n_trials=whole.n_trials)


def _rows_of(part: Group, group: Group) -> Array:
    rows = np.empty(group.cells.max() + 1, np.intp)
    rows[group.cells] = np.arange(len(group.cells))
    return rows[part.cells]


def _tree(root: Group, pipeline: Pipeline) -> tuple[Tree, Array, Array]:
    """Grow a tree in which each split is judged on the graph that it was found on. Also mark the new ones.

    From the top, it parts the given clusters, then their pieces, and then those given clusters that were joined.
    """
    atoms, count = np.empty(len(root.cells), np.int64), 0
    below: dict[Group, list[int]] = {}
    for leaf in root.leaves():
        atoms[leaf.cells] = count + (0 if leaf.joined is None else leaf.joined)
        below[leaf] = list(range(count, count := int(atoms[leaf.cells].max()) + 1))
    joins: list[Join] = []
    whole: list[bool] = []

    def add(own: Pipeline, labels: Array, nodes: list[int]) -> int:
        found, within = own.joins(labels)
        for join in found:
            joins.append(join._replace(first=nodes[join.first], second=nodes[join.second]))
            nodes.append(count + len(joins) - 1)
        whole.extend(within)
        return nodes[-1]

    def close(group: Group) -> int:
        if group.pipeline is None:
            return tops[group]
        return add(group.pipeline, group.spread(group.parts), [close(part) for part in group.parts])

    tops = {
        leaf: nodes[0] if leaf.joined is None else add(pipeline.within(leaf.cells), leaf.joined, nodes)
        for leaf, nodes in below.items()
    }
    n_joined = len(joins)
    close(root)
    tree, leaves = pipeline.tree(atoms, (joins, np.array(whole, bool)))
    labels = root.spread(list(tops))
    splits = np.arange(len(tree.node))
    new = (splits >= len(root.parts) - 1) & (splits < len(joins) - n_joined)
    return tree._replace(anchors=tree.lowest_common(leaves, labels, len(tops))), leaves, new
