"""Cluster cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._data.call import Call, Selection
from .._data.embedding import counts_cautions
from .._data.graph import GraphArguments
from .._data.handle import Data, Handle
from .._data.inputs import Inputs, describe, find_inputs
from .._data.integration import graph_integration_cautions
from .._data.keys import DEFAULT_KEY, check_key, restricted_key
from .._data.records import check_replaceable
from .._data.results import validate_call
from .._data.writing import Result
from .._fire.cautions import clustering_cautions
from .._fire.pipeline import Flavor, Options, new_pipeline
from .._genes.values import PANEL
from .._graph.labels import n_groups, relabel
from .._runtime import messages as logg
from .._runtime.arguments import Seed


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
        Threads. By default the usable cores, but no more than `SLURM_CPUS_PER_TASK`,
        `OMP_NUM_THREADS` or `NUMBA_NUM_THREADS` allow. The result does not depend on it.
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
    call = Call(
        data,
        mod,
        copy=copy,
        sparse=sparse,
        n_jobs=n_jobs,
        client=client,
        rng=rng,
        random_state=random_state,
    )
    handle = call.handle
    check_key("key_added", key_added)
    key = key_added if restrict_to is None else restricted_key(key_added)
    check_replaceable(handle, key)
    options = Options(
        flavor=flavor,
        fire_temp=fire_temp,
        resolution=resolution,
        n_clusters=n_clusters,
        n_trials=n_trials,
        seed=call.seed,
        min_size=min_size,
    )

    call.start("running Forest Fire Clustering")
    inputs = find_inputs(handle, GraphArguments(adjacency, neighbors_key, obsp), use_rep=use_rep)
    restriction = None if restrict_to is None else _Restriction(handle, restrict_to)
    call.cells = restriction.cells if restriction else Selection.kept(handle, inputs.graph)
    result = _cluster(call, key, inputs, options)
    found = f"found {len(result.labels.categories):,} clusters"
    if restriction:
        result = restriction.among_all_labels(result)

    with call.writing() as changes:
        changes.set_labels(result)

    if restriction and result.confidence and call.cells.rows is not None:
        logg.warning(
            "Cells outside restrict_to have NaN for PEP, so a filter on PEP drops them. "
            f"{validate_call(call.handle, key)} gives every cell one."
        )
    temperature = result.record["params"]["fire_temp"]
    returned = call.finish(f"{found} at fire_temp={temperature:.4g}, in obs[{key!r}]")
    if handle.target.n_vars >= PANEL and not handle.modalities:
        logg.info(
            f"    {handle.call_on('refine', key)} looks in each cluster's own genes for types "
            "that the PCA blurred"
        )
    return returned


def _cluster(call: Call, key: str, inputs: Inputs, options: Options) -> Result:
    """Cluster the selected cells. The pipeline holds a copy of the graph, and ends here."""
    pipeline = call.pipeline(new_pipeline, inputs, options)
    clustering = call.work.run(pipeline.cluster)
    burnt, temperature, confidence = clustering

    call.cautions += clustering_cautions(pipeline, clustering)
    call.cautions += graph_integration_cautions(call.handle, inputs.graph)
    if pipeline.embedding is not None:
        call.cautions += counts_cautions(pipeline.embedding.points, pipeline.embedding.name)
    if options.flavor == "warming":
        logg.info(f"    looked inside the clusters with {describe(pipeline.embedding)}")

    params = {
        "fire_temp": temperature,
        "resolution": options.resolution,
        "n_clusters": options.n_clusters,
        "flavor": options.flavor,
        "n_trials": confidence.n_trials if confidence else 0,
        "rng": call.stored_seed,
        "min_size": pipeline.options.min_size,  # `n_clusters` may have lowered it.
    }
    names = [str(label) for label in range(n_groups(burnt.labels))]
    expand = call.cells.expand
    return Result(
        key,
        labels=expand(pd.Categorical.from_codes(burnt.labels, names)),
        confidence=expand(confidence),
        record=inputs.origin(pipeline).record("forest_fire", params),
        obs={"order": expand(burnt.order), "heat": expand(burnt.heat)},
    )


class _Restriction:
    """`restrict_to`: the cells that carry some labels of one column."""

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
        self.cells = Selection(self._labels.isin(self.categories))

    def among_all_labels(self, result: Result) -> Result:
        """Give the other cells their old labels.

        New clusters are named as scanpy names them, and stand where the old ones did.
        """
        old_names = self._labels.categories
        first = old_names.get_indexer(self.categories).min()
        prefix = "-".join(self.categories)
        names = [
            *old_names[:first],
            *(f"{prefix},{name}" for name in result.labels.categories),
            *(name for name in old_names[first:] if name not in self.categories),
        ]
        if len(set(names)) < len(names):
            raise ValueError(
                f"{self.key!r} already has labels that begin with '{prefix},'. Rename them first."
            )

        old_codes = relabel(self._labels.codes, pd.Index(names).get_indexer(old_names))
        codes = np.where(self.cells.mask, result.labels.codes.astype(np.int64) + first, old_codes)
        confidence = result.confidence
        if confidence is not None:
            own = confidence.posterior
            shape = (len(codes), len(names))
            shifted = sp.csr_matrix((own.data, own.indices + first, own.indptr), shape)
            confidence = confidence._replace(posterior=shifted)

        result.record["params"]["restrict_to"] = {"key": self.key, "categories": self.categories}
        labels = pd.Categorical.from_codes(codes, names)
        return result._replace(labels=labels, confidence=confidence)
