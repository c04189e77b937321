"""The ends of a trajectory, as a user names them: by labels, or by cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.graph.labels import NO_LABEL
from ..._core.runtime.checks import first_few
from ..._core.runtime.compiling import Array
from ..handle import Handle


def read_ends(handle: Handle, ends: Any, key: str) -> pd.Categorical:
    """Give each cell its end, if it is in one."""
    are_groups = isinstance(ends, Mapping)
    groups = ends if are_groups else {name: name for name in _listed(ends)}
    names = [str(name) for name in groups]
    if len(set(names)) < len(names):
        raise ValueError(f"ends has names that read the same as text: {names}.")

    codes = np.full(handle.target.n_obs, NO_LABEL)
    for code, members in enumerate(groups.values()):
        is_member = _members(handle, _listed(members), key, may_be_cells=are_groups)
        if not is_member.any():
            raise ValueError(f"The end {names[code]!r} is empty: no cell has its label in {key!r}.")
        if (codes[is_member] >= 0).any():
            other = names[codes[is_member].max()]
            raise ValueError(f"The ends {other!r} and {names[code]!r} share cells.")
        codes[is_member] = code

    if len(names) < 2:
        raise ValueError(
            f"ends must name two or more labels, not {names}. With one, every cell has that fate."
        )
    return pd.Categorical.from_codes(codes, names)


def _listed(names: Any) -> list[str]:
    if isinstance(names, set | frozenset):
        names = sorted(names, key=str)
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _members(handle: Handle, names: list[str], key: str, *, may_be_cells: bool) -> Array:
    """Mark the cells of some labels, or else the cells of those names."""
    labels = []
    if not may_be_cells or handle.has_column(key) or ":" in key:
        clusters = handle.groups(key)
        labels = pd.Categorical(handle.column(key)).categories.astype(str).to_list()
        if set(names) <= set(labels):
            return np.asarray(clusters.isin(names))

    cells = handle.target.obs_names
    unknown = [name for name in names if name not in labels]
    if not may_be_cells:
        raise KeyError(f"ends names {unknown}, but {key!r} has {labels}.")
    is_member = np.asarray(cells.isin(names))
    if set(names) != set(cells[is_member]):
        unknown = [name for name in unknown if name not in cells] or names
        raise KeyError(
            f"An end must list either labels or cells' names, but lists "
            f"{first_few(map(repr, unknown))}. The labels of {key!r} are {labels}."
        )
    if is_member.sum() > len(set(names)):
        raise ValueError("The names of some end's cells repeat. Call obs_names_make_unique().")
    return is_member
