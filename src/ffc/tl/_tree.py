"""Grow a tree through clusters, and take labels from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._data.call import run_with_progress, storable_seed, warn, work_for
from .._data.graph import GraphArguments, find_graph_of, graph_cautions
from .._data.handle import Data, Handle
from .._data.inputs import candidates, choice_of, describe
from .._data.keys import CUT_KEY, DEFAULT_KEY, check_key, entry
from .._data.provenance import choice_in, inputs_behind
from .._data.records import check_own_record, check_replaceable, new_record
from .._data.results import chosen_clusters, read_clusters
from .._data.trees import (
    cut_at,
    open_once,
    prune,
    read_tree,
    supported_splits,
    tree_entries,
    tree_link,
)
from .._data.writing import Changes, Result
from .._fire.cautions import pipeline_cautions, trial_cautions
from .._fire.confidence import Confidence
from .._fire.pipeline import Options, WarmingPipeline
from .._fire.tree import Tree
from .._graph.labels import NO_LABEL, expand
from .._runtime import messages as logg
from .._runtime.arguments import Seed, choose_rng, draw_seed
from .._runtime.kernel import Array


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
    handle, key = Handle.of_key(data, key, mod)
    check_key("key", key)
    check_own_record(handle, entry(key, "tree"))
    options = Options(min_size=min_size)
    work = work_for(n_jobs)
    handle.check_writable(copy=copy)
    labels = read_clusters(handle, key)
    labelled = np.flatnonzero(labels.codes >= 0)

    start = logg.info(f"growing a tree through {key!r}")
    arguments = GraphArguments(adjacency, neighbors_key, obsp)
    graph, embeddings = inputs_behind(handle, key, arguments, use_rep)

    def compute() -> tuple[WarmingPipeline, Tree, Array]:
        cells = labelled if len(labelled) < len(labels) else None
        pipeline = WarmingPipeline(graph.matrix, options, work, cells=cells, embeddings=embeddings)
        grown, leaves = pipeline.tree(labels.codes[labelled])
        return pipeline, grown, expand(leaves.astype(np.int64), labelled, len(labels), NO_LABEL)

    pipeline, grown, leaves = run_with_progress(work, compute)
    warn(graph_cautions(handle, graph) + pipeline_cautions(pipeline))

    embedding = pipeline.embedding
    params = {"min_size": options.min_size, **graph.source}
    handle = handle.copy() if copy else handle
    changes = Changes(handle)
    changes.attach(key, "tree", tree_entries(grown, leaves, params, choice_of(embedding)))
    changes.write()

    if embedding is None:
        logg.warning(
            "The tree was judged on the graph alone, where a trajectory passes for a gap, and a "
            "gradient cannot be told from one population. Splits without a gap have no value for "
            "evidence. Pass use_rep to judge them."
        )
    logg.info(f"    made {grown.n_splits:,} splits, judged with {describe(embedding)}", time=start)
    return handle.data if copy else None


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
    handle, key = Handle.of_key(data, key, mod)
    check_key("key_added", key_added)
    check_replaceable(handle, key_added)
    if (n_clusters is None) == (split is None and evidence is None):
        raise ValueError(
            "Pass exactly one of n_clusters, split and evidence, or the last two together."
        )
    rng = choose_rng(rng, random_state)
    options = Options(n_clusters=n_clusters, n_trials=n_trials, seed=draw_seed(rng))
    work = work_for(n_jobs, client)
    handle.check_writable(copy=copy)
    stored = read_tree(handle, key)
    if key_added == stored.source:
        raise ValueError(
            f"key_added={key_added!r} would replace the labels that the tree belongs to. "
            "Choose another key."
        )

    start = logg.info(f"cutting the tree of {stored.source!r}")
    chosen = chosen_clusters(split, stored.labels, key)
    if options.n_clusters is not None:
        labels = cut_at(stored, stored.tree.first_real(options.n_clusters - 1, stored.sizes))
    elif chosen is None:
        labels = cut_at(stored, supported_splits(stored, evidence))
    elif evidence is None:
        labels = open_once(stored, chosen, key)
    else:
        labels = prune(stored, supported_splits(stored, evidence), chosen)
    n_labels = len(labels.categories)

    cautions = []
    if options.n_clusters is not None and n_labels < options.n_clusters:
        cautions.append(
            f"n_clusters={options.n_clusters:,} is beyond the tree's {n_labels:,} leaves. "
            f"For more, grow a tree through this cut: {handle.call('tree', repr(key_added))}."
        )

    used = choice_in(stored.record)
    tree_params = stored.record["params"]
    source = {name: tree_params[name] for name in ("obsp", "neighbors_key") if name in tree_params}
    confidence = None
    if options.n_trials != 0:
        graph = find_graph_of(handle, stored.record, GraphArguments(adjacency, neighbors_key, obsp))
        embeddings = candidates(handle, graph, stored=used)

        def run_trials() -> Confidence:
            pipeline = WarmingPipeline(graph.matrix, options, work, embeddings=embeddings)
            return pipeline.confidence(labels.codes, n_labels)

        confidence = run_with_progress(work, run_trials)
        source = graph.source
        cautions += graph_cautions(handle, graph)
        cautions += trial_cautions(confidence, labels.codes)
    warn(cautions)

    params = {
        "key": key,
        "n_clusters": options.n_clusters,
        "split": chosen,
        "evidence": evidence,
        "rng": storable_seed(rng),
        "n_trials": confidence.n_trials if confidence else 0,
        **source,
    }
    record = new_record("cut", params, used, **tree_link(handle, key))
    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    changes.set_labels(Result(key_added, labels, confidence, record))
    changes.write()
    logg.info(f"    made {n_labels:,} clusters, in obs[{key_added!r}]", time=start)
    return handle.data if copy else None
