"""Name and merge clusters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.call import Call
from .._data.findings import explain_derived, has_markers
from .._data.handle import Data
from .._data.keys import DEFAULT_KEY, check_key, entry
from .._data.naming import (
    checked_names,
    kept_colors,
    lookalike_cautions,
    named_result,
    names_of_most_cells,
    renamed,
    with_hand_edits,
    with_marked_names,
)
from .._data.records import check_replaceable
from .._data.results import read_labels


def annotate(
    data: Data,
    names: Mapping[Any, str] | pd.Series | str | None = None,
    *,
    discard: str | Sequence[str] | None = None,
    key: str | None = None,
    key_added: str = "cell_type",
    sparse: bool = True,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Name clusters, and merge those that get one name, with a PEP, entropy and posterior to match.

    No trial is run: the posterior of merged clusters is the sum of theirs. A second call keeps the
    colours of `key_added`, and the labels that you have set in it by hand. Cells labelled apart
    from their cluster have no PEP.

    Parameters
    ----------
    data
        An AnnData or a MuData.
    names
        The new name of each cluster. Clusters that are not named keep their label, and any that
        were sliced away are passed over. It may also name a column of `obs`, such as earlier names.
        Each cluster then takes the name of most of its cells, with a warning if that is unclear.
    discard
        Clusters whose cells get no label, such as doublets. A reference then does not learn them.
    key
        The column of `obs` that holds the labels. By default `"forest_fire"`, with a warning if
        there are refined clusters too.
    key_added
        The name under which results are stored. If it is `key`, the labels are named in place.
        With no `names`, that brings the stored PEP up to date after a merge by hand.
    sparse, mod, copy
        As in :func:`forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obs[key_added]` is set and, if `key` has a posterior, its
        `_pep`, `_entropy` and `_posterior`, as in :func:`forest_fire`. If there are genes, the
        named types also get the findings of :func:`explain`.

    Examples
    --------
    >>> import ffc, scanpy as sc
    >>> adata = ffc.tl.forest_fire(sc.datasets.pbmc68k_reduced(), copy=True)
    >>> ffc.tl.annotate(adata, {"0": "a", "2": "a", "1": "b"})
    >>> ffc.get.summary(adata, "cell_type").index[:3].to_list()
    ['a', 'b', '3']
    """
    if isinstance(data, Mapping | pd.Series) and hasattr(names, "obs"):
        raise TypeError("The arguments are swapped: call ffc.tl.annotate(adata, names).")
    is_key_given = key is not None
    call = Call(data, mod, key=DEFAULT_KEY if key is None else key, copy=copy, sparse=sparse)
    handle, key = call.handle, call.key
    check_key("key_added", key_added)
    in_place = key_added == key
    if not in_place:
        check_replaceable(handle, key_added)
    clusters = read_labels(handle, key)
    discarded = [] if discard is None else [str(name) for name in np.atleast_1d(discard)]
    by_cluster = _by_cluster(call, clusters, names)
    new_names = checked_names(by_cluster, discarded, handle, key)

    call.start(f"naming {key!r}")
    named = renamed(clusters, new_names, discarded)
    call.cautions += lookalike_cautions(named.categories)
    refined_key = entry(key, "refined")
    if not is_key_given and (new_names or discarded) and refined_key in handle.target.obs:
        call.cautions.append(
            f"The names go to the unrefined clusters in {key!r}. If they are for the refined ones, "
            f"pass key={refined_key!r}. Pass key={key!r} to silence this."
        )

    labels, loses_edits = named, False
    if not in_place:
        labels, loses_edits = with_hand_edits(handle, key_added, named, clusters.codes)
    result = named_result(handle, key, key_added, named=named, labels=labels, new_names=new_names)
    colors = kept_colors(handle, key_added, labels)
    only_renames = key == key_added and len(labels.categories) == len(clusters.categories)
    findings = None
    if not (only_renames and has_markers(handle, key)):
        findings = explain_derived(call, labels, key_added)

    with call.writing() as changes:
        if in_place:
            changes.rename_labels(result)
        else:
            changes.set_labels(with_marked_names(result, named), keep_old=loses_edits)
        if findings is not None:
            changes.attach(key_added, "markers", findings)
        if colors is not None:
            changes.replace(uns={entry(key_added, "colors"): colors})
    return call.finish(f"named {len(labels.categories):,} groups, in obs[{key_added!r}]")


def _by_cluster(call: Call, clusters: pd.Categorical, names: Any) -> Any:
    """Turn a column of `obs`, or a Series with gaps, into the name of each cluster."""
    if isinstance(names, str):
        by_cluster, cautions = names_of_most_cells(clusters, call.handle.groups(names))
        call.cautions += cautions
        return by_cluster
    if not isinstance(names, pd.Series):
        return {} if names is None else names
    if names.index.equals(call.handle.target.obs_names):
        raise TypeError(f"To take a column of obs, pass its name, as in {names.name!r}.")
    return names.dropna()
