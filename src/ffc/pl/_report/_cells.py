"""The cells that the page draws: a sample, with its places and values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._containers.handle import Handle
from ..._containers.results.reading import has_posterior, read_statistic
from ._layout import Layout
from ._packing import pack, pack_labels, pack_numbers, pack_places


def shuffled(layout: Layout) -> Layout:
    """In random order, no sample is drawn over another, and the file's order is not given away."""
    order = np.random.default_rng(0).permutation(len(layout.cells))
    return layout._replace(cells=layout.cells[order], points=layout.points[order])


def pack_cells(
    handle: Handle, key: str, layout: Layout, columns: Mapping[str, Any]
) -> dict[str, Any]:
    """Pack the drawn cells' places, clusters, PEP and columns."""
    cells = layout.cells
    pep = None
    if has_posterior(handle, key):
        pep = pack_numbers("PEP", read_statistic(handle, key, "pep")[cells], bounds=(0, 0.5))

    return {
        "axes": layout.name,
        "places": pack_places(layout.points),
        "clusters": pack(handle.labels(key).codes[cells].astype("<i4")),
        "pep": pep,
        "columns": [_pack_column(name, values[cells]) for name, values in columns.items()],
    }


def _pack_column(name: str, values: Any) -> dict[str, Any]:
    if isinstance(values, pd.Categorical):
        return pack_labels(name, values)
    return pack_numbers(name, values)
