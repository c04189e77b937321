"""Write a result whole or not at all, and never over an input that it would not contain."""

from __future__ import annotations

import errno
import multiprocessing
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from .._data.handle import Data, is_mudata
from .._runtime.messages import warn
from .in_place import Original
from .stores import is_zarr_store, quietly

_CONTAINERS = (".h5ad", ".h5mu", ".zarr")

_CELL_COLUMN = "cell"
_FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
_NUMBER = re.compile(r"[+-]?[\d.]+")


def check_output(path: Path, *, overwrite: bool, data: Data | None = None) -> None:
    """Refuse, before any work, a path that could not or should not be written."""
    suffix = path.suffix.lower()
    if suffix not in (*_CONTAINERS, ".csv"):
        raise ValueError(f"{path}: the output must end in .h5ad, .h5mu, .zarr or .csv.")
    check_free(path, overwrite=overwrite)
    if data is None:
        return
    if is_mudata(data) and suffix == ".h5ad":
        raise ValueError(
            f"{path}: the input is a MuData, so the output must end in .h5mu, .zarr or .csv."
        )
    if not is_mudata(data) and suffix == ".h5mu":
        raise ValueError(
            f"{path}: the input is an AnnData, so the output must end in .h5ad, .zarr or .csv."
        )


def check_page(page: Path, inputs: Sequence[Path], output: Path, *, overwrite: bool) -> None:
    """Refuse, before any work, a path that the page could not or should not be written to."""
    if page.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{page}: the page must end in .html.")
    for path in inputs:
        check_spared(page, path, "input", in_place=False)
    check_spared(page, output, "output", in_place=False)
    check_free(page, overwrite=overwrite)


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that is taken, or whose folder is missing."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist.")
    if (path.exists() or path.is_symlink()) and not overwrite:
        raise FileExistsError(f"{path} exists already. Pass --overwrite to replace it.")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr_store(path)):
        raise IsADirectoryError(
            f"{path} is a folder and no zarr store, so it will not be replaced."
        )
    check_writable(path)


def check_spared(output: Path, source: Path, role: str, *, in_place: bool) -> None:
    """Refuse an output that is an input, holds one or lies in one.

    With `in_place`, a container may be written over itself.
    """
    if output.exists() and source.exists() and output.samefile(source):
        if in_place and output.suffix.lower() in _CONTAINERS:
            return
        raise ValueError(f"{output} is the {role}, which is never changed. Choose another output.")

    # A folder of counts may take new files, as long as none could be one of its lists.
    is_plain_folder = source.is_dir() and not is_zarr_store(source)
    may_lie_inside = is_plain_folder and not (output.exists() and output.suffix.lower() == ".csv")
    lies_inside = source.resolve() in output.resolve().parents
    if output.resolve() in source.resolve().parents or (lies_inside and not may_lie_inside):
        raise ValueError(
            f"{output} and the {role}, {source}, lie one inside the other. Choose another output."
        )


def write(
    data: Data,
    table: pd.DataFrame,
    path: Path,
    *,
    overwrite: bool,
    original: Original | None = None,
) -> None:
    """Write the container, or `table` for a CSV. `original` is `path`, if that was the input."""
    file_format = path.suffix.lower().removeprefix(".")
    is_amended = original is not None and original.data is data
    if original is not None and is_amended and not original.can_be_amended():
        warn(f"{path} has the layout of anndata 0.6. It is rewritten in the current layout.")
        is_amended = False

    def write_container() -> None:
        if original is not None and is_amended:
            original.amend(draft)
        else:
            _make_writable(data)
            getattr(data, f"write_{file_format}")(str(draft))

    def check() -> None:
        check_free(path, overwrite=overwrite)
        if original is not None:
            original.check_unchanged()

    with replacing(path, check) as draft:
        if file_format == "csv":
            write_csv(table, draft)
            return
        with quietly():
            if file_format == "zarr":
                write_container()
            else:
                write_apart(write_container)


def replacing_if_free(path: Path, *, overwrite: bool) -> AbstractContextManager[Path]:
    """Write as `replacing` does, unless the path has been taken meanwhile."""
    return replacing(path, lambda: check_free(path, overwrite=overwrite))


