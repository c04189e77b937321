"""One adapter that tells AnnData from MuData, and writes to either all or nothing."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.runtime.compiling import Array

if TYPE_CHECKING:
    from mudata import MuData

Data: TypeAlias = "AnnData | MuData"
_ABSENT = object()


def is_mudata(data: Any) -> bool:
    """Test for a MuData without paying for its import."""
    return "mudata" in sys.modules and isinstance(data, sys.modules["mudata"].MuData)


class Handle:
    """The object that a tool reads and writes: an AnnData, a MuData, or one modality of a MuData."""

    def __init__(self, data: Data, mod: str | None = None, *, name: str = "data") -> None:
        if not isinstance(data, AnnData) and not is_mudata(data):
            raise TypeError(
                f"{name} must be an AnnData or a MuData, not {type(data).__name__}. "
                "For plain arrays, use ffc.ForestFire."
            )
        if mod is not None and not is_mudata(data):
            raise ValueError(f"mod={mod!r} names a modality, but {name} is an AnnData and has none.")
        if mod is not None and mod not in data.mod:
            raise KeyError(f"There is no modality {mod!r}. The modalities are {list(data.mod)}.")
        self.data, self.mod = data, mod

    @classmethod
    def of_key(cls, data: Data, key: str, mod: str | None) -> tuple[Handle, str]:
        """Open a stored result, whose key may be a MuData's `"mod:key"`."""
        if isinstance(data, Handle):
            return data, key
        prefix, _, rest = str(key).partition(":")
        mirrored = mod is None and is_mudata(data) and prefix in data.mod and rest in data.mod[prefix].obs
        if mirrored and f"{key}_posterior" not in data.obsm:
            return cls(data, prefix), rest
        return cls(data, mod), key

    @property
    def target(self) -> Any:
        """The object whose `obs`, `obsm`, `obsp` and `uns` are meant."""
        return self.data if self.mod is None else self.data.mod[self.mod]

    @property
    def spelling(self) -> str:
        """How a user would write the target, for messages."""
        if not is_mudata(self.data):
            return "adata"
        return "mdata" if self.mod is None else f'mdata["{self.mod}"]'

    def call(self, tool: str, *arguments: str) -> str:
        """Spell a call of one of our tools on this object, for messages."""
        mod = [f'mod="{self.mod}"'] if self.mod else []
        return f"ffc.tl.{tool}({', '.join([self.spelling.partition('[')[0], *arguments, *mod])})"

    @property
    def modalities(self) -> Mapping[str, AnnData]:
        """The modalities that the target holds, if it is a MuData."""
        return self.target.mod if is_mudata(self.target) else {}

    def column(self, key: str) -> pd.Series:
        """Read one column of `obs`. On a MuData, `"mod:key"` reads a modality's."""
        if key in self.target.obs:
            obs = self.target.obs
            return (obs if isinstance(obs, pd.DataFrame) else obs[[key]].to_memory())[key]  # From read_lazy
        prefix, _, rest = str(key).partition(":")
        if prefix in self.modalities and rest in self.modalities[prefix].obs:
            values = _take(self.modalities[prefix].obs[rest], Handle(self.data, prefix).positions())
            return pd.Series(values, index=self.target.obs_names, name=key)
        raise KeyError(f"{key!r} is not a column of {self.spelling}.obs, which has {list(self.target.obs)}.")

    def labels(self, key: str) -> pd.Categorical:
        """Read one column of `obs` as labels, with text for categories and no unused one."""
        labels = pd.Categorical(self.column(key)).remove_unused_categories()
        names = labels.categories.astype(str)
        if not names.is_unique:
            raise ValueError(f"obs[{key!r}] has different labels that read the same as text.")
        return pd.Categorical.from_codes(labels.codes, names)

    def groups(self, key: str) -> pd.Categorical:
        """Read labels that a tool is to work on, and refuse a column that holds none."""
        values = self.column(key)
        if values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            raise TypeError(f"obs[{key!r}] holds measurements, not labels. Bin it, or make it categorical.")
        if not len((labels := self.labels(key)).categories):
            raise ValueError(f"No cell has a label in obs[{key!r}].")
        return labels

    def positions(self) -> Array:
        """Find each of the MuData's cells in the modality by name, with -1 where it is absent."""
        outer, inner = self.data.obs_names, self.target.obs_names
        if outer.equals(inner):
            return np.arange(len(outer))
        if inner.is_unique and outer.is_unique:
            return inner.get_indexer(outer)
        # Names cannot tell repeated cells apart. MuData's own map can, if it is up to date.
        found = np.asarray(self.data.obsmap[self.mod]).ravel().astype(np.int64) - 1
        present = found >= 0
        if found.max(initial=-1) >= len(inner) or not inner[found[present]].equals(outer[present]):
            raise ValueError(f"Cell names repeat, and modality {self.mod!r} has changed. Call mdata.update().")
        return found

    def check_writable(self, *, copy: bool = False) -> None:
        """Fail now, not after the work, if results could not be stored."""
        if self.mod is not None:
            self.positions()
        if not copy and self.data.is_view and self.data.isbacked:
            raise ValueError("A view of a backed object cannot hold results. Pass copy=True, or load it first.")

    def copy(self) -> Handle:
        """Make a handle on a deep copy, in memory."""
        if not self.data.isbacked:
            return Handle(self.data.copy(), self.mod)
        if is_mudata(self.data):
            raise ValueError("A backed MuData cannot be copied. Pass copy=False, or read it with backed=False.")
        return Handle(self.data.to_memory(copy=True))

    def write(
        self,
        *,
        obs: Mapping[str, Any] | None = None,
        obsm: Mapping[str, Any] | None = None,
        obsp: Mapping[str, Any] | None = None,
        uns: Mapping[str, Any] | None = None,
        stale: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        """Set some entries and remove the `stale` ones, slot by slot. Any failure undoes it all."""
        slots = {"obs": obs or {}, "obsm": obsm or {}, "obsp": obsp or {}, "uns": uns or {}}
        changes = {slot: {**dict.fromkeys((stale or {}).get(slot, ()), _ABSENT), **new} for slot, new in slots.items()}
        positions = None if self.mod is None else self.positions()
        _own(self.data)
        _own(self.target)
        edits = [(getattr(self.target, slot), *item) for slot in changes for item in changes[slot].items()]
        if positions is not None:
            for key, value in changes["obs"].items():
                edits.append(
                    (
                        self.data.obs,
                        f"{self.mod}:{key}",
                        value if value is _ABSENT else _take(value, positions),
                    )
                )
            edits += [
                (self.data.uns, f"{self.mod}:{key}", _ABSENT)
                for key, value in changes["uns"].items()
                if value is _ABSENT
            ]

        undo = []
        try:
            for slot, key, value in edits:
                undo.append((slot, key, slot[key] if key in slot else _ABSENT))  # noqa: SIM401  A lazy table may lack `get`.
                _put(slot, key, value)
        except BaseException:
            for edit in reversed(undo):
                _put(*edit)
            raise


def _put(slot: Any, key: str, value: Any) -> None:
    if value is not _ABSENT:
        slot[key] = value.array if isinstance(value, pd.Series) else value
    elif key in slot:
        del (slot if hasattr(slot, "__delitem__") else slot.ds)[key]  # A table from read_lazy has no `del` of its own.


def _own(data: Data) -> None:
    """Turn a view into an object of its own, as any write to it would, so that its parent is untouched."""
    if data.is_view:
        data.obs = data.obs.copy()


def _take(values: Any, positions: Array) -> Any:
    """Reorder a column, with a missing value at position -1."""
    values = (
        values.array
        if isinstance(values, pd.Series) and isinstance(values.dtype, pd.api.extensions.ExtensionDtype)
        else values
    )
    if not isinstance(values, pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
        if values.dtype.kind in "biu" and (positions < 0).any():
            values = pd.array(values)  # A nullable type, which h5mu can store.
    return pd.api.extensions.take(values, positions, allow_fill=True)
