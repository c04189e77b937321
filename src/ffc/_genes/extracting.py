"""Take rare types out of the clusters that their cells lie in, and give them a posterior."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._graph.labels import NO_LABEL, evenly_spaced, split_by_group
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .contrast import Contrast, squared_distances
from .opening import LEAST_PIECE
from .rare import RareType
from .scale import Genes
from .sums import Moments, Sums, sum_genes

# A type is compared with this many cells of the cluster that most of it lies in.
_COMPARED = 300


def extract_rare_types(
    found: Sequence[RareType],
    labels: Array,
    genes: Genes,
    contrast: Contrast,
    *,
    pools: Array,
    least_score: float,
    order: Array,
    work: Work,
) -> tuple[Array, list[RareType]]:
    """Return new labels, and the types that became their last clusters.

    A type takes cells from one of the cells' `pools` alone, and none that has `NO_LABEL`.
    """
    # Smaller groups are often one cell and copies of its molecules, which share many genes.
    within = (_within_one_pool(rare, pools) for rare in found)
    found = [rare for rare in within if len(rare.members()) >= LEAST_PIECE]
    if not found:
        return labels, []

    members = [rare.members() for rare in found]
    sources = [int(np.bincount(labels[cells]).argmax()) for cells in members]
    rows_of = split_by_group(labels[order].astype(np.uint32))
    compared = {source: evenly_spaced(order[rows_of[source]], _COMPARED) for source in sources}
    loaded = np.unique(np.concatenate([*members, *compared.values()])).astype(np.intp)
    values = genes.read(loaded, work, "looking for rare types").values

    common_labels = labels
    labels = labels.copy()
    sizes = np.bincount(labels)
    kept: list[RareType] = []
    for rare, cells, source in zip(found, members, sources, strict=True):
        taken = np.bincount(labels[cells], minlength=len(sizes))
        if (taken == sizes).any():  # That would leave a cluster empty.
            continue

        # If the rest of a small cluster has no genes of its own, it is this type, and no dustbin.
        rest = np.setdiff1d(compared[source][labels[compared[source]] == source], cells)
        own, other = (Moments.of(values[np.searchsorted(loaded, side)]) for side in (cells, rest))
        effects = contrast.sure_effects(own, other)
        if contrast.own_score(effects, (own.size, other.size)) < least_score:
            continue

        labels[cells] = len(sizes) + len(kept)
        sizes -= taken
        kept.append(rare)

    # As for any cluster, a type and its nearest must have genes of their own.
    while kept and (
        alike := _like_their_nearest(labels, len(sizes), genes, contrast, least_score, work)
    ):
        kept = [rare for label, rare in enumerate(kept, len(sizes)) if label not in alike]
        labels = common_labels.copy()
        for label, rare in enumerate(kept, len(sizes)):
            labels[rare.members()] = label
    return labels, kept


def _like_their_nearest(
    labels: Array, n_common: int, genes: Genes, contrast: Contrast, least_score: float, work: Work
) -> set[int]:
    """Find the rare types, from the label `n_common` on, in pairs that no genes tell apart."""
    sums = Sums.of(sum_genes(genes, labels, work))
    nearest = squared_distances(contrast.profiles(sums)).argmin(axis=1)
    alike = set()
    for pair in enumerate(nearest.tolist()):
        if max(pair) < n_common:
            continue
        first, second = (sums.moments(label) for label in pair)
        effects = contrast.sure_effects(first, second)
        if contrast.own_score(effects, (first.size, second.size)) < least_score:
            alike.add(max(pair))
    return alike


def _within_one_pool(rare: RareType, pools: Array) -> RareType:
    own_pools = pools[rare.members()]
    main_pool = np.bincount(own_pools[own_pools != NO_LABEL], minlength=1).argmax()
    is_inside = pools[rare.cells] == main_pool
    return RareType(rare.cells[is_inside], rare.chances[is_inside])


def with_rare_types(posterior: sp.csr_matrix, types: Sequence[RareType]) -> sp.csr_matrix:
    """Add a column for each type. It takes its chance from a cell's other clusters alike."""
    n_cells = posterior.shape[0]
    # A cell without a posterior, such as an isolated one, gets none from a faint chance.
    left = (np.diff(posterior.indptr) > 0).astype(np.float64)
    columns = []
    for rare in types:
        shares = left[rare.cells] * rare.chances
        left[rare.cells] -= shares
        columns.append(sp.csc_matrix((shares, rare.cells, [0, len(shares)]), shape=(n_cells, 1)))
    return sp.hstack([sp.diags(left) @ posterior, *columns], "csr", np.float32)
