"""A UMAP of the neighbour graph."""

from __future__ import annotations

import numpy as np

from .._data.call import Call, Selection
from .._data.graph import GraphArguments
from .._data.handle import Data
from .._data.inputs import find_inputs
from .._data.keys import DEFAULT_KEY, UMAP_KEY, check_key, entry
from .._data.layout import lay_out_graph
from .._data.records import checksum_of, new_record
from .._data.upgrade import read_record
from .._runtime.arguments import Seed


def umap(
    data: Data,
    *,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Lay all cells out in two dimensions, for our plots, scanpy's and the page.

    This is UMAP (McInnes et al. 2018) in a fraction of scanpy's time. The result does not
    depend on `n_jobs`.

    Parameters
    ----------
    data
        An AnnData or a MuData with a neighbour graph.
    neighbors_key
        The graph, if it is not the default one.
    key_added
        The entry of `obsm` to write, by default `"X_umap"`. A layout that is there, and that this
        tool did not write, is kept as `"X_umap_original"`.
    rng, random_state, n_jobs, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. Droplets that were left out have NaN for their place.

    Examples
    --------
    >>> import ffc
    >>> adata = ffc.datasets.blood(300)
    >>> ffc.pp.pca(adata)
    >>> ffc.pp.neighbors(adata)
    >>> ffc.tl.umap(adata)
    >>> adata.obsm["X_umap"].shape
    (300, 2)
    """
    call = Call(data, mod, copy=copy, n_jobs=n_jobs, rng=rng, random_state=random_state)
    handle = call.handle
    key = UMAP_KEY if key_added is None else key_added
    check_key("key_added", key)
    inputs = find_inputs(handle, GraphArguments(neighbors_key=neighbors_key))
    cells = Selection.kept(handle, inputs.graph)

    call.start("laying out a UMAP")
    places = cells.expand(call.work.run(lay_out_graph, inputs, cells, call.seed, call.work))
    call.cautions += inputs.cautions(handle)

    # scanpy writes to the same entry, so only its checksum tells whose layout is there.
    record_key = entry(DEFAULT_KEY, key)
    present = handle.target.obsm.get(key)
    stamp = read_record(handle, record_key).get("stamp")
    is_ours = isinstance(present, np.ndarray) and checksum_of(present) == stamp
    params = {"neighbors_key": neighbors_key, "rng": call.stored_seed}
    with call.writing() as changes:
        changes.put("obsm", key, places, replace=is_ours)
        changes.replace(uns={record_key: new_record("umap", params, stamp=checksum_of(places))})
    return call.finish(f"placed {len(cells):,} cells, in obsm[{key!r}]")
