"""Take labels from a stored tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scanpy import logging as logg
from scipy.sparse.csgraph import connected_components

from .._calls import recorded, run_shown, warn, work_for
from .._containers.handle import Data, Handle
from .._containers.inputs.embedding import candidates
from .._containers.inputs.graph import find_graph_of
from .._containers.inputs.graph_checks import graph_cautions
from .._containers.keys import CUT_KEY, DEFAULT_KEY, check_key
from .._containers.results.reading import chosen_clusters
from .._containers.results.records import choice_in, new_record
from .._containers.results.trees import StoredTree, read_tree, tree_link
from .._containers.results.writing import Changes, Result, check_replaceable
from .._core.graph.labels import MIXED, NO_LABEL, compact, largest_first, relabel
from .._core.options import Options
from .._core.pipeline import Pipeline, trial_cautions
from .._core.runtime.compiling import Array
from .._core.runtime.seeds import Seed, choose_rng, draw_seed
from .._core.splits.evidence import EVIDENCE, GRADIENT, NONE, UNJUDGED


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
        The labels that the tree was grown through. An earlier cut serves too, to open its clusters further.
    key_added
        The name under which results are stored.
    adjacency, neighbors_key, obsp
        The graph for the trials. By default the tree's.
    n_trials, rng, random_state, n_jobs, client, sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set, with its `_pep`, `_entropy`, `_visits`
        and `_posterior`, as in :func:`forest_fire`.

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
        raise ValueError("Pass exactly one of n_clusters, split and evidence, or the last two together.")
    rng = choose_rng(rng, random_state)
    options, work = Options(n_clusters=n_clusters, n_trials=n_trials, seed=draw_seed(rng)), work_for(n_jobs, client)
    handle.check_writable(copy=copy)
    stored = read_tree(handle, key)
    if key_added == stored.source:
        raise ValueError(
            f"key_added={key_added!r} would replace the labels that the tree belongs to. Choose another key."
        )
    start = logg.info(f"cutting the tree of {stored.source!r}")
    chosen, cautions = chosen_clusters(split, stored.labels, key), []
    if chosen is not None and evidence is not None:
        labels = _pruned(stored, _supported(stored, evidence), chosen)
    elif chosen is not None:
        labels = _opened(stored, chosen, key)
    elif options.n_clusters is not None:
        labels = _numbered(stored, stored.tree.first(options.n_clusters - 1, stored.sizes))
        if len(labels.categories) < options.n_clusters:
            cautions.append(
                f"n_clusters={options.n_clusters:,} is beyond the tree's {len(labels.categories):,} leaves. "
                f"For more, grow a tree through this cut: {handle.call('tree', repr(key_added))}."
            )
    else:
        labels = _numbered(stored, _supported(stored, evidence))

    confidence, source = (
        None,
        {name: value for name, value in stored.record["params"].items() if name not in ("min_size", "use_rep")},
    )
    if options.n_trials != 0:
        found = find_graph_of(handle, stored.record, adjacency=adjacency, neighbors_key=neighbors_key, obsp=obsp)
        count, source = len(labels.categories), found.source
        embeddings = candidates(handle, found, None, choice_in(stored.record))
        confidence = run_shown(
            work,
            lambda: Pipeline(found.matrix, options, work, embeddings=embeddings).confidence(labels.codes, count, 1.0),
        )
        cautions += [*graph_cautions(handle, found), *trial_cautions(confidence, labels.codes)]
    warn(cautions)

    params = {"key": key, "n_clusters": options.n_clusters, "split": chosen, "evidence": evidence, "rng": recorded(rng)}
    params |= {"n_trials": confidence.n_trials if confidence else 0, **source}
    record = new_record("cut", params, choice_in(stored.record), **tree_link(handle, key))
    handle = handle.copy() if copy else handle
    Changes(handle, sparse=sparse).labels(Result(key_added, labels, confidence, record)).write()
    logg.info(f"    made {len(labels.categories):,} clusters, in obs[{key_added!r}]", time=start)
    return handle.data if copy else None


def _numbered(stored: StoredTree, opened: Array) -> pd.Categorical:
    """Label the cells by the nodes that some splits leave, largest first."""
    placed = stored.leaves >= 0
    return _largest_first(placed, stored.tree.owners(opened)[stored.leaves[placed]])


def _pruned(stored: StoredTree, supported: Array, chosen: list[str]) -> pd.Categorical:
    """Join the clusters that no supported split parts, and open only the chosen ones."""
    tree, nodes = stored.tree, stored.node_labels()
    free = stored.labels.categories.get_indexer(chosen)
    opened = supported & np.isin(nodes[tree.node], [MIXED, *free])
    # A cluster that lies across an open split, as after a merge, holds its branches together.
    placed, count = stored.labels.codes >= 0, len(stored.labels.categories)
    owners, labels = tree.owners(opened)[stored.leaves[placed]], stored.labels.codes[placed].astype(np.int64)
    kept = ~np.isin(labels, free)
    links = sp.coo_matrix(
        (np.ones(kept.sum()), (owners[kept], tree.n_nodes + labels[kept])), (tree.n_nodes + count,) * 2
    )
    return _largest_first(placed, connected_components(links, directed=False)[1][owners])


def _largest_first(placed: Array, groups: Array) -> pd.Categorical:
    codes = np.full(len(placed), NO_LABEL)
    codes[placed] = largest_first(compact(groups))
    return pd.Categorical.from_codes(codes, [str(number) for number in range(codes.max() + 1)])


def _supported(stored: StoredTree, evidence: str | None) -> Array:
    if evidence not in EVIDENCE:
        raise ValueError(f"evidence must be 'gap' or 'gradient', not {evidence!r}.")
    levels = stored.tree.evidence
    if evidence == EVIDENCE[GRADIENT] and (levels == UNJUDGED).any():
        raise ValueError("This tree was judged on a graph alone, which cannot show a gradient. Pass evidence='gap'.")
    return stored.tree.is_real(stored.sizes) & (np.maximum(levels, NONE) >= EVIDENCE.index(evidence))


def _opened(stored: StoredTree, chosen: list[str], key: str) -> pd.Categorical:
    """Open some clusters once, and name their halves as `restrict_to` does, the larger first."""
    present, splits = stored.labels.categories, stored.split_of()
    if not chosen:
        raise KeyError("split names no cluster to open. To only join clusters, pass evidence too.")
    names = [part for name in present for part in ([f"{name},0", f"{name},1"] if name in chosen else [name])]
    if len(set(names)) < len(names):
        raise ValueError(f"{key!r} already has labels such as '{chosen[0]},0'. Rename them first.")
    codes = relabel(stored.labels.codes, pd.Index(names).get_indexer(present))
    for name in chosen:
        node, cells = stored.nodes[present.get_loc(name)], np.flatnonzero(stored.labels == name)
        if node < 0 or splits[node] < 0:
            reason = "a merge of different branches" if node < 0 else "a leaf"
            raise ValueError(
                f"Cluster {name!r} is {reason} of the tree. Grow one through {key!r} "
                "with ffc.tl.tree to open it, with a lower min_size if it is small."
            )
        second = (
            stored.tree.owners(np.arange(len(stored.tree.node)) == splits[node])[stored.leaves[cells]]
            == 2 * splits[node] + 2
        )
        codes[cells] = names.index(f"{name},0") + (second if second.mean() <= 0.5 else ~second)
    return pd.Categorical.from_codes(codes, names)
