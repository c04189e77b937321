"""Name and merge clusters."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.call import warn
from .._data.handle import Data, Handle
from .._data.keys import DEFAULT_KEY, check_key, entry
from .._data.naming import Edited, kept_colors, naming_entries, with_hand_edits
from .._data.provenance import graph_params, used_embedding
from .._data.records import check_replaceable, new_record, posterior_record, read_record
from .._data.results import (
    Posterior,
    absent_name,
    carried_columns,
    has_posterior,
    read_labels,
    read_posterior,
)
from .._data.trees import tree_link
from .._data.writing import Changes, Result
from .._fire.confidence import Confidence, summarize
from .._graph.labels import NO_LABEL, one_hot, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from ._explain import markers_of_types


def annotate(
    data: Data,
    names: Mapping[Any, str] | None = None,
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
        were sliced away are passed over.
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
    handle, key = Handle.of_key(data, DEFAULT_KEY if key is None else key, mod)
    check_key("key_added", key_added)
    in_place = key_added == key
    if not in_place:
        check_replaceable(handle, key_added)
    handle.check_writable(copy=copy)
    clusters = read_labels(handle, key)
    discarded = [] if discard is None else [str(name) for name in np.atleast_1d(discard)]
    new_names = _checked_names({} if names is None else names, discarded, handle, key)

    named = _renamed(clusters, new_names, discarded)
    cautions = _lookalike_cautions(named.categories)
    refined_key = entry(key, "refined")
    if not is_key_given and (new_names or discarded) and refined_key in handle.target.obs:
        cautions.append(
            f"The names go to the unrefined clusters in {key!r}. If they are for the refined ones, "
            f"pass key={refined_key!r}. Pass key={key!r} to silence this."
        )
    warn(cautions)

    if in_place:
        edited = Edited(named, loses_edits=False)
    else:
        edited = with_hand_edits(handle, key_added, named, clusters.codes)
    labels = edited.labels
    by_hand = relabel(named.codes, labels.categories.get_indexer(named.categories)) != labels.codes

    columns = carried_columns(handle, key)
    visits = columns.pop("visits", None)
    confidence = posterior_columns = None
    if has_posterior(handle, key):
        confidence, posterior_columns = _merge_posterior(
            read_posterior(handle, key, quiet=True),
            clusters=clusters,
            labels=labels,
            new_names=new_names,
            by_hand=by_hand,
        )
        confidence = confidence._replace(visits=visits)

    params = {"key": key, **graph_params(handle, key)}
    record = new_record("annotate", params, used_embedding(handle, key), **tree_link(handle, key))
    result = Result(key_added, labels, confidence, record, obs=columns, clusters=posterior_columns)
    colors = kept_colors(handle, key_added, labels)
    markers = markers_of_types(handle, labels, key=key, key_added=key_added)

    handle = handle.copy() if copy else handle
    changes = Changes(handle, sparse=sparse)
    if in_place:
        changes.rename_labels(result)
    else:
        naming = naming_entries(named)
        result = result._replace(
            record={**record, "named": naming.record}, obsm={"named": naming.marks}
        )
        changes.set_labels(result, keep_old=edited.loses_edits)
    if markers is not None:
        changes.attach(key_added, "markers", markers)
    if colors is not None:
        changes.set_colors(key_added, colors)
    changes.write()

    if by_hand.any():
        logg.warning(
            f"{by_hand.sum():,} cells keep the label that was set by hand in obs[{key_added!r}]. "
            "Delete that column to start afresh."
        )
    logg.info(f"named {len(labels.categories):,} groups, in obs[{key_added!r}]")
    return handle.data if copy else None


def _renamed(
    clusters: pd.Categorical, new_names: Mapping[str, str], discarded: list[str]
) -> pd.Categorical:
    """Give clusters their names. Those that get one name become one category."""
    names = pd.Index([new_names.get(cluster, cluster) for cluster in clusters.categories])
    is_kept = ~clusters.categories.isin(discarded)
    if len(names) and not is_kept.any():
        raise ValueError("discard names every cluster, so no cell would have a label.")

    categories = names[is_kept].unique()
    codes = relabel(clusters.codes, np.where(is_kept, categories.get_indexer(names), NO_LABEL))
    return pd.Categorical.from_codes(codes, categories)


def _lookalike_cautions(names: pd.Index) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault("".join(name.casefold().split()), []).append(name)
    return [
        f"The names {alike} differ only in letter case or spaces, and so stay apart. "
        "To merge them, spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ]


def _merge_posterior(
    posterior: Posterior,
    *,
    clusters: pd.Categorical,
    labels: pd.Categorical,
    new_names: Mapping[str, str],
    by_hand: Array,
) -> tuple[Confidence, list[str]]:
    """Sum the columns of each name. A cell labelled apart from its cluster gets no posterior."""
    label_of_cluster = _main_labels(clusters, labels, by_hand)
    column_labels = relabel(clusters.categories.get_indexer(posterior.clusters), label_of_cluster)

    column_names = []
    for cluster, label in zip(posterior.clusters, column_labels, strict=True):
        if label >= 0:
            column_names.append(labels.categories[label])
        elif cluster in clusters.categories:  # It is discarded.
            column_names.append(absent_name("discarded", labels.categories))
        else:  # It was sliced away, and must not pass for a cluster that takes its name now.
            column_names.append(new_names.get(cluster) or absent_name(cluster, labels.categories))
    merged_names = pd.Index(dict.fromkeys([*labels.categories, *column_names]))
    matrix = posterior.matrix @ one_hot(merged_names.get_indexer(column_names), len(merged_names))

    is_apart = by_hand & (relabel(clusters.codes, label_of_cluster) != labels.codes)
    matrix.data[np.repeat(is_apart, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return summarize(matrix, labels.codes), merged_names.to_list()


def _main_labels(clusters: pd.Categorical, labels: pd.Categorical, by_hand: Array) -> Array:
    """Find each cluster's label: that of its unedited cells, or else its commonest."""
    cells = pd.DataFrame({"cluster": clusters.codes, "by_hand": by_hand, "label": labels.codes})
    commonest_first = cells[cells["cluster"] >= 0].value_counts().reset_index()
    ranked = commonest_first.sort_values(["cluster", "by_hand"], kind="stable")
    return ranked.drop_duplicates("cluster")["label"].to_numpy(np.int64)


