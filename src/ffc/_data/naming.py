"""Named clusters: their merged posterior, their colours, and the edits that a second call keeps."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._fire.confidence import Confidence, summarize
from .._graph.labels import NO_LABEL, cross_table, one_hot, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .handle import Handle, in_memory
from .inputs import Origin
from .keys import entry
from .records import (
    Marked,
    StaleError,
    absent_name,
    as_texts,
    checksum_of,
    labels_now,
    posterior_record,
)
from .results import Posterior, has_posterior, read_posterior
from .trees import tree_link
from .upgrade import read_record
from .writing import Result

# A cluster's name is clear if this share of its cells have it.
_CLEAR = 2 / 3

# scanpy's `default_20`, `default_28` and `default_102`. A test keeps them equal.
_HEX_20 = """
1f77b4 ff7f0e 279e68 d62728 aa40fc 8c564b e377c2 b5bd61 17becf aec7e8 ffbb78 98df8a ff9896 c5b0d5
c49c94 f7b6d2 dbdb8d 9edae5 ad494a 8c6d31
"""
_HEX_28 = """
023fa5 7d87b9 bec1d4 d6bcc0 bb7784 8e063b 4a6fe3 8595e1 b5bbe3 e6afb9 e07b91 d33f6a 11c638 8dd593
c6dec7 ead3c6 f0b98d ef9708 0fcfc0 9cded6 d5eae7 f3e1eb f6c4e1 f79cd4 7f7f7f c7c7c7 1ce6ff 336600
"""
_HEX_102 = """
ffff00 1ce6ff ff34ff ff4a46 008941 006fa6 a30059 ffdbe5 7a4900 0000a6 63ffac b79762 004d43 8fb0ff
997d87 5a0007 809693 6a3a4c 1b4400 4fc601 3b5dff 4a3b53 ff2f80 61615a ba0900 6b7900 00c2a0 ffaa92
ff90c9 b903aa d16100 ddefff 000035 7b4f4b a1c299 300018 0aa6d8 013349 00846f 372101 ffb500 c2ffed
a079bf cc0744 c0b9b2 c2ff99 001e09 00489c 6f0062 0cbd66 eec3ff 456d75 b77b68 7a87a1 788d66 885578
fad09f ff8a9a d157a0 bec459 456648 0086ed 886f4c 34362d b4a8bd 00a6aa 452c2c 636375 a3c8c9 ff913f
938a81 575329 00fecf b05b6f 8cd0ff 3b9700 04f757 c8a1a1 1e6e00 7900d7 a77500 6367a9 a05837 6b002c
772600 d790ff 9b9700 549e79 fff69f 201625 72418f bc23ff 99adc0 3a2465 922329 5b4534 fde8dc 404e55
0089a3 cb7e98 a4e804 324e72
"""
PALETTES = [[f"#{code}" for code in text.split()] for text in (_HEX_20, _HEX_28, _HEX_102)]


def cluster_ids(labels: pd.Categorical) -> list[str]:
    """Give each cluster a word that fits only clusters of these names and sizes, in any order."""
    names = sorted(labels.categories)
    sizes = labels.value_counts()[names].to_numpy(np.int64)
    checksum = checksum_of(sizes, names=names)
    number_of = {name: number for number, name in enumerate(names)}
    return [f"ffc-{checksum:x}-{number_of[name]}" for name in labels.categories]


def names_of_most_cells(
    clusters: pd.Categorical, earlier: pd.Categorical
) -> tuple[dict[str, str], list[str]]:
    """Give each cluster the commonest of its cells' `earlier` names. Also warn of unclear ones."""
    n_clusters = len(clusters.categories)
    table = cross_table(clusters.codes, n_clusters, earlier.codes)
    sizes = np.bincount(clusters.codes[clusters.codes >= 0], minlength=n_clusters)

    names = {}
    unclear = []
    for cluster, counts, size in zip(clusters.categories, table, sizes, strict=True):
        name, most = earlier.categories[counts.argmax()], counts.max()
        if most >= size - counts.sum():  # Otherwise most of its cells have no name.
            names[cluster] = name
        if most < _CLEAR * size:
            share = f"{most / size:.0%} {name!r}" if cluster in names else "mostly unnamed"
            unclear.append(f"{cluster!r} ({share})")
    if not unclear:
        return names, []
    return names, [f"No name has a clear majority in the clusters {', '.join(unclear)}."]