def _make_writable(data: Data) -> None:
    """Mend what the libraries read but then refuse to write."""
    # From h5mu the axis is a numpy integer, which zarr cannot store. It has no setter.
    if is_mudata(data):
        data._axis = int(data.axis)
    # SeuratDisk leaves a column under a name that anndata reserves.
    raw = getattr(data, "raw", None)
    if raw is not None and "_index" in raw.var:
        raw.var.rename(columns={"_index": "features"}, inplace=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Quote all text and no number, so that a reader can tell them apart."""
    names = [str(name) for name in table.columns]
    if _CELL_COLUMN in names:
        new_name = f"{_CELL_COLUMN}_label"
        names[names.index(_CELL_COLUMN)] = new_name
        warn(
            f"The CSV's first column is {_CELL_COLUMN!r}, "
            f"so the annotation of that name is {new_name!r}."
        )

    formulas = []

    def quote(value: object) -> str:
        text = str(value)
        if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
            formulas.append(text)
            text = f"'{text}"
        return '"' + text.replace('"', '""') + '"'

    columns = [map(quote, table.index), *(_fields(column, quote) for _, column in table.items())]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(quote, [_CELL_COLUMN, *names])) + "\n")
        file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))

    if formulas:
        warn(
            f"A spreadsheet would run text such as {formulas[0]!r} as a formula, "
            "so it is written after an apostrophe."
        )


def _fields(column: pd.Series, quote: Callable[[Any], str]) -> Iterator[str]:
    """Spell the values of a column as R does."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype

    for value, is_missing in zip(column.array, column.isna(), strict=True):
        if is_missing:
            yield "NA"
        elif dtype.kind == "b":
            yield "TRUE" if value else "FALSE"
        elif dtype.kind in "iuf":
            yield str(value)
        else:
            yield quote(value)


@contextmanager
def replacing(path: Path, check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a private path beside `path`, and then move what was written there into place.

    The old permissions are kept. `check` may refuse the move at the last moment.
    """
    final = path.resolve()  # Through a link, so that the link stays one.
    with _drafts_folder(path) as folder:
        draft = Path(folder, "new")
        try:
            yield draft
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(f"{path} could not be written: {os.strerror(error.errno)}.") from error
        check()

        if final.exists():
            _copy_permissions(final, draft)
        if final.exists() and draft.is_dir():
            _swap_folders(draft, final, backup=Path(folder, "old"))
        else:
            draft.replace(final)


def check_writable(path: Path) -> None:
    """Refuse a path beside which no draft can be made."""
    _drafts_folder(path).cleanup()


def _drafts_folder(path: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(dir=path.resolve().parent, prefix=".ffc-")
    except OSError as error:
        raise type(error)(f"{path} cannot be written: {error.strerror}.") from error


def write_apart(write: Callable[[], object]) -> None:
    """Write an HDF5 file in a child process, which shares our memory.

    On a full disk, the HDF5 library prints tracebacks as it cleans up, or crashes the process.
    """
    is_worker = multiprocessing.current_process().daemon  # Those may have no children.
    if is_worker or "fork" not in multiprocessing.get_all_start_methods():
        write()
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def in_child() -> None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        try:
            write()
            sender.send(None)
        except Exception as error:
            sender.send(_first_cause(error))
        finally:
            os._exit(0)

    child = context.Process(target=in_child)
    child.start()
    sender.close()
    try:
        failure = receiver.recv()
    except EOFError:  # It crashed.
        failure = OSError(errno.EIO, "")
    finally:
        child.kill()
        child.join()
        receiver.close()
    if failure is not None:
        raise failure


def _first_cause(error: BaseException) -> Exception:
    """Find what the system refused, which h5py may give only within its text."""
    while error.__context__ is not None and not isinstance(error, OSError):
        error = error.__context__
    number = re.search(r"errno = (\d+)|Errno (\d+)", str(error))
    return OSError(int(number[1] or number[2]), "") if number else OSError(str(error))


def _copy_permissions(source: Path, target: Path) -> None:
    # Only a member may give a file to a group, and Windows has no chown.
    with suppress(OSError, AttributeError):
        os.chown(target, -1, source.stat().st_gid)
    shutil.copymode(source, target)


def _swap_folders(draft: Path, final: Path, backup: Path) -> None:
    """Replace one folder by another, which takes two steps. A failure undoes the first."""
    try:
        final.rename(backup)
        draft.rename(final)
    except BaseException:
        if backup.exists() and not final.exists():
            backup.rename(final)
        raise
