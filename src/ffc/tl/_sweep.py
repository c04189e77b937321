"""Compare temperatures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.call import Call, Selection
from .._data.embedding import pca_key, read_points
from .._data.graph import GraphArguments
from .._data.handle import Data
from .._data.inputs import Inputs, find_inputs
from .._data.integration import graph_integration_cautions
from .._data.keys import SWEEP_KEY, check_key
from .._data.results import check_sweep_key
from .._fire.confidence import CONFIDENT
from .._fire.pipeline import Flavor, Options, Pipeline, new_pipeline
from .._graph.embedding import choose_embedding
from .._graph.labels import n_groups
from .._runtime.arguments import Seed, check_positive
from .._runtime.kernel import Array

_RESOLUTIONS = 2.0 ** np.arange(1.5, -2.1, -0.25)
_SILHOUETTE_CELLS = 1000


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
    call = Call(
        data,
        mod,
        writes=key_added is not None,
        n_jobs=n_jobs,
        client=client,
        rng=rng,
        random_state=random_state,
    )
    handle = call.handle
    if key_added is not None:
        check_key("key_added", key_added)
        check_sweep_key(handle, key_added)
    if fire_temps is not None and resolutions is not None:
        raise ValueError(
            "fire_temps and resolutions each set the temperatures. Pass one of them at most."
        )
    temperatures = None if fire_temps is None else _positive("fire_temps", fire_temps)
    divisors = _RESOLUTIONS if resolutions is None else _positive("resolutions", resolutions)
    options = Options(flavor, n_trials=n_trials, seed=call.seed)

    call.start("sweeping temperatures")
    inputs = find_inputs(handle, GraphArguments(adjacency, neighbors_key, obsp))
    call.cells = Selection.kept(handle, inputs.graph)
    pipeline = call.pipeline(new_pipeline, inputs, options)
    points = _silhouette_points(call, pipeline, inputs, use_rep)
    table = pd.DataFrame(
        call.work.run(_sweep_temperatures, pipeline, temperatures, divisors, points)
    )

    call.cautions += graph_integration_cautions(handle, inputs.graph)
    call.warn()
    if key_added is not None:
        handle.write(uns={key_added: table.copy()})
    call.finish(f"tried {len(table)} temperatures")
    return table


def _silhouette_points(
    call: Call, pipeline: Pipeline, inputs: Inputs, use_rep: str | None
) -> Array | None:
    """Take the embedding that is named, or else the graph's, or else the PCA."""
    cells = call.cells.rows
    embedding = pipeline.embedding
    if pipeline.options.flavor == "paper":  # It clusters without one.
        own = (found if cells is None else found.subset(cells) for found in inputs.embeddings)
        embedding, _ = choose_embedding(pipeline.graph, pipeline.order, own, call.work)
    if use_rep is None and embedding is not None:
        return embedding.coordinates()
    name = use_rep or pca_key(call.handle.target)
    return None if name is None else read_points(call.handle, name, cells)


def _positive(name: str, values: Sequence[float]) -> Array:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of one or more numbers, not {values!r}.")
    return np.array([check_positive(name, value) for value in values])


def _sweep_temperatures(
    pipeline: Pipeline, fire_temps: Array | None, resolutions: Array, points: Array | None
) -> dict[str, Array]:
    """Return a table's columns, with a row per temperature from cool to hot."""
    options = pipeline.options
    automatic = pipeline.temperature()
    if fire_temps is None:
        fire_temps = automatic / resolutions
    fire_temps = np.unique(fire_temps)
    silhouette = _Silhouette(points, np.flatnonzero(pipeline.graph.degree), options.seed)

    scores: dict[str, list[float]] = {
        "n_clusters": [],
        "stability": [],
        "confident": [],
        "silhouette": [],
    }
    previous_labels = np.arange(0)
    confident = np.nan
    for temperature in fire_temps.tolist():
        labels, stability = pipeline.labels_and_stability(temperature)

        # Only the paper's trials depend on the temperature as well as on the labels.
        is_new = options.flavor == "paper" or not np.array_equal(labels, previous_labels)
        if is_new and options.n_trials != 0:
            pep = pipeline.confidence(labels, n_groups(labels), temperature).pep
            confident = float(np.sum(pep < CONFIDENT) / pipeline.graph.n_linked)
        previous_labels = labels

        scores["n_clusters"].append(pipeline.count_clusters(labels))
        scores["stability"].append(stability)
        scores["confident"].append(confident)
        scores["silhouette"].append(silhouette(labels))

    columns = {name: np.array(values) for name, values in scores.items()}
    return {"fire_temp": fire_temps, "resolution": automatic / fire_temps, **columns}


class _Silhouette:
    """The mean silhouette of one sample of cells, whose distances are computed once."""

    def __init__(self, points: Array | None, cells: Array, seed: int) -> None:
        from sklearn.metrics import pairwise_distances

        self._cells = np.arange(0)
        if points is not None and len(cells):
            self._cells = np.random.default_rng(seed).permutation(cells)[:_SILHOUETTE_CELLS]
            self._distances = pairwise_distances(points[self._cells].astype(np.float64))

    def __call__(self, labels: Array) -> float:
        from sklearn.metrics import silhouette_score

        sample = labels[self._cells]
        if not 1 < len(np.unique(sample)) < len(sample):
            return np.nan
        return float(silhouette_score(self._distances, sample, metric="precomputed"))
