"""A posterior over refined clusters, from the graphs that each level was found on."""

import numpy as np
import scipy.sparse as sp

from ..confidence.statistics import Confidence, summarize
from ..graph.labels import n_groups, one_hot
from ..runtime.compiling import Array
from ..runtime.work import Work
from .groups import Group


def final_confidence(
    root: Group, by_genes: sp.csr_matrix | None, cluster_of_piece: Array, labels: Array, work: Work
) -> Confidence:
    """Give each cell a posterior over the final clusters, with the PEP of its final label.

    The graphs and the genes each give one over the pieces, and count alike. So a cell that the
    genes moved against its neighbours is unsure.
    """
    by_graphs = nested_confidence(root, work)
    weights = by_graphs.posterior
    if by_genes is not None:
        is_tried = np.diff(weights.indptr) > 0
        weights = weights + sp.diags(is_tried.astype(np.float32)) @ by_genes

    joined = sp.csr_matrix(weights @ one_hot(cluster_of_piece, n_groups(cluster_of_piece)))
    joined.eliminate_zeros()
    return summarize(joined, labels)._replace(visits=by_graphs.visits, n_trials=by_graphs.n_trials)


def nested_confidence(group: Group, work: Work) -> Confidence:
    """Give a group's cells a posterior over the pieces that it was opened into.

    The group's graph says how likely each part is, but cannot tell that part's pieces apart.
    So a cell's share of its own part is divided as the part's own graph says.
    """
    assert group.pipeline is not None
    work.report("running trials", 0)
    final = list(group.leaves())
    labels = group.label_by(final)
    outer = group.pipeline.confidence(labels, len(final))

    n_pieces = np.array([len(list(part.leaves())) for part in group.parts])
    first_label = np.cumsum(n_pieces) - n_pieces
    part_of_label = np.repeat(np.arange(len(group.parts)), n_pieces)
    is_opened = n_pieces > 1

    # Take out what each cell gives to the pieces of its own part.
    entries = outer.posterior.tocoo()
    cell_part = part_of_label[labels[entries.row]]
    is_inner = is_opened[cell_part] & (part_of_label[entries.col] == cell_part)
    inner_share = np.bincount(entries.row[is_inner], entries.data[is_inner], len(labels))
    weights = [entries.data[~is_inner]]
    rows = [entries.row[~is_inner]]
    columns = [entries.col[~is_inner]]

    # Share that out again.
    for number in np.flatnonzero(is_opened):
        part = group.parts[number]
        inner = nested_confidence(part, work).posterior.tocoo()
        inner_rows = group.rows_of(part)[inner.row]
        weights.append(inner.data * inner_share[inner_rows])
        rows.append(inner_rows)
        columns.append(inner.col + first_label[number])

    posterior = sp.csr_matrix(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))),
        shape=outer.posterior.shape,
    )
    posterior.eliminate_zeros()
    return summarize(posterior, labels)._replace(visits=outer.visits, n_trials=outer.n_trials)