def _checked_names(
    names: Mapping[Any, str], discarded: list[str], handle: Handle, key: str
) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(
            f"names must map clusters to their names, as {{'0': 'T cells'}} does, not {names!r}."
        )
    unnamed = [
        cluster
        for cluster, name in names.items()
        if not pd.api.types.is_scalar(name) or pd.isna(name)
    ]
    if unnamed:
        raise TypeError(f"names must give each cluster one name, but does not for {unnamed}.")
    # An accent is one code point when typed, and often two when pasted.
    new_names = {
        str(cluster): unicodedata.normalize("NFC", str(name)) for cluster, name in names.items()
    }

    # The records know the clusters that have been sliced away since.
    present = handle.labels(key).categories.to_list()
    known = set(present)
    for record in (read_record(handle, key), posterior_record(handle, key)):
        known.update(str(cluster) for cluster in record.get("clusters", ()))

    mentioned = dict.fromkeys([*new_names, *discarded])
    unknown = [cluster for cluster in mentioned if cluster not in known]
    if unknown:
        message = f"{key!r} has no clusters {unknown}. It has {present}."
        if new_names and set(new_names.values()) <= known:
            message += " Are the clusters and their names swapped?"
        elif set(mentioned) <= set(read_record(handle, entry(key, "refined")).get("clusters", ())):
            message += f" The refined clusters have them: pass key={entry(key, 'refined')!r}."
        if (
            read_record(handle, key)
            or len(unknown) == len(mentioned)
            or set(unknown) & set(discarded)
        ):
            raise KeyError(message)
        # Another tool's labels have no such record.
        logg.warning(f"{message} If they were sliced away, all is well.")
    return new_names
