"""Open a file, compressed or not, whatever its name says."""

import gzip
import zlib
from pathlib import Path
from typing import Any

# What a damaged or truncated gzip file raises.
GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)


def open_bytes(path: Path) -> Any:
    """Return a buffered stream of the unpacked bytes."""
    with path.open("rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path, "rb") if is_compressed else path.open("rb")


def read_text(path: Path) -> str:
    """Read a short file whole. `tables.text.Text` reads long ones, line by line."""
    try:
        with open_bytes(path) as file:
            content: bytes = file.read()
        if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
            return content.decode("utf-16")
    except (*GZIP_ERRORS, UnicodeError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}).") from error

    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV
        return content.decode("cp1252", "replace")
