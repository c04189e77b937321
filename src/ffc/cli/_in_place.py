"""Add results to a copy of the file that they came from, so that all else in it stays as it was stored."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import pandas as pd
from anndata.io import read_elem, write_elem

from .._containers.handle import Data

_SLOTS = ("obs", "obsm", "obsp", "uns")


class Original:
    """A file or a store, and what was read from it."""

    def __init__(self, path: Path, data: Data) -> None:
        self._path, self._data = path, data
        self._held = {place: _entries(part) for place, part in _parts(data).items()}

    def can_be_amended(self) -> bool:
        """Test for a layout from anndata 0.7 on. An older one keeps its tables' categories in `uns`."""
        with _opened(self._path, "r") as root:
            return all(hasattr(root[f"{place}obs"], "keys") for place in self._held)

    def amend(self, draft: Path) -> None:
        """Copy it, and write the entries that have changed since."""
        if self._path.is_dir():
            shutil.copytree(self._path, draft)
        else:
            shutil.copyfile(self._path, draft)
        with _opened(draft, "r+") as root:
            for place, part in _parts(self._data).items():
                for slot, now in _entries(part).items():
                    _amend(root[place] if place else root, slot, getattr(part, slot), self._held[place][slot], now)


def _parts(data: Data) -> dict[str, Any]:
    return {"": data, **{f"mod/{name}/": part for name, part in getattr(data, "mod", {}).items()}}


def _entries(part: Any) -> dict[str, dict[str, Any]]:
    return {slot: dict(getattr(part, slot).items()) for slot in _SLOTS}


def _amend(parent: Any, slot: str, whole: Any, held: dict[str, Any], now: dict[str, Any]) -> None:
    def is_kept(name: str) -> bool:
        old, new = held.get(name), now.get(name)
        return old is new or (slot == "obs" and old is not None and old.equals(new))

    if not (changed := [name for name in held | now if not is_kept(name)]):
        return
    if slot not in parent:
        write_elem(parent, slot, {})
    group = parent[slot]
    index = group[group.attrs["_index"]] if slot == "obs" else None
    if index is not None and (
        group.attrs.get("encoding-version") != "0.2.0" or not pd.Index(read_elem(index)).equals(whole.index)
    ):
        write_elem(parent, slot, whole)
        return
    for name in changed:
        if name in group:
            del group[name]
        if name in now:
            write_elem(group, name, now[name].values if slot == "obs" else now[name], dataset_kwargs=_packing(parent))
    if slot == "obs":
        group.attrs["column-order"] = [name for name in whole if name in group]


def _packing(parent: Any) -> dict[str, Any]:
    """Compress new entries if the cells' names are. A zarr store compresses all by default."""
    names = parent["obs"][parent["obs"].attrs["_index"]]
    names = names["values"] if hasattr(names, "keys") else names
    compression = getattr(names, "compression", None)
    return {"compression": compression} if compression in ("gzip", "lzf") else {}


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    if not path.is_dir():
        import h5py

        with h5py.File(path, mode) as file:
            yield file
        return
    import zarr

    if zarr.__version__.startswith("2."):
        yield zarr.open_group(path, mode=mode)
        indexed = (path / ".zmetadata").exists()
    else:
        indexed = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
        root = zarr.open_group(path, mode=mode, use_consolidated=False)
        with anndata.settings.override(zarr_write_format=root.metadata.zarr_format):
            yield root
    if indexed and mode != "r":
        zarr.consolidate_metadata(str(path))
