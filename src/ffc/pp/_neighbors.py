"""Build the neighbour graph."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from .._data.call import Call
from .._data.embedding import built_on_params, for_new_graph
from .._data.graph import check_graph_key, graph_entries
from .._data.handle import Data
from .._data.integration import default_integration
from .._data.keys import check_key
from .._graph.search import Index, unit_rows
from .._graph.weights import adaptive_graph
from .._runtime import messages as logg
from .._runtime.arguments import Seed, check_count, check_positive
from .._runtime.kernel import Array
from .._runtime.threads import Work

# A lower recall is logged as a warning.
_GOOD_RECALL = 0.9


def neighbors(
    data: Data,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    metric: Literal["euclidean", "cosine"] = "euclidean",
    key_added: str | None = None,
    exact: bool = False,
    recall: float | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Build the graph that `sc.pp.neighbors` builds, with the same weights, several times faster.

    The search is exact up to 22,000 cells. Up to 200,000, it finds about 97% of the true
    neighbours. Beyond that, each cell is compared with about 4,000 others, and the log gives the
    share that was found. The result is the same on every run.

    Parameters
    ----------
    data
        An AnnData or a MuData.
    n_neighbors
        The size of a neighbourhood, counting the cell itself.
    n_pcs
        Use this many leading dimensions. 0 means `X`.
    use_rep
        A key of `obsm`, or `"X"`. By default the result of :func:`integrate`, unless it is out of
        date. Otherwise the PCA; or, as in scanpy, an `X` of 50 variables or fewer,
        unless `n_pcs` is given.
    metric
        `"euclidean"` or `"cosine"`.
    key_added
        Store the graph as `uns[key_added]` and `obsp[f"{key_added}_connectivities"]`, not as the
        default.
    exact
        Compare every pair of cells, however many there are.
    recall
        Find about this share of the true neighbours, however long that takes.
    rng, random_state
        Recorded, for scripts that seed every step. The graph is the same for every seed.
    client
        A `dask.distributed.Client` to search on. The result does not depend on it.
    n_jobs, mod, copy
        As in :func:`ffc.tl.forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obsp["connectivities"]`, `obsp["distances"]` and
        `uns["neighbors"]` are set.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> ffc.pp.neighbors(adata, 10)
    >>> adata.obsp["distances"].nnz
    6300
    """
    call = Call(
        data, mod, copy=copy, n_jobs=n_jobs, client=client, rng=rng, random_state=random_state
    )
    handle, cells = call.handle, call.cells
    key = "neighbors" if key_added is None else key_added
    check_key("key_added", key)
    check_graph_key(handle, key)
    n_neighbors = check_count("n_neighbors", n_neighbors, least=2)
    if n_pcs is not None:
        n_pcs = check_count("n_pcs", n_pcs, least=0)
    if metric not in ("euclidean", "cosine"):
        raise ValueError(
            f"metric must be 'euclidean' or 'cosine', not {metric!r}. sc.pp.neighbors has others."
        )
    if recall is not None and check_positive("recall", recall) > 1:
        raise ValueError(f"recall is a share of the neighbours, up to 1, and cannot be {recall}.")
    if len(cells) < 2:
        raise ValueError(f"A graph needs at least two cells, but there are {len(cells)}.")

    call.start("computing neighbors")
    if use_rep is None and n_pcs != 0:
        use_rep = default_integration(handle)
    rep, points, call.cautions = for_new_graph(handle, use_rep, n_pcs, cells.rows)
    if n_neighbors > len(cells):
        call.cautions.append(
            f"n_neighbors is {n_neighbors}, but there are {len(cells)} cells. "
            f"Using {1 + len(cells) // 2}, as scanpy does."
        )
        n_neighbors = 1 + len(cells) // 2
    if metric == "cosine":
        _check_angles(points, rep)

    connectivities, distances, found_share = call.work.run(
        _search, points, n_neighbors, metric=metric, exact=exact, recall=recall, work=call.work
    )
    _log_recall(found_share, was_chosen=recall is not None)

    params = {
        "n_neighbors": n_neighbors,
        "method": "umap",
        "random_state": call.stored_seed or 0,
        "metric": metric,
        **built_on_params(handle, rep, use_rep),
        "n_pcs": n_pcs,
    }
    entries = graph_entries(
        key,
        connectivities=cells.expand_graph(connectivities),
        distances=cells.expand_graph(distances),
        params=params,
    )
    with call.writing() as changes:
        changes.replace(**entries)
    return call.finish(f"built the graph on {points.shape[1]} dimensions of {rep!r}")


def _search(
    points: Array, n_neighbors: int, *, metric: str, exact: bool, recall: float | None, work: Work
) -> tuple[sp.csr_matrix, sp.csr_matrix, float]:
    """Return the affinities, the distances, and the share of the true neighbours that was found."""
    work.report("indexing the cells", 0)
    index = Index(
        unit_rows(points) if metric == "cosine" else points,
        work,
        recall=1 if exact else recall,
        capped=recall is None,
        stage="finding neighbours",
    )
    near = index.nearest_others(n_neighbors - 1)
    found_share = index.found_share
    del index  # It holds a copy of the points.

    work.report("weighing the edges", 0)
    if metric == "cosine":  # Between unit vectors, 1 - cosine is half the squared distance.
        near = near._replace(distances=np.square(near.distances) / 2)
    graph = adaptive_graph(near, work, umap=True)
    return graph, near.matrix(near.distances, len(points)), found_share


def _log_recall(found_share: float, *, was_chosen: bool) -> None:
    finding = f"The search found about {found_share:.0%} of the true neighbours."
    if not was_chosen and found_share < _GOOD_RECALL:
        logg.warning(
            f"{finding} Among so many cells the others are nearly as near, and serve for "
            "clustering. For more, pass recall=0.95."
        )
    elif found_share < 1:
        logg.info(f"    {finding}")


def _check_angles(points: Array, rep: str) -> None:
    n_zero = np.count_nonzero(~points.any(axis=1))
    if n_zero:
        raise ValueError(
            f"{n_zero:,} cells are all 0 in {rep!r}, and so have no angle. Remove them."
        )
