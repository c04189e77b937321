"""Add results to a copy of the file that they came from, so that all else stays as stored."""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import pandas as pd
from anndata.io import read_elem, write_elem

from .._data.handle import TABLE_SLOTS, Data, Snapshot

# Writing an entry rewrites these files of the groups above it, in place.
_METADATA = ("zarr.json", ".zattrs", ".zgroup", ".zmetadata")


class _Change(NamedTuple):
    """What has changed in one slot, such as `obs`, of the object or of a modality."""

    prefix: str
    slot: str
    entries: Any
    names: list[str]
    is_whole: bool  # Whether the slot must be written anew.

    def paths(self) -> list[str]:
        """List what is replaced or removed."""
        path = self.prefix + self.slot
        return [path] if self.is_whole else [f"{path}/{name}" for name in self.names]


class Original:
    """A file or a store, and what was read from it."""

    def __init__(self, path: Path) -> None:
        """Note its state. Do so before reading it."""
        self._path = path
        self._state = _state(path)
        self.data: Any = None
        self._as_read: dict[str, Snapshot] = {}

    def was_read_as(self, data: Data, added: Sequence[str] = ()) -> None:
        """Note what it holds, before any tool writes. Some columns were `added` in reading."""
        self.data = data
        self._as_read = {prefix: Snapshot(part) for prefix, part in _parts(data).items()}
        self._as_read[""].forget("obs", [*added, *(f"{name}_original" for name in added)])

    def check_unchanged(self) -> None:
        """Refuse to replace what another program has written meanwhile."""
        if _state(self._path) != self._state:
            raise ValueError(
                f"{self._path} was changed by another program during this run, so nothing was "
                "written. Run it again."
            )

    def can_be_amended(self) -> bool:
        """Test for a layout from anndata 0.7 on, in which `obs` is a group of columns."""
        with _opened(self._path, "r") as root:
            return all(hasattr(root[f"{prefix}obs"], "keys") for prefix in _parts(self.data))

    def amend(self, draft: Path) -> None:
        """Copy it, and write the entries that have changed since."""
        changes = self._changes()
        if not self._path.is_dir():
            shutil.copyfile(self._path, draft)
            _write_changes(draft, changes)
            return

        rewritten = [path for change in changes for path in change.paths()]
        with cloned_store(self._path, draft, rewritten):
            _write_changes(draft, changes)

    def _changes(self) -> list[_Change]:
        changes = []
        with _opened(self._path, "r") as root:
            for prefix, part in _parts(self.data).items():
                parent = root[prefix] if prefix else root
                for slot, names in self._as_read[prefix].changes(part).items():
                    entries = getattr(part, slot)
                    if names:
                        is_whole = not _takes_new_entries(parent, slot, entries)
                        changes.append(_Change(prefix, slot, entries, names, is_whole))
        return changes


def _state(path: Path) -> list[tuple[int, int, int]]:
    """Describe a file, or the upper levels of a store, in which any new entry shows."""
    parts = (
        [path, *path.glob("*"), *path.glob("*/*"), *path.glob("mod/*/*")]
        if path.is_dir()
        else [path]
    )
    return sorted(
        (stat.st_ino, stat.st_size, stat.st_mtime_ns)
        for stat in map(Path.stat, filter(Path.exists, parts))
    )


def _parts(data: Data) -> dict[str, Any]:
    """List the object and its modalities, by their paths in the file."""
    modalities = getattr(data, "mod", {})
    return {"": data, **{f"mod/{name}/": modality for name, modality in modalities.items()}}


def _write_changes(path: Path, changes: list[_Change]) -> None:
    with _opened(path, "r+") as root:
        for prefix, slot, entries, names, is_whole in changes:
            parent = root[prefix] if prefix else root
            if is_whole:
                write_elem(parent, slot, entries if slot in TABLE_SLOTS else dict(entries))
            else:
                _write_entries(parent, slot, entries, names)


def _write_entries(parent: Any, slot: str, entries: Any, names: list[str]) -> None:
    group = parent[slot]
    for name in names:
        if name in group:
            del group[name]
        if name in entries:
            value = entries[name].values if slot in TABLE_SLOTS else entries[name]
            write_elem(group, name, value, dataset_kwargs=_compression(parent))
    if slot in TABLE_SLOTS:
        group.attrs["column-order"] = [name for name in entries if name in group]


def _takes_new_entries(parent: Any, slot: str, entries: Any) -> bool:
    """Test for a group in this very file, and for a table, today's encoding and the same rows."""
    if slot not in parent:
        return False
    group = parent[slot]
    lies_in_another_file = hasattr(group, "file") and group.file != parent.file
    if lies_in_another_file:
        return False
    if slot not in TABLE_SLOTS:
        return True
    if group.attrs.get("encoding-version") != "0.2.0":
        return False
    return pd.Index(read_elem(group[group.attrs["_index"]])).equals(entries.index)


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


@contextmanager
def cloned_store(source: Path, clone: Path, rewritten: Collection[str]) -> Iterator[None]:
    """Clone all but the `rewritten` entries, given as paths within the store.

    Files are linked and not copied, which is instant, and keeps their own hard links. A symbolic
    link stays one, unless it is a group above a rewritten entry: other stores may share its target.
    """
    left_out = {Path(entry) for entry in rewritten}
    opened = {Path(), *(group for entry in left_out for group in entry.parents)}
    link_targets: dict[Path, Path] = {}

    def clone_folder(within: Path, *, was_linked: bool) -> None:
        (clone / within).mkdir()
        for child in (source / within).iterdir():
            name = within / child.name
            if name in left_out:
                continue
            if name in opened:
                clone_folder(name, was_linked=was_linked or child.is_symlink())
            elif within in opened and child.name in _METADATA:
                _copy_writable(child, clone / name)
            elif child.is_symlink() or was_linked:
                # A relative link would not hold while the clone lies elsewhere.
                (clone / name).symlink_to(child.resolve(), child.is_dir())
                if not was_linked:
                    link_targets[name] = child.readlink()
            elif child.is_dir():
                clone_folder(name, was_linked=False)
            else:
                _link_or_copy(child, clone / name)
        shutil.copystat(source / within, clone / within)

    clone_folder(Path(), was_linked=False)
    yield

    for name, target in link_targets.items():
        (clone / name).unlink()
        (clone / name).symlink_to(target, (source / name).is_dir())


def _copy_writable(source: Path, target: Path) -> None:
    shutil.copy2(source, target)
    target.chmod(target.stat().st_mode | 0o200)


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # Not every file system has hard links.
        shutil.copy2(source, target)
