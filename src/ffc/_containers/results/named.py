"""What a user has set on labels since `annotate` wrote them, which a second call must keep."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.graph.labels import relabel
from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.graph import scalar
from ..keys import entry
from .records import checksum, follow, marks, read_marks, read_record


def naming_entries(given: pd.Categorical) -> tuple[Array, dict[str, Any]]:
    """Make the entries for `obsm` and for the record, which say what name a call gave each cell."""
    stamp = checksum(given.codes, np.frombuffer("/".join(given.categories).encode(), np.uint8))
    return marks(stamp, given.codes), {"stamp": stamp, "names": np.asarray(given.categories, object)}


def with_hand_edits(handle: Handle, key: str, given: pd.Categorical, source: Array) -> tuple[pd.Categorical, bool]:
    """Lay the labels that were set by hand in `obs[key]` over those that are `given` to the clusters `source`.

    A name that was changed as a whole yields to a new name. Also say whether any edit may thus be lost.
    """
    if key not in handle.target.obs or scalar((record := read_record(handle, key)).get("tool")) != "annotate":
        return given, False
    now, named = handle.labels(key), record.get("named", {})
    if (codes := read_marks(handle, entry(key, "named"), named)) is None:  # From format 2, or joined with other cells
        is_plain = follow(source, now, source.max() + 1) is not None
        return given, not (is_plain and now.categories.isin(record["clusters"]).all())
    names = pd.Index(dict.fromkeys([*given.categories, *now.categories, *map(str, named["names"])]))
    before, present = (
        relabel(own, names.get_indexer(categories))
        for own, categories in ((codes, list(map(str, named["names"]))), (now.codes, now.categories))
    )
    edited = present != before
    yielding = edited & ~np.isin(before, before[~edited]) & (given.codes != before)
    kept = np.where(edited & ~yielding, present, given.codes)
    return pd.Categorical.from_codes(kept, names).remove_unused_categories(), bool((yielding & (kept != present)).any())


def kept_colors(handle: Handle, key: str, labels: pd.Categorical) -> list[str] | None:
    """Give each new label the colour that its name had, or else that its cells had, or else a free one."""
    from matplotlib.colors import to_hex
    from scanpy.plotting.palettes import default_20, default_102

    if key not in handle.target.obs:
        return None
    old, colors = pd.Categorical(handle.column(key)), in_memory(handle.target.uns.get(entry(key, "colors"), ()))
    if not 0 < len(old.categories) <= len(colors):
        return None
    by_name = dict(zip(old.categories.astype(str), map(to_hex, colors), strict=False))
    chosen = {name: by_name[name] for name in labels.categories if name in by_name}
    for code, name in enumerate(labels.categories):
        if name not in chosen:
            shares = np.bincount(old.codes[(labels.codes == code) & (old.codes >= 0)], minlength=1)
            choices = map(to_hex, [colors[shares.argmax()], *default_20, *default_102])
            chosen[name] = next((color for color in choices if color not in chosen.values()), "#808080")
    return [chosen[name] for name in labels.categories]
