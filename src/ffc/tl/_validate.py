"""Give a posterior to any labelling."""

from __future__ import annotations

from typing import Any, Literal

from .._data.call import Call, Selection
from .._data.graph import GraphArguments
from .._data.handle import Data
from .._data.inputs import Inputs, Origin, find_inputs
from .._data.keys import check_key, entry
from .._data.records import check_own_record
from .._data.upgrade import read_record
from .._data.writing import Result
from .._fire.cautions import pipeline_cautions, trial_cautions
from .._fire.pipeline import Flavor, Options, new_pipeline
from .._runtime.arguments import Seed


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
    adjacency, neighbors_key, obsp
        The graph. By default the one that the labels came from, if that is recorded.
    n_trials, rng, random_state, n_jobs, client, sparse, mod, copy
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
    check_key("groupby", groupby)
    check_own_record(call.handle, entry(groupby, "validation"))
    options = Options(flavor, fire_temp=fire_temp, n_trials=n_trials, seed=call.seed)
    _check_trials(options)
    labels = call.handle.groups(groupby)

    call.start(f"validating {groupby!r}")
    inputs = _inputs_behind(call, groupby, GraphArguments(adjacency, neighbors_key, obsp), use_rep)
    call.cells = Selection.kept(call.handle, inputs.graph)
    pipeline = call.pipeline(new_pipeline, inputs, options)
    codes = call.cells.take(labels.codes)
    # The default's trials take no temperature, and finding one would mean clustering.
    temperature = call.work.run(pipeline.temperature) if flavor == "paper" else 1.0
    confidence = call.work.run(pipeline.confidence, codes, len(labels.categories), temperature)

    call.cautions += pipeline_cautions(pipeline) + trial_cautions(confidence, codes)
    if len(labels.categories) == 1:
        call.cautions.append(
            f"obs[{groupby!r}] has one label, so none competes with it and a PEP of 0 says nothing."
        )

    params = {
        "fire_temp": temperature if flavor == "paper" else None,
        "flavor": flavor,
        "n_trials": confidence.n_trials,
        "rng": call.stored_seed,
    }
    record = inputs.origin(pipeline).record("validate", params)
    with call.writing() as changes:
        changes.set_validation(Result(groupby, labels, call.cells.expand(confidence), record))
    return call.finish(f"added obs['{groupby}_pep'] and obs['{groupby}_entropy']")


def _check_trials(options: Options) -> None:
    if options.n_trials == 0:
        raise ValueError("n_trials must be at least 1: a validation is made of trials.")
    if options.fire_temp is not None and options.flavor != "paper":
        raise ValueError(
            "Only flavor='paper' takes a fire_temp here. The default sizes its fires to each label."
        )


def _inputs_behind(
    call: Call, key: str, arguments: GraphArguments, use_rep: str | bool | None
) -> Inputs:
    """Take the labels' own graph. If that is gone, the default one serves with a warning."""
    # An earlier validation is replaced, so it has no say.
    origin = Origin.of_record(read_record(call.handle, key))
    if arguments.given or not origin.is_gone(call.handle):
        return find_inputs(call.handle, arguments, origin, use_rep=use_rep)

    inputs = find_inputs(call.handle, arguments, use_rep=use_rep)
    return inputs._replace(expected=origin.fingerprint)
