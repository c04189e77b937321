"""Compiled kernels on disk. A fault of the cache costs only the time to compile.

numba's own cache has an index, which it writes before the code, and it gives new code the file
names of old code. After a failed write, it then runs what another processor compiled. Here each
file is named by all that its code depends on, holds that key itself, and is written whole or not
at all. So any number of jobs may share a folder.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_DIGEST_LENGTH = 20


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a kernel its cache, unless no folder can be written or numba has changed inside."""
    with suppress(Exception):
        from numba.core.caching import FunctionCache

        class Cache(FunctionCache):
            def load_overload(self, *args: Any) -> Any:
                with suppress(Exception):  # It is absent, or names a class of an earlier release.
                    return super().load_overload(*args)

            def save_overload(self, *args: Any) -> None:
                with suppress(Exception):  # As on a full disk
                    super().save_overload(*args)

        own = Cache(function)
        if hasattr(own, "_cache_file"):
            own._cache_file = _Files(Path(own.cache_path), function)
            dispatcher._cache = own  # `cache=True` sets numba's own here.


class _Files:
    """The files of one kernel. numba's `key` holds its signature, and the processor's features."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        source = Path(inspect.getfile(function))
        self._stem = f"{source.stem}.{function.__name__}"
        # Taken now, since an upgrade may replace the file while this code still runs.
        self._version = _source_digest(source)

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, pickled = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        if checksum != _digest(pickled).encode():
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        pickled = dumps((key, code))
        path = self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(_digest(pickled).encode() + pickled)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

        for other in self._folder.glob(f"{self._stem}.*.nbc"):
            if self._version not in other.name:  # It is of an earlier release.
                other.unlink(missing_ok=True)

    def flush(self) -> None:
        """Do nothing, since there is no index to empty."""

    def _path(self, key: Any) -> Path:
        made_by = (numba.__version__, sys.version, numba.config.BOUNDSCHECK)
        variant = _digest(repr((key, made_by)).encode())
        return self._folder / f"{self._stem}.{self._version}.{variant}.nbc"


@cache
def _source_digest(source: Path) -> str:
    """Digest a kernel's file, and that of the helpers which any kernel may call."""
    return _digest(source.read_bytes() + Path(__file__).with_name("kernel.py").read_bytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
