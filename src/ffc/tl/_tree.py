"""Grow a tree through clusters, and take labels from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from .._data.call import Call, Selection
from .._data.findings import explain_derived, has_markers
from .._data.graph import GraphArguments
from .._data.handle import Data
from .._data.inputs import Origin, find_inputs
from .._data.keys import CUT_KEY, DEFAULT_KEY, check_key, entry
from .._data.records import check_own_record, check_replaceable
from .._data.results import chosen_clusters, read_clusters
from .._data.trees import cut_tree, grow_tree_through, read_tree, tree_link
from .._data.writing import Result
from .._fire.cautions import trial_cautions
from .._fire.pipeline import Options, WarmingPipeline
from .._runtime.arguments import Seed


def tree(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    use_rep: str | Literal[False] | None = None,
    min_size: int | None = None,
    adjacency: Any = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    n_jobs: int | None = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Grow a binary tree through any clusters, up to one root and down to small pieces.

    Read it with :func:`ffc.get.tree` and :func:`ffc.pl.tree`, and take labels from it with
    :func:`cut`. Nothing in it is random. Cells without a label stay out of it.

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph.
    key
        The column of `obs` that holds the clusters: ours, Leiden's or an annotation.
    use_rep
        The embedding in which splits are judged. By default the one that :func:`forest_fire` used,
        or would use. A graph alone cannot tell a trajectory from a gap, nor a gradient from no
        evidence.
    min_size
        The smallest piece to split off. By default 10, or less under 1,000 cells.
    adjacency, neighbors_key, obsp
        The graph. By default the one that `key` was computed on, if that is recorded.
    n_jobs, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `uns[f"{key}_tree"]` holds the tree, and
        `obsm[f"{key}_tree"]` each cell's leaf.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> ffc.tl.tree(adata, "louvain")
    >>> ffc.get.tree(adata, "louvain").loc[0, "evidence"]
    'gap'
    """
    call = Call(data, mod, key=key, copy=copy, n_jobs=n_jobs)
    handle, key = call.handle, call.key
    check_key("key", key)
    check_own_record(handle, entry(key, "tree"))
    options = Options(min_size=min_size)
    labels = read_clusters(handle, key)

    call.start(f"growing a tree through {key!r}")
    arguments = GraphArguments(adjacency, neighbors_key, obsp)
    inputs = find_inputs(handle, arguments, Origin.of_labels(handle, key), use_rep=use_rep)
    grown = grow_tree_through(call, labels, inputs, options)

    with call.writing() as changes:
        changes.attach(key, "tree", grown)
    return call.finish(f"made {len(grown.record['node']):,} splits")


def cut(
    data: Data,
    n_clusters: int | None = None,
    *,
    split: str | Sequence[str] | None = None,
    evidence: Literal["gap", "gradient"] | None = None,
    key: str = DEFAULT_KEY,
    key_added: str = CUT_KEY,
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
    """Cut the tree that :func:`tree` stored, and give the labels a PEP, entropy and posterior.

    Pass `n_clusters`, `split`, `evidence`, or the last two together.

    Parameters
    ----------
    data
        An object on which :func:`tree` has run.
    n_clusters
        Exactly this many clusters, nested in those of every smaller count.
    split
        Open these clusters once: `"3"` becomes `"3,0"` and `"3,1"`. The others keep their names.
        With `evidence`, it limits which clusters may be opened, so `[]` only joins.
    evidence
        Keep the splits that have at least this much, and those above them.
    key
        The labels that the tree was grown through. An earlier cut serves too, to open its clusters
        further.
    key_added
        The name under which results are stored.
    adjacency, neighbors_key, obsp
        The graph for the trials. By default the tree's.
    n_trials, rng, random_state, n_jobs, client, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set, with its `_pep`, `_entropy`,
        `_visits` and `_posterior`, as in :func:`forest_fire`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.tree(adata)
    >>> ffc.tl.cut(adata, 12)
    >>> adata.obs["forest_fire_cut"].nunique()
    12
    """
    call = Call(
        data,
        mod,
        key=key,
        copy=copy,
        sparse=sparse,
        n_jobs=n_jobs,
        client=client,
        rng=rng,
        random_state=random_state,
    )
    handle, key = call.handle, call.key
    check_key("key_added", key_added)
    check_replaceable(handle, key_added)
    if (n_clusters is None) == (split is None and evidence is None):
        raise ValueError(
            "Pass exactly one of n_clusters, split and evidence, or the last two together."
        )
    options = Options(n_clusters=n_clusters, n_trials=n_trials, seed=call.seed)
    stored = read_tree(handle, key)
    if key_added == stored.source:
        raise ValueError(
            f"key_added={key_added!r} would replace the labels that the tree belongs to. "
            "Choose another key."
        )

    call.start(f"cutting the tree of {stored.source!r}")
    chosen = chosen_clusters(split, stored.labels, key)
    labels = cut_tree(stored, key, count=options.n_clusters, chosen=chosen, evidence=evidence)
    n_labels = len(labels.categories)
    if options.n_clusters is not None and n_labels < options.n_clusters:
        call.cautions.append(
            f"n_clusters={options.n_clusters:,} is beyond the tree's {n_labels:,} leaves. "
            f"For more, grow a tree through this cut: {handle.call('tree', repr(key_added))}."
        )

    origin = Origin.of_record(stored.record)
    confidence = None
    if options.n_trials != 0:
        inputs = find_inputs(handle, GraphArguments(adjacency, neighbors_key, obsp), origin)
        call.cells = Selection.kept(handle, inputs.graph)
        pipeline = call.pipeline(WarmingPipeline, inputs, options)
        confidence = call.work.run(pipeline.confidence, call.cells.take(labels.codes), n_labels)
        confidence = call.cells.expand(confidence)
        origin = inputs.origin(pipeline)
        call.cautions += trial_cautions(confidence, labels.codes)

    params = {
        "key": key,
        "n_clusters": options.n_clusters,
        "split": chosen,
        "evidence": evidence,
        "rng": call.stored_seed,
        "n_trials": confidence.n_trials if confidence else 0,
    }
    record = origin.record("cut", params, **tree_link(handle, key))
    findings = explain_derived(call, labels, key_added) if has_markers(handle, key) else None
    with call.writing() as changes:
        changes.set_labels(Result(key_added, labels, confidence, record))
        if findings is not None:
            changes.attach(key_added, "markers", findings)
    return call.finish(f"made {n_labels:,} clusters, in obs[{key_added!r}]")
