"""What the user is told: warnings, scanpy's log, and the spelling of arguments in both.

Importing scanpy takes longer than clustering a few thousand cells. Until someone else imports it,
its settings are the defaults, so we do without it.
"""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

# More names would bury the rest of a message.
_LISTED = 5
_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_on_command_line = False


@contextmanager
def command_line() -> Iterator[None]:
    """Spell arguments as flags while a command runs, on whichever thread."""
    global _on_command_line
    before = _on_command_line
    _on_command_line = True
    try:
        yield
    finally:
        _on_command_line = before


def argument(name: str, value: Any = None) -> str:
    """Spell an argument as the user would type it: `min_genes=200`, or `--min-genes 200`."""
    if not _on_command_line:
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = "--" + name.replace("_", "-")
    if value is None:
        return flag
    return f"{flag} {'yes' if value is True else value}"


def matrix_arguments() -> str:
    """Spell the arguments that name a matrix. The command line has no flag for `raw`."""
    return "--layer" if _on_command_line else "layer= or use_raw="


def first_few(names: Iterable[str]) -> str:
    """List some names for a message, and count the rest."""
    names = list(names)
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def warn(*cautions: str) -> None:
    """Warn at the user's own call. Do so before writing: a warning can be set to raise."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    is_ours = [frame.f_code.co_filename.startswith(_PACKAGE) for frame in frames]
    n_frames_in_call = len(is_ours) - is_ours[::-1].index(True)
    for caution in cautions:
        warnings.warn(caution, UserWarning, stacklevel=n_frames_in_call + 1)


def _is_in_use() -> bool:
    # Recent scanpy also takes its settings from the environment.
    return "scanpy" in sys.modules or any(name.upper().startswith("SCANPY_") for name in os.environ)


def setting(name: str, default: Any) -> Any:
    """Read one of `scanpy.settings`, whose default this is."""
    if not _is_in_use():
        return default
    import scanpy

    return getattr(scanpy.settings, name)


def chosen_n_jobs() -> int | None:
    """Return `scanpy.settings.n_jobs`, if the user has changed that."""
    if not _is_in_use():
        return None
    from scanpy import settings

    # Recent scanpy keeps its settings in a pydantic model, with a default of its own.
    fields = getattr(type(settings), "model_fields", {})
    default = fields["n_jobs"].default if "n_jobs" in fields else 1
    return None if settings.n_jobs == default else settings.n_jobs


def info(message: str, *, time: datetime | None = None) -> datetime | None:
    """Log a step, with the time since an earlier one. Return the time now."""
    if not _is_in_use():
        return None
    from scanpy import logging

    return logging.info(message, time=time)


def warning(message: str) -> None:
    """Log what the user should read, but need not act on."""
    if not _is_in_use():
        print(f"WARNING: {message}", file=sys.stderr)
        return
    from scanpy import logging

    logging.warning(message)
