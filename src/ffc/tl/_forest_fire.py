"""Cluster cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._data.call import run_with_progress, storable_seed, warn, work_for
from .._data.cells import kept_cells
from .._data.graph import GraphArguments, find_graph, graph_cautions
from .._data.handle import Data, Handle
from .._data.inputs import candidates, choice_of, counts_cautions, describe
from .._data.integration import graph_integration_cautions
from .._data.keys import DEFAULT_KEY, check_key, restricted_key
from .._data.records import check_replaceable, new_record
from .._data.results import validate_call
from .._data.writing import Changes, Result
from .._fire.cautions import clustering_cautions
from .._fire.pipeline import Clustering, Flavor, Options, Pipeline, new_pipeline
from .._genes.values import PANEL
from .._graph.labels import n_groups, relabel
from .._runtime import messages as logg
from .._runtime.arguments import Seed, choose_rng, draw_seed


def forest_fire(
    data: Data,
    fire_temp: float | None = None,
    *,
    resolution: float | None = None,
    n_clusters: int | None = None,
    flavor: Flavor = "warming",
    use_rep: str | Literal[False] | None = None,
    min_size: int | None = None,
    n_trials: int | None = None,
    key_added: str = DEFAULT_KEY,
    adjacency: Any = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Cluster cells by Forest Fire Clustering (Chen et al. 2022), and say how sure each label is.

    Needs a neighbour graph, such as :func:`ffc.pp.neighbors` or `sc.pp.neighbors` makes. `X` is
    read only if the graph was built on it, and it is in memory.

    Parameters
    ----------
    data
        An AnnData or a MuData.
    fire_temp
        The temperature, the paper's c: hotter gives fewer clusters. `None` chooses it from the
        graph. Pass one of `fire_temp`, `resolution` and `n_clusters` at most.
    resolution
        Divides the automatic temperature: higher gives more clusters.
    n_clusters
        This many clusters, with a warning where the graph does not allow it.
    flavor
        `"warming"` starts cool and warms up, and then looks inside each cluster. `"paper"` is the
        published algorithm exactly.
    use_rep
        The embedding for that second look, and for the posterior. `None` finds one that explains
        the graph, and `False` uses the graph alone.
    min_size
        Smaller clusters join a neighbour; islands cannot, and stay. By default 10, or less under
        100 cells.
    n_trials
        Monte Carlo trials. `None` runs as many as the posterior needs; 0 gives labels only.
    key_added
        The name under which results are stored. With `restrict_to`, the default is
        `"forest_fire_R"`.
    adjacency
        A matrix of affinities to use as the graph.
    neighbors_key
        Use the graph from `sc.pp.neighbors(..., key_added=neighbors_key)`.
    obsp
        Use `obsp[obsp]` as the graph.
    restrict_to
        `(obs key, categories)`: cluster only these cells. The others keep their label, and get no
        PEP.
    rng
        A seed or a numpy Generator, for the trials. It changes labels only with
        `flavor="paper"`.
    random_state
        Accepted in place of `rng`.
    n_jobs
        Threads; by default the usable cores. The result does not depend on it.
    client
        A `dask.distributed.Client` to run the trials on. The result does not depend on it.
    sparse
        `False` stores the posterior dense, as `write_csvs` and cellxgene need it.
    mod
        Cluster this modality of a MuData. Its columns are mirrored to the container as `mod:key`.
    copy
        Return a copy with the results, and leave `data` as it is.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. With the default `key_added`, these fields are set:

        `obs["forest_fire"]`
            Labels `"0"`, `"1"`, ..., largest cluster first.
        `obs["forest_fire_pep"]`
            The posterior exclusion probability: the chance that the cell would land in another
            cluster if it were measured again. It is 1 minus the posterior of the cell's own label.
            NaN where the trials say nothing.
        `obs["forest_fire_entropy"]`
            Entropy of the cell's posterior, in nats.
        `obs["forest_fire_visits"]`
            The number of trial fires that reached the cell.
        `obs["forest_fire_order"]`, `obs["forest_fire_heat"]`
            When the cell ignited, and at what mean heat.
        `obsm["forest_fire_posterior"]`
            Cells x clusters, sparse. :func:`ffc.get.posterior` labels it.
        `obsm["forest_fire_origin"]`, `uns["forest_fire"]`
            What the result belongs to, and its `params`, with the `fire_temp` and `use_rep` used.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> ffc.tl.forest_fire(adata)
    >>> adata.obs["candidates"] = ffc.get.candidates(adata)
    """
    handle = Handle(data, mod)
    check_key("key_added", key_added)
    key = key_added if restrict_to is None else restricted_key(key_added)
    check_replaceable(handle, key)
    rng = choose_rng(rng, random_state)
    options = Options(
        flavor=flavor,
        fire_temp=fire_temp,
        resolution=resolution,
        n_clusters=n_clusters,
        n_trials=n_trials,
        seed=draw_seed(rng),
        min_size=min_size,
    )
    work = work_for(n_jobs, client)
    handle.check_writable(copy=copy)

    start = logg.info("running Forest Fire Clustering")
    graph = find_graph(handle, GraphArguments(adjacency, neighbors_key, obsp))
    embeddings = candidates(handle, graph, use_rep=use_rep)
    restriction = None if restrict_to is None else Restriction(handle, restrict_to)
    cells = restriction.cells if restriction else kept_cells(handle, graph)

    def compute() -> tuple[Pipeline, Clustering]:
        pipeline = new_pipeline(graph.matrix, options, work, cells=cells, embeddings=embeddings)
        return pipeline, pipeline.cluster()

    pipeline, clustering = run_with_progress(work, compute)
    embedding = pipeline.embedding
    cautions = graph_cautions(handle, graph) + clustering_cautions(pipeline, clustering)
    cautions += graph_integration_cautions(handle, graph)
    if embedding is not None:
        cautions += counts_cautions(embedding.points, embedding.name)
    warn(cautions)

    params: dict[str, Any] = {
        "fire_temp": clustering.fire_temp,
        "resolution": options.resolution,
        "n_clusters": options.n_clusters,
        "flavor": flavor,
        "n_trials": clustering.confidence.n_trials if clustering.confidence else 0,
        "rng": storable_seed(rng),
        "min_size": pipeline.options.min_size,  # `n_clusters` may have lowered it.
        **graph.source,
    }
    del pipeline  # It holds a copy of the graph.
    used = None
    if flavor == "warming":
        used = choice_of(embedding)
        logg.info(f"    looked inside the clusters with {describe(embedding)}")

    n_found = n_groups(clustering.burnt.labels)
    names = [str(label) for label in range(n_found)]
    if restriction:
        clustering, names = restriction.expand(clustering, names)
        params["restrict_to"] = {"key": restriction.key, "categories": restriction.categories}
    elif cells is not None:
        clustering = clustering.expand(cells, handle.target.n_obs)

    result = Result(
        key,
        labels=pd.Categorical.from_codes(clustering.burnt.labels, names),
        confidence=clustering.confidence,
        record=new_record("forest_fire", params, used),
        obs={"order": clustering.burnt.order, "heat": clustering.burnt.heat},
    )
    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    changes.set_labels(result)
    changes.write()

    if restriction and clustering.confidence and len(restriction.cells) < handle.target.n_obs:
        logg.warning(
            "Cells outside restrict_to have NaN for PEP, so a filter on PEP drops them. "
            f"{validate_call(handle, key)} gives every cell one."
        )
    logg.info(
        f"    found {n_found:,} clusters at fire_temp={clustering.fire_temp:.4g}, in obs[{key!r}]",
        time=start,
    )
    if handle.target.n_vars >= PANEL and not handle.modalities:
        logg.info(
            f"    {handle.call_on('refine', key)} looks in each cluster's own genes for types "
            "that the PCA blurred"
        )
    return handle.data if copy else None


