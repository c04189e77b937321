"""The ends of a trajectory that each cell may still reach."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.call import Call
from .._data.columns import read_ends
from .._data.graph import GraphArguments
from .._data.handle import Data
from .._data.inputs import Origin, find_inputs
from .._data.keys import DEFAULT_KEY, check_key
from .._data.records import as_texts, check_replaceable
from .._data.writing import Result
from .._fire.fates import Fates, find_fates
from .._graph.graph import load_graph
from .._runtime import messages as logg

# The posterior is dense, and takes about 20 bytes for each cell and end while it is made.
_MOST_ENTRIES = 500_000_000


def fates(
    data: Data,
    ends: Sequence[str] | Mapping[str, str | Sequence[str]],
    key: str = DEFAULT_KEY,
    *,
    key_added: str = "fate",
    adjacency: Any = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    n_jobs: int | None = None,
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Give each cell a posterior over the ends of a trajectory, whose entropy falls as it commits.

    The posterior is the chance that a random walk from the cell reaches each end first, as in
    Palantir (Setty et al. 2019) and CellRank (Lange et al. 2022). Each end is then given an equal
    share of all cells, so that a large one does not win by its size.

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph.
    ends
        Two or more labels of `key`: the mature types. Name all of them, since the cells of an end
        that is left out are shared among the others. Name no progenitor: it would get an entropy
        of 0, and hide each branch from the others. A mapping gives each end's name a group of
        labels, or else of cells' names. Ends that are too small for the cells to tell, such as
        single cells, are grown to their neighbourhoods.
    key
        The column of `obs` that holds the labels.
    key_added
        The name under which results are stored.
    adjacency, neighbors_key, obsp
        The graph. By default, the one that the labels came from.
    n_jobs, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. These fields are set:

        `obs[key_added]`, `obs[f"{key_added}_pep"]`
            Each cell's likeliest end, and its posterior for all other ends.
        `obs[f"{key_added}_committed"]`
            Whether that end is at least twice as likely as any other. If not, it says little.
        `obs[f"{key_added}_entropy"]`
            The entropy over the ends, in nats. It is 0 in an end, and NaN where none is in reach.
        `obsm[f"{key_added}_posterior"]`
            Cells x ends, for :func:`ffc.get.posterior`.
        `obsm[f"{key_added}_origin"]`, `uns[key_added]`
            What the result belongs to, and its `params`.

    Examples
    --------
    >>> import ffc
    >>> adata = ffc.datasets.paths(500, 500)
    >>> adata.obs["end"] = adata.obs["label"].where(adata.obs["time"] > 0.8)
    >>> ffc.pp.pca(adata)
    >>> ffc.pp.neighbors(adata)
    >>> ffc.tl.fates(adata, ["path1", "path2", "path3", "path4"], key="end")
    >>> ffc.get.posterior(adata, "fate").shape
    (500, 4)
    """
    call = Call(data, mod, key=key, copy=copy, sparse=sparse, n_jobs=n_jobs)
    handle, key = call.handle, call.key
    check_key("key_added", key_added)
    if key_added == key:
        raise ValueError(f"key_added={key!r} would replace the labels that name the ends.")
    check_replaceable(handle, key_added)

    of_cell = read_ends(handle, ends, key)
    names = of_cell.categories.to_list()
    end_of_cell = of_cell.codes.astype(np.int64)
    if len(of_cell) * len(names) > _MOST_ENTRIES:
        raise ValueError(
            f"{len(of_cell):,} cells times {len(names):,} ends is past the limit of "
            f"{_MOST_ENTRIES:,}. Group the ends, or take one lineage at a time."
        )

    call.start(f"finding the fates toward {len(names)} ends")
    arguments = GraphArguments(adjacency, neighbors_key, obsp)
    inputs = find_inputs(handle, arguments, Origin.of_labels(handle, key), use_rep=False)
    graph, _ = call.work.run(load_graph, inputs.graph.matrix, call.work, exact=False)
    found = call.work.run(find_fates, graph, end_of_cell, len(names), call.work)

    call.cautions += inputs.cautions(handle) + _cautions(found, names)
    grown = [names[end] for end in np.unique(found.ends[found.ends != end_of_cell])]
    if grown:
        logg.warning(f"The ends {grown} had few cells, and were grown to their neighbourhoods.")

    record = inputs.origin().record("fates", {"key": key, "ends": as_texts(names)})
    labels = pd.Categorical.from_codes(found.labels, names)
    columns = {"committed": found.is_committed}
    with call.writing() as changes:
        changes.set_labels(Result(key_added, labels, found.confidence, record, obs=columns))
    return call.finish(f"added obs[{key_added!r}] and obs['{key_added}_entropy']")


def _cautions(result: Fates, names: list[str]) -> list[str]:
    if (result.ends >= 0).all():
        return ["Every cell is in an end, so all entropies are 0. Name the mature types alone."]

    cautions = []
    n_cut_off = np.count_nonzero(result.labels < 0)
    if n_cut_off:
        cautions.append(
            f"{n_cut_off:,} of {len(result.labels):,} cells reach no end in the graph. They get no "
            "fate, and NaN for their entropy."
        )
    remote = [name for name, is_remote in zip(names, result.remote_ends, strict=True) if is_remote]
    if remote:
        cautions.append(
            f"Hardly any cell leads to the ends {remote}. The cells between them and the rest may "
            "be missing, or they may be of another lineage."
        )
    if result.is_flat():
        cautions.append(
            "No cell outside the ends leans toward one, so the entropy is flat. The ends "
            "may be too small, or the cells between them and the rest may be missing."
        )
    return cautions
