"""Named clusters: their merged posterior, their colours, and the edits that a second call keeps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._graph.labels import relabel
from .._runtime.kernel import Array
from .embedding import in_memory
from .handle import Handle
from .keys import entry
from .records import (
    as_texts,
    checksum_of,
    current_labels,
    new_marks,
    read_marks,
    read_record,
    tool_of,
)
from .writing import Attachment

# Its `default_20`, `default_28` and `default_102`. A test keeps them equal.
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


class Edited(NamedTuple):
    """New labels, with the user's edits laid over them."""

    labels: pd.Categorical
    loses_edits: bool  # Whether some edit may not have survived.


def cluster_ids(labels: pd.Categorical) -> list[str]:
    """Give each cluster a word that fits only clusters of these names and sizes, in any order."""
    names = sorted(labels.categories)
    sizes = labels.value_counts()[names].to_numpy(np.int64)
    checksum = checksum_of(sizes, names=names)
    number_of = {name: number for number, name in enumerate(names)}
    return [f"ffc-{checksum:x}-{number_of[name]}" for name in labels.categories]


def naming_entries(named: pd.Categorical) -> Attachment:
    """Make the entries for `obsm` and for the record, which say what name a call gave each cell."""
    checksum = checksum_of(named.codes, names=named.categories)
    record = {"stamp": checksum, "names": as_texts(named.categories)}
    return Attachment(new_marks(checksum, named.codes), record)


def with_hand_edits(handle: Handle, key: str, named: pd.Categorical, clusters: Array) -> Edited:
    """Lay the labels that were set by hand in `obs[key]` over the newly `named` clusters."""
    if key not in handle.target.obs:
        return Edited(named, loses_edits=False)
    record = read_record(handle, key)
    if tool_of(record) != "annotate":
        return Edited(named, loses_edits=False)

    in_obs = handle.labels(key)
    last_call = record.get("named", {})
    last_codes = read_marks(handle, entry(key, "named"), last_call)
    if last_codes is None:  # From format 2, or joined with other cells: edits cannot be told.
        follows_clusters = current_labels(clusters, in_obs, clusters.max() + 1) is not None
        looks_unedited = follows_clusters and in_obs.categories.isin(record["clusters"]).all()
        return Edited(named, loses_edits=not looks_unedited)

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
    return Edited(labels, loses_edits=bool((yields & (codes != current)).any()))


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
