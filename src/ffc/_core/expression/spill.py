"""A temporary file for blocks that were costly to get, and are too many for memory."""

import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from typing import IO, Any

# So many bytes of the disk are left free.
_SPARED = 2_000_000_000


class Spill:
    """Keeps blocks by key while there is room. The file has no name, and goes with this object."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._offsets: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def put(self, key: Hashable, block: Any) -> bool:
        """Store a block, and say whether there was room."""
        content = pickle.dumps(block, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            try:
                if shutil.disk_usage(tempfile.gettempdir()).free < len(content) + _SPARED:
                    return False
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                offset = self._file.seek(0, 2)
                self._file.write(content)
                self._file.flush()
            except OSError:  # Such as a quota, or no folder to write in.
                return False
            self._offsets[key] = offset
        return True

    def get(self, key: Hashable) -> Any:
        """Read a new copy of a block, or return `None` if it was not stored."""
        with self._lock:
            if self._file is None or key not in self._offsets:
                return None
            self._file.seek(self._offsets[key])
            return pickle.load(self._file)
