"""Name and merge clusters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scanpy import logging as logg

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY, check_key
from .._containers.results.reading import absent_name, carried_columns, has_posterior, read_labels, read_posterior
from .._containers.results.records import graph_params, new_record, used_embedding
from .._containers.results.trees import tree_link
from .._containers.results.writing import Changes, Result, check_replaceable
from .._core.confidence.statistics import summarize
from .._core.graph.labels import one_hot, relabel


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

    No trial is run: the posterior of merged clusters is the sum of theirs.

    Parameters
    ----------
    data
        An AnnData or a MuData.
    names
        The new name of each cluster. Clusters that are not named keep their label.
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
    renamed = _checked(names, old.categories, key)
    categories = pd.Index(dict.fromkeys(renamed.get(name, name) for name in old.categories))
    places = categories.get_indexer([renamed.get(name, name) for name in old.categories])
    labels = pd.Categorical.from_codes(relabel(old.codes, places), categories)

    carried, confidence, clusters = carried_columns(handle, key), None, None
    visits = carried.pop("visits", None)
    if has_posterior(handle, key):
        matrix, before, _ = read_posterior(handle, key, quiet=True)
        # A cluster that was sliced away keeps its column, and must not pass for one that takes its name now.
        after = [
            renamed.get(name, name) if name in old.categories else absent_name(name, categories) for name in before
        ]
        clusters = list(dict.fromkeys([*categories, *after]))
        confidence = summarize(matrix @ one_hot(pd.Index(clusters).get_indexer(after), len(clusters)), labels.codes)
        confidence = confidence._replace(visits=visits)
    record = new_record(
        "annotate", {"key": key, **graph_params(handle, key)}, used_embedding(handle, key), **tree_link(handle, key)
    )

    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    result = Result(key_added, labels, confidence, record, carried, clusters=clusters)
    (changes.renaming if key_added == key else changes.labels)(result).write()
    logg.info(f"named {len(categories):,} groups, in obs[{key_added!r}]")
    return handle.data if copy else None


def _checked(names: Mapping[Any, str], present: pd.Index, key: str) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(f"names must map clusters to their names, as {{'0': 'T cells'}} does, not {names!r}.")
    if unnamed := [cluster for cluster, name in names.items() if not pd.api.types.is_scalar(name) or pd.isna(name)]:
        raise TypeError(f"names must give each cluster one name, but does not for {unnamed}.")
    renamed = {str(cluster): str(name) for cluster, name in names.items()}
    if unknown := [cluster for cluster in renamed if cluster not in present]:
        raise KeyError(f"{key!r} has no clusters {unknown}. It has {present.to_list()}.")
    return renamed
