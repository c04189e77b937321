"""scanpy's log and settings.

Importing scanpy takes longer than clustering a few thousand cells. Until someone else imports it,
its settings are the defaults, so we do without it.
"""

import os
import sys
from datetime import datetime
from typing import Any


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
