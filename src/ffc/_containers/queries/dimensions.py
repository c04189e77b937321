"""Match the named dimensions of two embeddings, such as the channels of two cytometry tables."""

import re

import numpy as np

from ..._core.runtime.compiling import Array
from .preprocessing import MismatchError


def matched_dimensions(
    reference_names: Array | None, query_names: Array | None
) -> tuple[Array | slice, list[str]]:
    """Find the reference's dimensions among the query's: by name, or else by place."""
    by_place = slice(None)
    if reference_names is None or query_names is None:
        return by_place, []
    if _are_numbered(reference_names) and _are_numbered(query_names):
        return by_place, []

    # An exact spelling goes before a loose one.
    column_of = {_loose(name): column for column, name in enumerate(query_names)}
    column_of.update({str(name): column for column, name in enumerate(query_names)})
    columns = np.array(
        [column_of.get(name, column_of.get(_loose(name), -1)) for name in reference_names]
    )
    is_missing = columns < 0
    if not is_missing.any() and len(set(columns)) == len(columns):
        return columns, []

    # Places can stand in for names, unless a name that did match says otherwise.
    lacking = (
        f"The query lacks the reference's dimensions {reference_names[is_missing][:5].tolist()}"
    )
    has_moved = ~is_missing & (columns != np.arange(len(columns)))
    if len(query_names) != len(reference_names) or has_moved.any():
        raise MismatchError(
            f"{lacking}. It has {query_names[:20].tolist()}. Give both the same columns."
        )
    stand_ins = query_names[is_missing][:5].tolist()
    return by_place, [f"{lacking}, so {stand_ins} are taken in their places."]


def _loose(name: str) -> str:
    """Reduce HLA-DR, and HLA.DR as R spells it, to one."""
    return re.sub(r"[\W_]", "", name).lower()


def _are_numbered(names: Array) -> bool:
    """Test for names such as PC_1, PC_2 or 0, 1, which only count."""
    stems = {re.sub(r"\d+$", "", name) for name in names}
    endings = [re.search(r"\d+$", name) for name in names]
    numbers = [int(ending[0]) if ending else -1 for ending in endings]
    return len(stems) == 1 and numbers[0] in (0, 1, 2) and bool((np.diff(numbers) == 1).all())
