"""Compare temperatures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.call import run_with_progress, warn, work_for
from .._data.cells import kept_cells
from .._data.embedding import pca_key
from .._data.graph import GraphArguments, find_graph, graph_cautions
from .._data.handle import Data, Handle
from .._data.inputs import candidates, read_points
from .._data.integration import graph_integration_cautions
from .._data.keys import SWEEP_KEY, check_key
from .._data.results import check_sweep_key
from .._fire import sweep as core
from .._fire.pipeline import Flavor, Options, new_pipeline
from .._graph.embedding import choose_embedding
from .._runtime import messages as logg
from .._runtime.arguments import Seed, check_positive, choose_rng, draw_seed
from .._runtime.kernel import Array


def sweep(
    data: Data,
    fire_temps: Sequence[float] | None = None,
    *,
    resolutions: Sequence[float] | None = None,
    flavor: Flavor = "warming",
    n_trials: int | None = None,
    use_rep: str | None = None,
    key_added: str | None = SWEEP_KEY,
    adjacency: Any = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    mod: str | None = None,
) -> pd.DataFrame:
    """Cluster at many temperatures, sharing the work between them.

    To choose how many clusters to keep, use :func:`tree`. The scores here all favour few clusters:
    they are highest where types have been merged.

    A row's `fire_temp`, passed to :func:`forest_fire` with the same seed, gives that row's
    clusters.

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph.
    fire_temps
        The temperatures to try.
    resolutions
        The same, as divisors of the automatic temperature. By default, 15 steps from 2.83 to 0.25.
    use_rep
        The embedding for the silhouette. By default the one the graph was built on, or the PCA.
    key_added
        Where in `uns` to keep the table for :func:`ffc.pl.sweep`. `None` stores nothing.
    flavor, n_trials, adjacency, neighbors_key, obsp, rng, random_state, n_jobs, client, mod
        As in :func:`forest_fire`.

    Returns
    -------
    pandas.DataFrame
        A row per temperature, from cool to hot:

        `fire_temp`, `resolution`, `n_clusters`
            The temperature in both spellings, and the number of clusters.
        `stability`
            The adjusted Rand index between these labels and those from another seed.
        `confident`
            The share of cells with PEP < 0.1, as :func:`forest_fire` finds it.
        `silhouette`
            The mean over a sample of 1,000 cells. NaN for one cluster, or without an embedding.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> table = ffc.tl.sweep(sc.datasets.pbmc68k_reduced(), resolutions=[0.5, 1, 2])
    >>> table["resolution"].round(1).to_list()
    [2.0, 1.0, 0.5]
    """
    handle = Handle(data, mod)
    if key_added is not None:
        check_key("key_added", key_added)
        check_sweep_key(handle, key_added)
        handle.check_writable()
    if fire_temps is not None and resolutions is not None:
        raise ValueError(
            "fire_temps and resolutions each set the temperatures. Pass one of them at most."
        )
    temperatures = None if fire_temps is None else _positive("fire_temps", fire_temps)
    divisors = core.RESOLUTIONS if resolutions is None else _positive("resolutions", resolutions)
    options = Options(flavor, n_trials=n_trials, seed=draw_seed(choose_rng(rng, random_state)))
    work = work_for(n_jobs, client)

    start = logg.info("sweeping temperatures")
    graph = find_graph(handle, GraphArguments(adjacency, neighbors_key, obsp))
    embeddings = candidates(handle, graph)
    cells = kept_cells(handle, graph)

    def compute() -> dict[str, Array]:
        pipeline = new_pipeline(graph.matrix, options, work, cells=cells, embeddings=embeddings)
        embedding = pipeline.embedding
        if flavor == "paper":  # It clusters without an embedding, but its silhouette needs one.
            own = (found if cells is None else found.subset(cells) for found in embeddings)
            embedding, _ = choose_embedding(pipeline.graph, pipeline.order, own)

        points = None
        name = use_rep or pca_key(handle.target)
        if use_rep is None and embedding is not None:
            points = embedding.coordinates()
        elif name is not None:
            points = read_points(handle, name, cells)
        return core.sweep(pipeline, temperatures, divisors, points)

    table = pd.DataFrame(run_with_progress(work, compute))
    warn(graph_cautions(handle, graph) + graph_integration_cautions(handle, graph))
    if key_added is not None:
        handle.write(uns={key_added: table.copy()})
    logg.info(f"    tried {len(table)} temperatures", time=start)
    return table


def _positive(name: str, values: Sequence[float]) -> Array:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of one or more numbers, not {values!r}.")
    return np.array([check_positive(name, value) for value in values])
