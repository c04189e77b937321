"""Refine clusters on their own genes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._data.call import Call, Selection
from .._data.columns import BatchKey, read_batches, read_columns, storable_batch_key
from .._data.findings import batch_cautions, log_rare, marked_findings, own_columns
from .._data.genes import FoundGenes, GeneArguments, no_genes
from .._data.graph import GraphArguments, is_joint_graph
from .._data.handle import Data, Handle
from .._data.inputs import Origin, find_inputs
from .._data.integration import integrated_batches
from .._data.keys import DEFAULT_KEY, check_key, entry
from .._data.names import Ignore
from .._data.records import check_own_record, check_replaceable
from .._data.results import chosen_clusters, read_clusters
from .._data.trees import marked_tree
from .._data.writing import Result
from .._fire.cautions import pipeline_cautions
from .._fire.pipeline import Options, WarmingPipeline
from .._genes.explain import Explanation, explain
from .._genes.opening import LEAST_OPENED
from .._genes.refine import Refined, refine_clusters
from .._genes.values import Declared
from .._graph.labels import cross_table
from .._runtime import messages as logg
from .._runtime.arguments import Seed, check_positive
from .._runtime.messages import argument


def refine(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    batch_key: BatchKey = None,
    split: str | Sequence[str] | None = None,
    strictness: float = 1.0,
    key_added: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    ignore: Ignore = "default",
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
    """Join clusters that no markers tell apart, split those that hide types, and find rare ones.

    Each cluster is clustered again on the genes that vary inside it. A split is kept only if both
    sides have markers. Then each cell moves to the cluster that its markers favour. The idea is
    that of scrattch.hicat and IDclust (Prompsy et al. 2024). Last, a few cells that lead in the
    same genes become a rare cluster, wherever they lay.

    Clusters of a graph that joins several modalities are only opened, since RNA alone cannot
    overrule what the others found. That is the graph of a MuData itself, or one that is named for
    a joint method, such as Seurat's `wsnn`, or built on `X_totalVI` or `X_joint`.

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph, and RNA counts or their logarithms. In
        peaks, or in a panel of under 300 features, nothing is joined, with a warning. Scaled values
        and intensities are refused.
    key
        The column of `obs` that holds the clusters: ours, Leiden's or an annotation.
    batch_key
        A column of samples, or several, of which each combination is a batch. By default those of
        :func:`ffc.pp.integrate`. Pass it after any other integration, which left the genes as they
        were.
    split
        Open only these clusters, and move only their cells. So `[]` only joins. One that stays
        whole gets a warning.
    strictness
        Multiplies the strength of markers that clusters need. Higher gives fewer clusters.
    key_added
        The name under which results are stored. By default `f"{key}_refined"`.
    layer, use_raw, values, gene_symbols, ignore
        As in :func:`explain`. Ignored genes make no cluster.
    adjacency, neighbors_key, obsp
        The graph. By default the one that `key` was computed on, if that is recorded.
    client
        A `dask.distributed.Client`, on which a Dask matrix is read and the trials on the whole
        graph are run.
    n_trials, rng, random_state, n_jobs, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set, with its `_pep`, `_entropy`,
        `_visits` and `_posterior` as in :func:`forest_fire`, its :func:`tree`, and the findings of
        :func:`explain`. A cluster that is left alone keeps its name. `"3,0"` is a piece of `"3"`,
        `"3+5"` is a join, and `"3,rare0"` is a rare type that lay mostly in `"3"`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.refine(adata)
    >>> table = ffc.get.summary(adata, "forest_fire_refined")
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
    key_added = entry(key, "refined") if key_added is None else key_added
    _check_key_added(handle, key_added, key)
    strictness = check_positive("strictness", strictness)
    options = Options(n_trials=n_trials, seed=call.seed)

    clusters = read_clusters(handle, key)
    cells = call.cells = Selection(clusters.codes >= 0)
    chosen = chosen_clusters(split, clusters, key)
    if batch_key is None:
        batch_key = integrated_batches(handle, key)
    batches = read_batches(handle, batch_key)
    columns = read_columns(handle, obs=None, batch_key=batch_key, skipped=own_columns(handle, key))

    call.start(f"refining {key!r}")
    arguments = GeneArguments(layer, use_raw, values, gene_symbols, ignore)
    found = _find_counts(call, arguments)
    graph_arguments = GraphArguments(adjacency, neighbors_key, obsp)
    inputs = find_inputs(handle, graph_arguments, Origin.of_labels(handle, key))
    is_joint = is_joint_graph(handle, inputs.graph)
    if is_joint:
        logg.info("    the graph holds more than RNA, so clusters are opened and never mixed")
    if is_joint and len(handle.modalities) < 2:
        call.cautions.append(
            "By its name or its embedding's, the graph holds more than RNA. So its clusters were "
            "only opened: none was joined to another, and no cell left its own. If it holds RNA "
            "alone, give both a name without wnn, wsnn, joint, totalVI, MultiVI or MOFA."
        )

    pipeline = call.pipeline(WarmingPipeline, inputs, options)
    refined = call.work.run(
        refine_clusters,
        pipeline,
        found.genes.take_cells(np.flatnonzero(cells.mask)),
        cells.take(clusters.codes).astype(np.int64),
        names=clusters.categories,
        may_open=clusters.categories.isin(clusters.categories if chosen is None else chosen),
        # Real types can lack markers in peaks and in small panels.
        may_join=found.shows_many_genes,
        is_joint=is_joint,
        batches=np.zeros(len(cells), np.int8) if batches is None else cells.take(batches.codes),
        strictness=strictness,
        work=call.work,
    )
    codes = cells.expand(refined.labels)
    leaves = cells.expand(refined.leaves)
    labels = pd.Categorical.from_codes(codes, refined.names)
    explanation = call.work.run(
        explain, found.genes, codes, columns, tree=refined.tree, leaves=leaves, work=call.work
    )

    call.cautions += pipeline_cautions(pipeline) + found.empty_cautions(explanation.n_empty)
    # A batch that only the new splits follow needs batch_key, and no new integration.
    brought_back = _sample_cautions(refined, explanation) if batches is None else []
    call.cautions += brought_back or batch_cautions(handle, key, labels, batch_key)

    origin = inputs.origin(pipeline)
    gene_params = {"batch_key": storable_batch_key(batch_key), **arguments.as_params()}
    params = {"key": key, "split": chosen, "strictness": strictness, "rng": call.stored_seed}
    record = origin.record("refine", {**params, **gene_params, "n_trials": options.n_trials})
    tree = marked_tree(refined.tree, leaves, origin)
    findings = marked_findings(
        explanation, labels, genes=found, params=gene_params, tree_checksum=tree.record["stamp"]
    )
    log_rare(handle, findings, labels, key_added)
    call.cautions += _unsplit_cautions(handle, chosen, clusters, labels, key_added)
    with call.writing() as changes:
        changes.set_labels(Result(key_added, labels, cells.expand(refined.confidence), record))
        changes.attach(key_added, "tree", tree)
        changes.attach(key_added, "markers", findings)
    return call.finish(
        f"{len(clusters.categories):,} clusters became {len(labels.categories):,}, "
        f"in obs[{key_added!r}]"
    )