class Restriction:
    """The cells that carry some labels of one column."""

    def __init__(self, handle: Handle, restrict_to: tuple[str, Sequence[str]]) -> None:
        if not isinstance(restrict_to, tuple | list) or len(restrict_to) != 2:
            raise TypeError(
                f"restrict_to must be a pair (obs key, list of categories), not {restrict_to!r}."
            )
        self.key, chosen = restrict_to
        self.categories = list(dict.fromkeys(str(name) for name in np.atleast_1d(chosen)))
        self._labels = handle.labels(self.key)

        present = self._labels.categories.to_list()
        if not self.categories or not set(self.categories) <= set(present):
            raise ValueError(
                f"restrict_to names {self.categories}, but the cells of {self.key!r} have "
                f"{present}."
            )
        self.cells = np.flatnonzero(self._labels.isin(self.categories))

    def expand(self, result: Clustering, new_names: list[str]) -> tuple[Clustering, list[str]]:
        """Extend a result to all cells, and return it with the names of all labels.

        New clusters are named as scanpy names them, and stand where the old ones did.
        """
        old_names = self._labels.categories
        first = old_names.get_indexer(self.categories).min()
        prefix = "-".join(self.categories)
        names = [
            *old_names[:first],
            *(f"{prefix},{name}" for name in new_names),
            *(name for name in old_names[first:] if name not in self.categories),
        ]
        if len(set(names)) < len(names):
            raise ValueError(
                f"{self.key!r} already has labels that begin with '{prefix},'. Rename them first."
            )

        n_cells = len(self._labels)
        labels = relabel(self._labels.codes, pd.Index(names).get_indexer(old_names))
        labels[self.cells] = result.burnt.labels + first
        burnt = result.expand(self.cells, n_cells).burnt._replace(labels=labels)
        confidence = result.confidence
        if confidence is not None:
            confidence = confidence.expand(
                self.cells, n_cells, first_label=first, n_labels=len(names)
            )
        return result._replace(burnt=burnt, confidence=confidence), names
