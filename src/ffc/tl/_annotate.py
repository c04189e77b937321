"""Name and merge clusters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scanpy import logging as logg

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY, check_key
from .._containers.results.named import kept_colors, naming_entries, with_hand_edits
from .._containers.results.reading import (
    Posterior,
    absent_name,
    carried_columns,
    has_posterior,
    read_labels,
    read_posterior,
)
from .._containers.results.records import graph_params, new_record, posterior_record, read_record, used_embedding
from .._containers.results.trees import tree_link
from .._containers.results.writing import Changes, Result, check_replaceable
from .._core.confidence.statistics import Confidence, summarize
from .._core.graph.labels import NO_LABEL, one_hot, relabel
from .._core.runtime.compiling import Array


def annotate(
    data: Data,
    names: Mapping[Any, str],
    *,
    key: str = DEFAULT_KEY,
    key_added: str = "cell_type",
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Name clusters, and merge those that get one name, with a PEP, entropy and posterior to match.

    No trial is run: the posterior of merged clusters is the sum of theirs. A second call keeps the colours
    of `key_added`, and the labels that you have set in it by hand. Cells labelled apart from their cluster have no PEP.

    Parameters
    ----------
    data
        An AnnData or a MuData.
    names
        The new name of each cluster. Clusters that are not named keep their label, and any that were
        sliced away are passed over.
    key
        The column of `obs` that holds the labels.
    key_added
        The name under which results are stored. If it is `key`, the labels are named in place.
        With no `names`, that brings the stored PEP up to date after a merge by hand.
    sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set and, if `key` has a posterior, its
        `_pep`, `_entropy` and `_posterior`, as in :func:`forest_fire`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.annotate(adata, {"0": "a", "2": "a", "1": "b"})
    >>> ffc.get.summary(adata, "cell_type").index[:3].to_list()
    ['a', 'b', '3']
    """
    handle, key = Handle.of_key(data, key, mod)
    check_key("key_added", key_added)
    if key_added != key:
        check_replaceable(handle, key_added)
    handle.check_writable(copy=copy)
    old = read_labels(handle, key)
    renamed = _checked(names, handle, key)
    names_given = [renamed.get(name, name) for name in old.categories]
    categories = pd.Index(dict.fromkeys(names_given))
    given = pd.Categorical.from_codes(relabel(old.codes, categories.get_indexer(names_given)), categories)
    labels, overruled = (given, False) if key_added == key else with_hand_edits(handle, key_added, given, old.codes)
    by_hand = relabel(given.codes, labels.categories.get_indexer(categories)) != labels.codes

    carried, confidence, clusters = carried_columns(handle, key), None, None
    visits = carried.pop("visits", None)
    if has_posterior(handle, key):
        confidence, clusters = _merged(read_posterior(handle, key, quiet=True), old, renamed, labels, by_hand)
        confidence = confidence._replace(visits=visits)
    marks, named = naming_entries(given)
    params, more = {"key": key, **graph_params(handle, key)}, tree_link(handle, key)
    record = new_record("annotate", params, used_embedding(handle, key), **more)
    colors = kept_colors(handle, key_added, labels)

    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    result = Result(key_added, labels, confidence, record, carried, clusters=clusters)
    if key_added == key:
        changes.renaming(result)
    else:
        changes.labels(result._replace(record=record | {"named": named}, obsm={"named": marks}), spare=overruled)
    changes.colors(key_added, colors).write()
    if by_hand.any():
        logg.warning(
            f"{by_hand.sum():,} cells keep the label that was set by hand in obs[{key_added!r}]. "
            "Delete that column to start afresh."
        )
    logg.info(f"named {len(labels.categories):,} groups, in obs[{key_added!r}]")
    return handle.data if copy else None


def _merged(
    posterior: Posterior, old: pd.Categorical, renamed: Mapping[str, str], labels: pd.Categorical, by_hand: Array
) -> tuple[Confidence, list[str]]:
    """Sum the columns of each name. A cell that was labelled apart from its cluster gets no posterior."""
    pairs = pd.DataFrame({"cluster": old.codes, "by_hand": by_hand, "label": labels.codes}).query("cluster >= 0")
    counts = pairs.value_counts().reset_index().sort_values(["cluster", "by_hand"], kind="stable")
    after, own = [], counts.drop_duplicates("cluster")["label"].to_numpy(np.int64)  # The label of each cluster
    for name in posterior.clusters:
        code = own[old.categories.get_loc(name)] if name in old.categories else NO_LABEL
        # A cluster that was sliced away keeps its column, and must not pass for one that takes its name now.
        after.append(
            labels.categories[code] if code >= 0 else renamed.get(name) or absent_name(name, labels.categories)
        )
    clusters = list(dict.fromkeys([*labels.categories, *after]))
    matrix = posterior.matrix @ one_hot(pd.Index(clusters).get_indexer(after), len(clusters))
    matrix.data[np.repeat(by_hand & (relabel(old.codes, own) != labels.codes), np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return summarize(matrix, labels.codes), clusters


def _checked(names: Mapping[Any, str], handle: Handle, key: str) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(f"names must map clusters to their names, as {{'0': 'T cells'}} does, not {names!r}.")
    if unnamed := [cluster for cluster, name in names.items() if not pd.api.types.is_scalar(name) or pd.isna(name)]:
        raise TypeError(f"names must give each cluster one name, but does not for {unnamed}.")
    renamed, present = {str(cluster): str(name) for cluster, name in names.items()}, handle.labels(key).categories
    recorded = {
        str(name)
        for own in (read_record(handle, key), posterior_record(handle, key))
        for name in own.get("clusters", ())
    }
    if unknown := [cluster for cluster in renamed if cluster not in present and cluster not in recorded]:
        fault = f"{key!r} has no clusters {unknown}. It has {present.to_list()}."
        if read_record(handle, key) or len(unknown) == len(renamed):
            raise KeyError(fault)
        logg.warning(f"{fault} If they were sliced away, all is well.")  # Another tool's labels have no record of that.
    return renamed