def checked_names(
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


def renamed(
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


def lookalike_cautions(names: pd.Index) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault("".join(name.casefold().split()), []).append(name)
    return [
        f"The names {alike} differ only in letter case or spaces, and so stay apart. "
        "To merge them, spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ]


def named_result(
    handle: Handle,
    key: str,
    key_added: str,
    *,
    named: pd.Categorical,
    labels: pd.Categorical,
    new_names: Mapping[str, str],
) -> Result:
    """Carry the posterior of the clusters `key` over to `labels`: the `named` ones, with edits."""
    by_hand = relabel(named.codes, labels.categories.get_indexer(named.categories)) != labels.codes
    if by_hand.any():
        logg.warning(
            f"{by_hand.sum():,} cells keep the label that was set by hand in obs[{key_added!r}]. "
            "Delete that column to start afresh."
        )

    # These columns stay true when clusters are named and merged.
    columns = {
        part: handle.column(entry(key, part)).values.copy()
        for part in ("visits", "novel")
        if entry(key, part) in handle.target.obs
    }
    visits = columns.pop("visits", None)
    confidence = posterior_columns = None
    if has_posterior(handle, key):
        confidence, posterior_columns = _merge_posterior(
            read_posterior(handle, key, quiet=True),
            clusters=handle.labels(key),
            labels=labels,
            new_names=new_names,
            by_hand=by_hand,
        )
        confidence = confidence._replace(visits=visits)

    origin = Origin.of_labels(handle, key)
    record = origin.record("annotate", {"key": key}, **tree_link(handle, key))
    return Result(key_added, labels, confidence, record, obs=columns, clusters=posterior_columns)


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


def with_marked_names(result: Result, named: pd.Categorical) -> Result:
    """Note the name that this call gave each cell, by which the next tells the user's edits."""
    stamp = checksum_of(named.codes, names=named.categories)
    marked = Marked({"stamp": stamp, "names": as_texts(named.categories)}, named.codes)
    record = {**result.record, "named": marked.record}
    return result._replace(record=record, obsm={"named": marked.marks})


def with_hand_edits(
    handle: Handle, key: str, named: pd.Categorical, clusters: Array
) -> tuple[pd.Categorical, bool]:
    """Lay the labels that were set by hand in `obs[key]` over the newly `named` clusters.

    Also say whether some edit may not have survived.
    """
    if key not in handle.target.obs:
        return named, False
    record = read_record(handle, key)
    if record.get("tool") != "annotate":
        return named, False

    in_obs = handle.labels(key)
    last_call = record.get("named", {})
    try:
        last_codes = Marked.read(handle, entry(key, "named"), last_call).groups
    except StaleError:  # Without marks, as after joining other cells, edits cannot be told.
        return named, not _looks_unedited(in_obs, clusters, record["clusters"])

    # Put all three labellings in the codes of one list of names. It starts with those of `named`.
    last_names = [str(name) for name in last_call["names"]]
    names = pd.Index(dict.fromkeys([*named.categories, *in_obs.categories, *last_names]))
    last = relabel(last_codes, names.get_indexer(last_names))
    current = relabel(in_obs.codes, names.get_indexer(in_obs.categories))

    # A name that the user changed as a whole yields to a new name from this call.
    is_edited = current != last
    was_renamed = is_edited & ~np.isin(last, last[~is_edited])
    yields = was_renamed & (named.codes != last)

    codes = np.where(is_edited & ~yields, current, named.codes)
    labels = pd.Categorical.from_codes(codes, names).remove_unused_categories()
    return labels, bool((yields & (codes != current)).any())


def _looks_unedited(labels: pd.Categorical, clusters: Array, written_names: Array) -> bool:
    try:
        labels_now(clusters, labels, clusters.max() + 1)
    except StaleError:
        return False
    return bool(labels.categories.isin(written_names).all())


def kept_colors(handle: Handle, key: str, labels: pd.Categorical) -> list[str] | None:
    """Give each new label the colour that its name had, or else its cells, or else a free one."""
    from matplotlib.colors import to_hex

    if key not in handle.target.obs:
        return None
    old = pd.Categorical(handle.column(key))
    old_colors = in_memory(handle.target.uns.get(entry(key, "colors"), ()))
    if not 0 < len(old.categories) <= len(old_colors):
        return None

    spare = [*PALETTES[0], *PALETTES[-1]]
    by_name = dict(zip(old.categories.astype(str), map(to_hex, old_colors), strict=False))
    colors = {name: by_name[name] for name in labels.categories if name in by_name}
    for code, name in enumerate(labels.categories):
        if name in colors:
            continue
        old_codes = old.codes[(labels.codes == code) & (old.codes >= 0)]
        commonest = np.bincount(old_codes, minlength=1).argmax()
        choices = map(to_hex, [old_colors[commonest], *spare])
        free = (color for color in choices if color not in colors.values())
        colors[name] = next(free, "#808080")
    return [colors[name] for name in labels.categories]
