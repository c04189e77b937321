"""Add results to a copy of the file that they came from, so that all else stays as stored."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import pandas as pd
from anndata.io import read_elem, write_elem

from .._containers.handle import Data
from .._containers.snapshot import Snapshot


class Original:
    """A file or a store, and what was read from it."""

    def __init__(self, path: Path, data: Data) -> None:
        self._path = path
        self._data = data
        self._as_read = {prefix: Snapshot(part) for prefix, part in _parts(data).items()}

    def can_be_amended(self) -> bool:
        """Test for a layout from anndata 0.7 on, in which `obs` is a group of columns."""
        with _opened(self._path, "r") as root:
            return all(hasattr(root[f"{prefix}obs"], "keys") for prefix in _parts(self._data))

    def amend(self, draft: Path) -> None:
        """Copy it, and write the entries that have changed since."""
        if self._path.is_dir():
            shutil.copytree(self._path, draft)
        else:
            shutil.copyfile(self._path, draft)

        with _opened(draft, "r+") as root:
            for prefix, part in _parts(self._data).items():
                parent = root[prefix] if prefix else root
                for slot, changed in self._as_read[prefix].changes(part).items():
                    if changed:
                        _write_entries(parent, slot, getattr(part, slot), changed)


def _parts(data: Data) -> dict[str, Any]:
    """List the object and its modalities, by their paths in the file."""
    modalities = getattr(data, "mod", {})
    return {"": data, **{f"mod/{name}/": modality for name, modality in modalities.items()}}


def _write_entries(parent: Any, slot: str, entries: Any, names: list[str]) -> None:
    if slot not in parent:
        write_elem(parent, slot, {})
    group = parent[slot]
    if slot == "obs" and not _takes_new_columns(group, entries.index):
        write_elem(parent, slot, entries)
        return

    for name in names:
        if name in group:
            del group[name]
        if name in entries:
            value = entries[name].values if slot == "obs" else entries[name]
            write_elem(group, name, value, dataset_kwargs=_compression(parent))
    if slot == "obs":
        group.attrs["column-order"] = [name for name in entries if name in group]


def _takes_new_columns(obs: Any, index: pd.Index) -> bool:
    """Test for a stored table in today's encoding, whose rows are those in memory."""
    if obs.attrs.get("encoding-version") != "0.2.0":
        return False
    return pd.Index(read_elem(obs[obs.attrs["_index"]])).equals(index)


def _compression(parent: Any) -> dict[str, Any]:
    """Compress new entries if the cells' names are. A zarr store compresses all by default."""
    names = parent["obs"][parent["obs"].attrs["_index"]]
    if hasattr(names, "keys"):  # Nullable text is a group of values and a mask.
        names = names["values"]
    compression = getattr(names, "compression", None)
    return {"compression": compression} if compression in ("gzip", "lzf") else {}


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    """Open an HDF5 file or a zarr store. A store's consolidated metadata is kept up to date."""
    if not path.is_dir():
        import h5py

        with h5py.File(path, mode) as file:
            yield file
        return

    import zarr

    if zarr.__version__.startswith("2."):
        is_consolidated = (path / ".zmetadata").exists()
        yield zarr.open_group(path, mode=mode)
    else:
        is_consolidated = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
        root = zarr.open_group(path, mode=mode, use_consolidated=False)
        with anndata.settings.override(zarr_write_format=root.metadata.zarr_format):
            yield root
    if is_consolidated and mode != "r":
        zarr.consolidate_metadata(str(path))
