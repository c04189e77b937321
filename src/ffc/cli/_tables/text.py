"""The lines of a text file, whatever saved it."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

MOST_BYTES = 2**32 - 1  # Of text. That is about four million cells in 50 dimensions.
MOST_LINE = 100_000  # Characters.
MOST_BLANK = 2**21  # Empty lines in all: twice the rows of a spreadsheet.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r"[\w ]{0,12}[^\x00-\x7f][\w ]{0,12}")


class Text:
    """A file's lines. Unless an encoding is marked or named, it is UTF-8, or else Excel's Windows code page."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._named, self._is_utf8 = path, encoding, False
        self.windows_word = ""  # The first word that had to be read as cp1252.

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that holds more than blanks and separators."""
        path = self.path
        too_large = ValueError(f"{path} holds over 4 GiB of text, which is the limit for a table. Save it as h5ad.")
        if path.stat().st_size > MOST_BYTES:
            raise too_large
        try:
            with path.open("rb") as file:
                stream: Any = gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # noqa: SIM115
                text = io.TextIOWrapper(stream, _encoding(stream.peek(64)[:64], self._named), "surrogateescape")
                size = blank = 0
                for number, line in enumerate(iter(partial(text.readline, MOST_LINE + 2), ""), 1):
                    size, line = size + len(line), line.rstrip("\n")
                    if size > MOST_BYTES:
                        raise too_large
                    if len(line) > MOST_LINE:
                        raise ValueError(
                            f"{path}, line {number}: over {MOST_LINE:,} characters, which is the limit. A row "
                            "should be one cell's embedding, not its genes."
                        )
                    if "\x00" in line or not line.isascii():
                        line = self._decoded(number, line, text.encoding)
                    if line.strip(' \t,;"\xa0\x1a'):
                        yield number, line
                    elif (blank := blank + 1) > MOST_BLANK:
                        raise ValueError(f"{path} has over {MOST_BLANK:,} empty lines, which is the limit.")
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise ValueError(f"{path} is damaged or cut short ({error}).") from None

    def _decoded(self, number: int, line: str, encoding: str) -> str:
        if "\x00" in line:
            raise ValueError(f"{self.path}, line {number}: a NUL byte. The file is damaged, or needs --encoding.")
        self._is_utf8 |= not _UNDECODED.search(line)
        if not self._is_utf8 and self._named is None and encoding == "utf-8":
            line = line.encode(encoding, "surrogateescape").decode("cp1252", "surrogateescape")
            self.windows_word = self.windows_word or "".join(_WORD.findall(line)[:1])
        if _UNDECODED.search(line) or (self._is_utf8 and self.windows_word):
            raise ValueError(
                f"{self.path}, line {number}: the file is not {encoding} text throughout. Save it as UTF-8, or name "
                "its encoding with --encoding."
            )
        return line


def _encoding(start: bytes, named: str | None) -> str:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if named is not None:
        try:
            return codecs.lookup(named).name
        except LookupError:
            raise ValueError(f"--encoding {named}: no such encoding. Windows in the West uses cp1252.") from None
    even, odd = start[::2].count(0), start[1::2].count(0)
    return "utf-8" if max(even, odd) <= len(start) / 4 else "utf-16-be" if even > odd else "utf-16-le"
