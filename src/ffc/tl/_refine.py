"""Refine clusters on their own genes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scanpy import logging as logg

from .._calls import recorded, run_shown, warn, work_for
from .._containers.handle import Data, Handle
from .._containers.inputs.columns import read_batches, read_columns
from .._containers.inputs.embedding import candidates, choice_of
from .._containers.inputs.genes import PANEL, FoundGenes, find_genes, no_genes
from .._containers.inputs.graph import find_graph_of
from .._containers.inputs.graph_checks import graph_cautions
from .._containers.keys import DEFAULT_KEY, check_key, entry
from .._containers.results.markers import marker_entries, own_columns
from .._containers.results.reading import chosen_clusters, read_labels
from .._containers.results.records import new_record, posterior_record, used_embedding
from .._containers.results.trees import tree_entries
from .._containers.results.writing import Changes, Result, check_own_record, check_replaceable
from .._core import refinement
from .._core.genes.explaining import Explanation, explain
from .._core.options import Options
from .._core.pipeline import Pipeline
from .._core.runtime.checks import check_positive
from .._core.runtime.seeds import Seed, choose_rng, draw_seed


def refine(
    data: Data,
    key: str = DEFAULT_KEY,
    *,
    batch_key: str | None = None,
    split: str | Sequence[str] | None = None,
    strictness: float = 1.0,
    key_added: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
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
    """Join the clusters that have no genes of their own, and open those that hide types which the PCA blurred.

    Each cluster is clustered again on the genes that vary inside it. A split is kept only if both sides have markers.
    The idea is that of scrattch.hicat and IDclust (Prompsy et al. 2024).

    Parameters
    ----------
    data
        An AnnData or a MuData, with a neighbour graph, and RNA counts or their logarithms. In peaks, or in a panel
        of under 300 features, nothing is joined, with a warning. Scaled values and intensities are refused.
    key
        The column of `obs` that holds the clusters: ours, Leiden's or an annotation.
    batch_key
        A column of samples. Pass it if the graph is integrated, because the genes are not.
    split
        Open only these clusters, so `[]` only joins.
    strictness
        Multiplies the strength of markers that clusters need. Higher gives fewer clusters.
    key_added
        The name under which results are stored. By default `f"{key}_refined"`.
    layer, use_raw
        As in :func:`explain`.
    adjacency, neighbors_key, obsp
        The graph. By default the one that `key` was computed on, if that is recorded.
    client
        A `dask.distributed.Client`, on which a Dask matrix is read and the trials on the whole graph are run.
    n_trials, rng, random_state, n_jobs, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set, with its `_pep`, `_entropy`, `_visits` and
        `_posterior` as in :func:`forest_fire`, its :func:`tree`, and the findings of :func:`explain`.
        A cluster that is left alone keeps its name. `"3,0"` is a piece of `"3"`, and `"3+5"` is a join.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.refine(adata)
    >>> table = ffc.get.summary(adata, "forest_fire_refined")
    """
    handle, key = Handle.of_key(data, key, mod)
    added = entry(key, "refined") if key_added is None else key_added
    check_key("key_added", added)
    if added == key:
        raise ValueError(f"key_added={added!r} would replace the labels that are refined. Choose another key.")
    check_replaceable(handle, added)
    for part in ("tree", "markers"):
        check_own_record(handle, entry(added, part))
    rng, strictness = choose_rng(rng, random_state), check_positive("strictness", strictness)
    options, work = Options(n_trials=n_trials, seed=draw_seed(rng)), work_for(n_jobs, client)
    handle.check_writable(copy=copy)
    read_labels(handle, key)
    given = handle.groups(key)
    chosen, cells = chosen_clusters(split, given, key), np.flatnonzero(given.codes >= 0)
    free = given.categories.isin(given.categories if chosen is None else chosen)
    batches = np.zeros(len(given), np.int8) if batch_key is None else read_batches(handle, batch_key).codes
    columns = read_columns(handle, None, batch_key, own_columns(handle, key))
    start = logg.info(f"refining {key!r}")
    found = _required(handle, run_shown(work, lambda: find_genes(handle, layer, use_raw, work)))
    cautions = _cautions(found)
    named = {"adjacency": adjacency, "neighbors_key": neighbors_key, "obsp": obsp}
    graph = find_graph_of(handle, posterior_record(handle, key), **named)
    before = used_embedding(handle, key) if all(value is None for value in named.values()) else None
    embeddings = candidates(handle, graph, None, before)

    def compute() -> tuple[Pipeline, refinement.Refined, Explanation]:
        pipeline = Pipeline(graph.matrix, options, work, cells if len(cells) < len(given) else None, embeddings)
        asked = given.codes[cells].astype(np.int64), given.categories, free, batches[cells], strictness
        result = refinement.refine(pipeline, found.genes.of(cells), *asked, work, join=not cautions)
        result = result.widened(cells, len(given))
        return pipeline, result, explain(found.genes, result.labels, columns, (result.tree, result.leaves), None, work)

    pipeline, result, explanation = run_shown(work, compute)
    if batch_key is None:
        cautions += _sample_cautions(result, explanation)
    warn([*graph_cautions(handle, graph), *pipeline.graph_cautions(), *cautions])

    labels, used = pd.Categorical.from_codes(result.labels, result.names), choice_of(pipeline.embedding)
    genes = {"batch_key": batch_key, "layer": layer, "use_raw": use_raw}
    params = {"key": key, "split": chosen, "strictness": strictness, "rng": recorded(rng), **genes, **graph.source}
    record = new_record("refine", {**params, "n_trials": options.n_trials}, used)
    leaves, tree = tree_entries(result.tree, result.leaves, graph.source, used)
    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse).labels(Result(added, labels, result.confidence, record))
    changes.attach(added, "tree", leaves, tree)
    changes.attach(added, "markers", *marker_entries(explanation, labels, found, genes, tree["stamp"])).write()
    counts = f"{len(given.categories):,} clusters became {len(labels.categories):,}"
    logg.info(f"    on {found.description}, {counts}, in obs[{added!r}]", time=start)
    return handle.data if copy else None


def _required(handle: Handle, found: FoundGenes | None) -> FoundGenes:
    needed = "refine needs counts, or their logarithms before sc.pp.scale, in X, raw or a layer."
    if found is None:
        raise ValueError(f"{no_genes(handle)} {needed}")
    if found.genes.scale.kind == "other values":
        raise ValueError(
            f"{found.place} holds scaled values or intensities, such as cytometry's. {needed} Name one with layer=. "
            "To open clusters on their embedding, use ffc.tl.tree and ffc.tl.cut."
        )
    return found


def _cautions(found: FoundGenes) -> list[str]:
    if not found.are_peaks and len(found.names) >= PANEL:
        return []
    kind = "peaks of ATAC" if found.are_peaks else "a panel of proteins or of a few genes"
    return [
        f"The {len(found.names):,} features in {found.place} look like {kind}, and refine was made for RNA. Real "
        "types can lack markers there, so no cluster was joined. Check the markers of those that were opened."
    ]


def _sample_cautions(result: refinement.Refined, explanation: Explanation) -> list[str]:
    splits = (explanation.splits[split] for split in np.flatnonzero(result.new_splits))
    counts = Counter(column.name for split in splits for column in split.follows if not column.ordered)
    return [
        f"Of {result.new_splits.sum():,} new splits, obs[{name!r}] accounts for {count:,}. If that is a batch "
        f"effect, pass batch_key={name!r}: integration does not change the genes."
        for name, count in counts.items()
    ]
