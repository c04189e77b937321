"""Give a posterior to any labelling."""

from __future__ import annotations

from typing import Any, Literal

from .._data.call import run_with_progress, storable_seed, warn, work_for
from .._data.cells import kept_cells
from .._data.graph import GraphArguments, find_graph, graph_cautions
from .._data.handle import Data, Handle
from .._data.inputs import candidates, choice_of
from .._data.keys import check_key, entry
from .._data.provenance import choice_in, graph_params
from .._data.records import check_own_record, new_record, read_record
from .._data.writing import Changes, Result
from .._fire.cautions import pipeline_cautions, trial_cautions
from .._fire.confidence import Confidence
from .._fire.pipeline import Flavor, Options, Pipeline, new_pipeline
from .._runtime import messages as logg
from .._runtime.arguments import Seed, choose_rng, draw_seed


def validate(
    data: Data,
    groupby: str,
    *,
    flavor: Flavor = "warming",
    fire_temp: float | None = None,
    use_rep: str | Literal[False] | None = None,
    n_trials: int | None = None,
    adjacency: Any = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Compute a posterior, PEP and entropy for any labelling, such as Leiden's or an annotation.

    The labels are not changed. A cell without one seeds no fire; it gets a posterior and an entropy
    from the labels that reach it, and no PEP.

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph.
    groupby
        The column of `obs` that holds the labels.
    flavor
        `"warming"` sizes trial fires to each cluster. `"paper"` runs the published trials.
    fire_temp
        The temperature of the trials, for `flavor="paper"`. `None` chooses it from the graph.
    use_rep
        The embedding that sharpens the posterior. `None` takes the one that the labels came from,
        or finds one that explains the graph. `False` uses the graph alone.
    n_trials, adjacency, neighbors_key, obsp, rng, random_state, n_jobs, client, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. These fields are set:

        `obs[f"{groupby}_pep"]`, `obs[f"{groupby}_entropy"]`, `obs[f"{groupby}_visits"]`
            As in :func:`forest_fire`.
        `obsm[f"{groupby}_posterior"]`
            Cells x labels, sparse.
        `obsm[f"{groupby}_origin"]`, `uns[f"{groupby}_validation"]`
            What the result belongs to, and its `params`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> ffc.tl.validate(adata, "bulk_labels")
    >>> table = ffc.get.summary(adata, "bulk_labels")
    """
    handle = Handle(data, mod)
    check_key("groupby", groupby)
    check_own_record(handle, entry(groupby, "validation"))
    rng = choose_rng(rng, random_state)
    options = Options(flavor, fire_temp=fire_temp, n_trials=n_trials, seed=draw_seed(rng))
    if n_trials == 0:
        raise ValueError("n_trials must be at least 1: a validation is made of trials.")
    if fire_temp is not None and flavor != "paper":
        raise ValueError(
            "Only flavor='paper' takes a fire_temp here. The default sizes its fires to each label."
        )
    work = work_for(n_jobs, client)
    handle.check_writable(copy=copy)
    labels = handle.groups(groupby)
    n_labels = len(labels.categories)

    start = logg.info(f"validating {groupby!r}")
    graph = find_graph(handle, GraphArguments(adjacency, neighbors_key, obsp))
    is_same_graph = graph.source == graph_params(handle, groupby)
    stored = choice_in(read_record(handle, groupby)) if is_same_graph else None
    embeddings = candidates(handle, graph, use_rep=use_rep, stored=stored)
    cells = kept_cells(handle, graph)
    codes = labels.codes if cells is None else labels.codes[cells]

    def compute() -> tuple[Pipeline, float, Confidence]:
        pipeline = new_pipeline(graph.matrix, options, work, cells=cells, embeddings=embeddings)
        # The default's trials take no temperature, and finding one would mean clustering.
        temperature = pipeline.temperature() if flavor == "paper" else 1.0
        return pipeline, temperature, pipeline.confidence(codes, n_labels, temperature)

    pipeline, temperature, confidence = run_with_progress(work, compute)
    cautions = [
        *graph_cautions(handle, graph),
        *pipeline_cautions(pipeline),
        *trial_cautions(confidence, codes),
    ]
    if n_labels == 1:
        cautions.append(
            f"obs[{groupby!r}] has one label, so none competes with it and a PEP of 0 says nothing."
        )
    warn(cautions)
    if cells is not None:
        confidence = confidence.expand(cells, len(labels))

    params = {
        "fire_temp": temperature if flavor == "paper" else None,
        "flavor": flavor,
        "n_trials": confidence.n_trials,
        "rng": storable_seed(rng),
        **graph.source,
    }
    used = choice_of(pipeline.embedding) if flavor == "warming" else None
    record = new_record("validate", params, used)
    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    changes.set_validation(Result(groupby, labels, confidence, record))
    changes.write()
    logg.info(f"    added obs['{groupby}_pep'] and obs['{groupby}_entropy']", time=start)
    return handle.data if copy else None
