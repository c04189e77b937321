"""One adapter that tells AnnData from MuData, and writes to either all or nothing."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._runtime.kernel import Array
from .._runtime.messages import argument, warn
from .keys import DEFAULT_KEY, Unnamed

if TYPE_CHECKING:
    from mudata import MuData

Data: TypeAlias = "AnnData | MuData"
# Where results are stored.
SLOTS = ("obs", "obsm", "obsp", "var", "varm", "uns")
TABLE_SLOTS = ("obs", "var")
# The value of an entry that does not exist, or that is to be removed.
_ABSENT = object()


def is_mudata(data: Any) -> bool:
    """Test for a MuData without paying for its import."""
    return "mudata" in sys.modules and isinstance(data, sys.modules["mudata"].MuData)


class _Edit(NamedTuple):
    """One entry of a slot, with the value that it is to have."""

    slot: Any
    key: str
    value: Any

    def inverse(self) -> _Edit:
        """Return the edit that restores what is there now."""
        if self.key in self.slot:
            return self._replace(value=self.slot[self.key])
        return self._replace(value=_ABSENT)

    def apply(self) -> None:
        """Set or remove the entry."""
        if self.value is _ABSENT:
            if self.key in self.slot:
                # A table from read_lazy has no `del` of its own, but wraps a dataset that does.
                table = self.slot if hasattr(self.slot, "__delitem__") else self.slot.ds
                del table[self.key]
        elif isinstance(self.value, pd.Series):
            self.slot[self.key] = self.value.array  # By position: cell names may repeat.
        else:
            self.slot[self.key] = self.value


class Handle:
    """The object that a tool reads and writes: an AnnData, a MuData, or one of its modalities."""

    def __init__(self, data: Data, mod: str | None = None, *, name: str = "data") -> None:
        if not isinstance(data, AnnData) and not is_mudata(data):
            raise TypeError(
                f"{name} must be an AnnData or a MuData, not {type(data).__name__}. "
                "For plain arrays, use ffc.ForestFire."
            )
        if mod is not None and not is_mudata(data):
            raise ValueError(
                f"{argument('mod', mod)} names a modality, but {name} is an AnnData and has none."
            )
        if mod is not None and mod not in data.mod:
            raise KeyError(f"There is no modality {mod!r}. The modalities are {list(data.mod)}.")
        self.data = data
        self.mod = mod

    @classmethod
    def of_key(cls, data: Data, key: str, mod: str | None) -> tuple[Handle, str]:
        """Open a stored result, whose key may be a MuData's `"mod:key"`."""
        if isinstance(key, Unnamed):
            cls(data, mod)._warn_of_later_labels()
            key = DEFAULT_KEY
        if mod is None and is_mudata(data):
            prefix, _, inner_key = str(key).partition(":")
            is_mirrored = prefix in data.mod and inner_key in data.mod[prefix].obs
            # A mirrored column that was validated on the container is a result of the container.
            if is_mirrored and f"{key}_posterior" not in data.obsm:
                return cls(data, prefix), inner_key
        return cls(data, mod), key

    def _warn_of_later_labels(self) -> None:
        records = self.target.uns
        later = [
            name
            for name in self.target.obs
            if isinstance(records.get(name), Mapping)
            and str(np.ravel(records[name].get("tool"))[0]) in ("refine", "annotate")
        ]
        if later and DEFAULT_KEY in self.target.obs and DEFAULT_KEY not in later:
            choices = " or ".join(f"key={name!r}" for name in later)
            warn(
                f"This shows the first clusters, in {DEFAULT_KEY!r}. For later ones, pass "
                f"{choices}. "
                f"Pass key={DEFAULT_KEY!r} to silence this."
            )

    @property
    def target(self) -> Any:
        """The object whose `obs`, `obsm`, `obsp` and `uns` are meant."""
        return self.data if self.mod is None else self.data.mod[self.mod]

    @property
    def modalities(self) -> Mapping[str, AnnData]:
        """The modalities that the target holds, if it is a MuData."""
        return self.target.mod if is_mudata(self.target) else {}

    @property
    def variable(self) -> str:
        """What a user would call the whole object, for messages."""
        return "mdata" if is_mudata(self.data) else "adata"

    @property
    def spelling(self) -> str:
        """How a user would write the target, for messages."""
        return self.variable if self.mod is None else f'mdata["{self.mod}"]'

    def call(self, tool: str, *arguments: str) -> str:
        """Spell a call of one of our tools on this object, for messages."""
        words = [self.variable, *arguments]
        if self.mod:
            words.append(f'mod="{self.mod}"')
        return f"ffc.tl.{tool}({', '.join(words)})"

    def call_on(self, tool: str, key: str) -> str:
        """Spell a call of a tool on the labels `key`, which is left out if it is the default."""
        return self.call(tool) if key == DEFAULT_KEY else self.call(tool, repr(key))

    def has_column(self, key: str) -> bool:
        """Test for a column of `obs`. A modality also has those of its MuData."""
        return key in self.target.obs or (self.mod is not None and key in self.data.obs)

    def column(self, key: str) -> pd.Series:
        """Read one column of `obs`. On a MuData, `"mod:key"` reads a modality's."""
        obs = self.target.obs
        if key in obs:
            if not isinstance(obs, pd.DataFrame):  # From read_lazy
                obs = obs[[key]].to_memory()
            return obs[key]

        if self.has_column(key):
            positions = self.positions()
            rows = np.full(self.target.n_obs, -1)
            rows[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
            values = take_or_missing(self.data.obs[key], rows)
            return pd.Series(values, index=self.target.obs_names, name=key)

        prefix, _, inner_key = str(key).partition(":")
        if prefix in self.modalities and inner_key in self.modalities[prefix].obs:
            positions = Handle(self.data, prefix).positions()
            values = take_or_missing(self.modalities[prefix].obs[inner_key], positions)
            return pd.Series(values, index=self.target.obs_names, name=key)
        raise KeyError(f"{key!r} is not a column of {self.spelling}.obs, which has {list(obs)}.")

    def labels(self, key: str) -> pd.Categorical:
        """Read one column of `obs` as labels, with text for categories and no unused one."""
        labels = pd.Categorical(self.column(key))
        is_used = np.zeros(len(labels.categories) + 1, bool)  # The last is for cells without one.
        is_used[labels.codes] = True
        if not is_used[:-1].all():  # pandas would sort all cells to find that out.
            labels = labels.remove_unused_categories()
        names = labels.categories.astype(str)
        if not names.is_unique:
            raise ValueError(f"obs[{key!r}] has different labels that read the same as text.")
        return pd.Categorical.from_codes(labels.codes, names)

    def groups(self, key: str) -> pd.Categorical:
        """Read labels that a tool is to work on, and refuse a column that holds none."""
        values = self.column(key)
        if values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            raise TypeError(
                f"obs[{key!r}] holds measurements, not labels. Bin it, or make it categorical."
            )
        labels = self.labels(key)
        if not len(labels.categories):
            raise ValueError(f"No cell has a label in obs[{key!r}].")
        return labels

    def positions(self) -> Array:
        """Find each of the MuData's cells in the modality by name, with -1 where it is absent."""
        outer = self.data.obs_names
        inner = self.target.obs_names
        if outer.equals(inner):
            return np.arange(len(outer))
        if inner.is_unique and outer.is_unique:
            return inner.get_indexer(outer)

        # Names cannot tell repeated cells apart. MuData's own map can, if it is up to date.
        positions = np.asarray(self.data.obsmap[self.mod]).ravel().astype(np.int64) - 1
        present = positions >= 0
        in_range = positions.max(initial=-1) < len(inner)
        if not (in_range and inner[positions[present]].equals(outer[present])):
            raise ValueError(
                f"Cell names repeat, and modality {self.mod!r} has changed. Call mdata.update()."
            )
        return positions

    def check_writable(self, *, copy: bool = False) -> None:
        """Fail now, not after the work, if results could not be stored."""
        if self.mod is not None:
            self.positions()
        if not copy and self.data.is_view and self.data.isbacked:
            raise ValueError(
                "A view of a backed object cannot hold results. Pass copy=True, or load it first."
            )

    def copy(self) -> Handle:
        """Make a handle on a deep copy, in memory."""
        if not self.data.isbacked:
            return Handle(self.data.copy(), self.mod)
        if is_mudata(self.data):
            raise ValueError(
                "A backed MuData cannot be copied. Pass copy=False, or read it with backed=False."
            )
        return Handle(self.data.to_memory(copy=True))

    def write(
        self,
        *,
        stale: Mapping[str, Iterable[str]] | None = None,
        **entries: Mapping[str, Any],
    ) -> None:
        """Set entries of the `SLOTS`, and remove the `stale` ones.

        Any failure undoes it all.
        """
        changes: dict[str, dict[str, Any]] = {}
        for slot in SLOTS:
            changes[slot] = dict.fromkeys((stale or {}).get(slot, ()), _ABSENT)
            changes[slot].update(entries.get(slot, {}))

        positions = None if self.mod is None else self.positions()
        _detach_view(self.data)
        _detach_view(self.target)
        edits = [
            _Edit(getattr(self.target, slot), key, value)
            for slot, values in changes.items()
            for key, value in values.items()
        ]
        if positions is not None:
            edits += self._mirrored_edits(changes, positions)

        undo = []
        try:
            for edit in edits:
                undo.append(edit.inverse())
                edit.apply()
        except BaseException:
            for edit in reversed(undo):
                edit.apply()
            raise

    def _mirrored_edits(self, changes: Mapping[str, Any], positions: Array) -> list[_Edit]:
        """Repeat a modality's columns on its MuData as `mod:key`, and drop stale colours there."""
        edits = []
        for key, value in changes["obs"].items():
            mirrored = value if value is _ABSENT else take_or_missing(value, positions)
            edits.append(_Edit(self.data.obs, f"{self.mod}:{key}", mirrored))
        for key, value in changes["uns"].items():
            if value is _ABSENT:
                edits.append(_Edit(self.data.uns, f"{self.mod}:{key}", _ABSENT))
        return edits


def _detach_view(data: Data) -> None:
    """Turn a view into an object of its own, as any write would, so that its parent is spared."""
    if data.is_view:
        data.obs = data.obs.copy()


def take_or_missing(values: Any, positions: Array) -> Any:
    """Reorder a column, with a missing value at position -1."""
    extensions = pd.api.extensions
    if isinstance(values, pd.Series) and isinstance(values.dtype, extensions.ExtensionDtype):
        values = values.array
    if not isinstance(values, extensions.ExtensionArray):
        values = np.asarray(values)
        if values.dtype.kind in "biu" and (positions < 0).any():
            values = pd.array(values)  # A nullable type, which h5mu can store.
    return extensions.take(values, positions, allow_fill=True)


class Snapshot:
    """The entries that an object has now. It copies none: tools replace entries, and edit none."""

    def __init__(self, data: Any) -> None:
        self._before = {slot: _entries(data, slot) for slot in SLOTS}

    def forget(self, slot: str, names: list[str]) -> None:
        """Have some entries count as new."""
        for name in names:
            self._before[slot].pop(name, None)

    def changes(self, data: Any) -> dict[str, list[str]]:
        """Name the entries of each slot that differ now."""
        changes = {}
        for slot, before in self._before.items():
            after = _entries(data, slot)
            changes[slot] = [
                name
                for name in before | after
                if not _is_same(slot, before.get(name), after.get(name))
            ]
        return changes


def _entries(data: Any, slot: str) -> dict[str, Any]:
    return dict(getattr(data, slot).items())


def _is_same(slot: str, old: Any, new: Any) -> bool:
    # pandas makes a new Series at each access, so columns are compared by value.
    return old is new or (slot in TABLE_SLOTS and old is not None and old.equals(new))


def stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables that differ in columns, into types that h5ad can store."""
    # anndata unifies more types than pandas does, but it wants unique names.
    parts = [
        AnnData(obs=frame.set_axis([f"{number}_{row}" for row in range(len(frame))]))
        for number, frame in enumerate(frames)
    ]
    stacked = anndata.concat(parts, join="outer").obs

    for name in stacked:
        originals = [frame[name] for frame in frames if name in frame]
        was_whole = all(column.dtype.kind in "iu" for column in originals)
        if stacked[name].dtype.kind == "O":
            stacked[name] = _as_categorical(stacked[name], originals)
        elif was_whole and stacked[name].dtype.kind == "f":  # Missing values made floats of it.
            stacked[name] = stacked[name].convert_dtypes()
    return stacked.set_axis(frames[0].index.append([frame.index for frame in frames[1:]]))


def _as_categorical(stacked: pd.Series, originals: list[pd.Series]) -> pd.Categorical:
    """Keep the order of the original categories. Mixed types, which h5ad refuses, become text."""
    categories = [pd.Categorical(column).categories for column in originals]
    if len({index.inferred_type for index in categories if len(index)}) > 1:
        categories = [index.astype(str) for index in categories]
        stacked = stacked.astype(object).map(str, na_action="ignore")
    ordered = dict.fromkeys(value for index in categories for value in index)
    return pd.Categorical(stacked, list(ordered))


def in_memory(value: Any) -> Any:
    """Load a Dask array, a backed sparse matrix, or a table or record from `read_lazy`."""
    if isinstance(value, dict) and not sp.issparse(value):  # A DOK matrix is a dict too.
        return {name: in_memory(part) for name, part in value.items()}
    for method in ("to_memory", "compute"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value
