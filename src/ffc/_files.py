"""Write a file or a folder whole, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path, check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a private path beside `path`, and move what was written there into place, with the old permissions.

    `check` may refuse that at the last moment.
    """
    final = path.resolve()  # Through a link, so that the link stays one.
    with tempfile.TemporaryDirectory(dir=final.parent, prefix=".ffc-") as folder:
        yield (draft := Path(folder, "new"))
        check()
        if final.exists():
            with suppress(OSError, AttributeError):  # Only a member may give a file to a group, and not on Windows.
                os.chown(draft, -1, final.stat().st_gid)
            shutil.copymode(final, draft)
        if not (final.exists() and draft.is_dir()):
            draft.replace(final)
            return
        previous = Path(folder, "old")
        try:  # A folder cannot replace another in one step.
            final.rename(previous)
            draft.rename(final)
        except BaseException:
            if previous.exists() and not final.exists():
                previous.rename(final)
            raise
