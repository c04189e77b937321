"""Write a file or a folder whole, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path, check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a private path beside `path`, and then move what was written there into place.

    The old permissions are kept. `check` may refuse the move at the last moment.
    """
    final = path.resolve()  # Through a link, so that the link stays one.
    with tempfile.TemporaryDirectory(dir=final.parent, prefix=".ffc-") as folder:
        draft = Path(folder, "new")
        yield draft
        check()

        if final.exists():
            _copy_permissions(final, draft)
        if final.exists() and draft.is_dir():
            _swap_folders(draft, final, backup=Path(folder, "old"))
        else:
            draft.replace(final)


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