def _check_key_added(handle: Handle, key_added: str, key: str) -> None:
    check_key("key_added", key_added)
    if key_added == key:
        raise ValueError(
            f"key_added={key_added!r} would replace the labels that are refined. "
            "Choose another key."
        )
    check_replaceable(handle, key_added)
    check_own_record(handle, entry(key_added, "tree"))
    check_own_record(handle, entry(key_added, "markers"))


def _find_counts(call: Call, arguments: GeneArguments) -> FoundGenes:
    found = call.find_genes(arguments)
    needed = "refine needs counts, or their logarithms before sc.pp.scale, in X, raw or a layer."
    if found is None:
        raise ValueError(f"{no_genes(call.handle)} {needed}")
    if not found.values.is_expression:
        raise ValueError(
            f"{found.place} holds scaled values or intensities, such as cytometry's: "
            f"{found.values.reason}. {needed} Name one with {argument('layer')}, or say what "
            f"these are with {argument('values')}. To open clusters on their embedding, use "
            "ffc.tl.tree and ffc.tl.cut."
        )

    found.log()
    call.cautions += found.cautions
    if not found.shows_many_genes:
        call.cautions.append(_not_rna_caution(found))
    return found


def _not_rna_caution(found: FoundGenes) -> str:
    kind = "peaks of ATAC" if found.are_peaks else "a panel of proteins or of a few genes"
    return (
        f"The {len(found.columns):,} features in {found.place} look like {kind}, and refine was "
        "made for RNA. Real types can lack markers there, so no cluster was joined. "
        "Check the markers of those that were opened."
    )


def _unsplit_cautions(
    handle: Handle,
    chosen: list[str] | None,
    given: pd.Categorical,
    labels: pd.Categorical,
    key_added: str,
) -> list[str]:
    """Say why clusters that were named for splitting are still whole, and how to force that."""
    table = cross_table(labels.codes, len(labels.categories), given.codes)
    n_pieces = np.bincount(table.argmax(axis=1), minlength=len(given.categories))
    cautions = []
    for name in chosen or []:
        code = given.categories.get_loc(name)
        if n_pieces[code] > 1:
            continue
        reason = "no two pieces of it each have markers of their own"
        if table[:, code].sum() < LEAST_OPENED:
            reason = f"it has under {LEAST_OPENED} cells"
        now = labels.categories[table[:, code].argmax()]
        forced = handle.call("cut", f"split=[{now!r}], key={key_added!r}")
        cautions.append(f"Cluster {name!r} was not split: {reason}. To halve it anyway: {forced}")
    return cautions


def _sample_cautions(refined: Refined, explanation: Explanation) -> list[str]:
    """Name the columns of samples that account for new splits."""
    counts: Counter[str] = Counter()
    for split in np.flatnonzero(refined.new_splits):
        follows = explanation.splits[split].follows
        counts.update(cause.name for cause in follows if cause.kind == "group")
    return [
        f"Of {refined.new_splits.sum():,} new splits, obs[{name!r}] accounts for {count:,}. If "
        f"that is a batch effect, pass {argument('batch_key', name)}: integration does not change "
        "the genes."
        for name, count in counts.items()
    ]
