"""The lines of a text file and their fields, whatever saved or compressed it."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._runtime.messages import argument

# What a damaged or truncated gzip file raises.
GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)

# That much text is about four million cells in 50 dimensions.
MOST_BYTES = 2**32 - 1
MOST_LINE_CHARACTERS = 100_000
# A table of genes is read line by line, so it may be far larger.
MOST_GENE_BYTES = 2**36 - 1
_MOST_GENE_LINE = 50_000_000
# Twice the rows of a spreadsheet.
MOST_BLANK_LINES = 2**21

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What `surrogateescape` makes of bytes that the encoding does not allow.
_UNDECODED = re.compile("[\udc80-\udcff]")
_FOREIGN_WORD = re.compile(r"[\w ]{0,12}[^\x00-\x7f][\w ]{0,12}")
# A line of only these holds no value. DOS ended its files with \x1a.
_BLANKS = ' \t,;"\xa0\x1a'

MISSING = frozenset(
    ("", "na", "n/a", "nan", "null", "none", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#num!")
)
# Names that people give to a column of identifiers or codes.
IDENTIFIER = re.compile(
    r"(^|[\W_])(cell|event|object|row|index|barcode|name|label|cluster)s?$"
    r"|(^|[\W_]|cell|event|object)id$"
    r"|number$",
    re.IGNORECASE,
)
# A number in any country's spelling: a sign, digits that may be grouped, and an exponent.
_NUMBER = re.compile(
    r"[+\-\u2212]?"
    r"(\d+([.,'\u2019 \xa0\u202f]\d{3})*[.,]?\d*|[.,]\d+)"
    r"([eE][+-]?\d+)?"
)


class DamagedError(ValueError):
    """A file cannot be read as text."""


def open_bytes(path: Path) -> Any:
    """Return a buffered stream of the unpacked bytes."""
    with path.open("rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path, "rb") if is_compressed else path.open("rb")


def read_text(path: Path) -> str:
    """Read a short file whole. `Text` reads long ones, line by line."""
    try:
        with open_bytes(path) as file:
            content: bytes = file.read()
        encoding = _choose_encoding(content[:64], None)
        text = content.decode(encoding, "strict" if "-8" not in encoding else "surrogateescape")
    except (*GZIP_ERRORS, UnicodeError) as error:
        raise DamagedError(f"{path} is truncated or damaged ({error}).") from error

    if _UNDECODED.search(text):  # Excel's plain CSV
        text = content.decode("cp1252", "replace")
    if "\x00" in text:
        raise DamagedError(f"{path} is truncated or damaged: it holds NUL bytes.")
    return text


class Line(NamedTuple):
    """One line, numbered from 1."""

    number: int
    text: str


class Text:
    """A file's lines. Unless an encoding is marked or named, it is UTF-8, or else cp1252."""

    def __init__(self, path: Path, encoding: str | None, *, holds_genes: bool = False) -> None:
        self.path = path
        self._most_bytes = MOST_GENE_BYTES if holds_genes else MOST_BYTES
        self._most_line = _MOST_GENE_LINE if holds_genes else MOST_LINE_CHARACTERS
        self.windows_word = ""  # The first word that had to be read as cp1252.
        self._named_encoding = encoding
        self._has_valid_letters = False

    def lines(self) -> Iterator[Line]:
        """Yield each line that holds more than blanks and separators."""
        self._check_size(self.path.stat().st_size)
        try:
            with open_bytes(self.path) as stream:
                encoding = _choose_encoding(stream.peek(64)[:64], self._named_encoding)
                with io.TextIOWrapper(stream, encoding, "surrogateescape") as text:
                    yield from self._read(text)
        except (*GZIP_ERRORS, UnicodeError) as error:
            raise DamagedError(f"{self.path} is damaged or cut short ({error}).") from None

    def _read(self, text: io.TextIOWrapper) -> Iterator[Line]:
        number = 0
        size = 0
        n_blank = 0
        while line := text.readline(self._most_line + 2):
            number += 1
            size += len(line)
            self._check_size(size)  # A packed file may be far larger than it looks.

            line = line.rstrip("\n")
            if "\x00" in line:
                raise DamagedError(
                    f"{self.path}, line {number}: a NUL byte. "
                    f"The file is damaged, or needs {argument('encoding')}."
                )
            if len(line) > self._most_line:
                raise ValueError(
                    f"{self.path}, line {number}: over {self._most_line:,} characters, which is "
                    "the limit. If the table holds genes, say what its rows are with "
                    f"{argument('rows')}."
                )
            if not line.isascii():
                line = self._decoded(number, line, text.encoding)

            if line.strip(_BLANKS):
                yield Line(number, line)
                continue
            n_blank += 1
            if n_blank > MOST_BLANK_LINES:
                raise ValueError(
                    f"{self.path} has over {MOST_BLANK_LINES:,} empty lines, which is the limit."
                )

    def _check_size(self, size: int) -> None:
        if size > self._most_bytes:
            raise ValueError(
                f"{self.path} holds over {self._most_bytes / 2**30:.0f} GiB of text, which is the "
                "limit for such a table. Save it as h5ad."
            )

    def _decoded(self, number: int, line: str, encoding: str) -> str:
        """Fall back on cp1252, unless some line has shown the file to be in its first encoding."""
        if not _UNDECODED.search(line):
            self._has_valid_letters = True

        was_guessed = self._named_encoding is None and encoding == "utf-8"
        if was_guessed and not self._has_valid_letters:
            line = line.encode(encoding, "surrogateescape").decode("cp1252", "surrogateescape")
            word = _FOREIGN_WORD.search(line)
            if word and not self.windows_word:
                self.windows_word = word[0]

        is_mixed = self._has_valid_letters and self.windows_word
        if is_mixed or _UNDECODED.search(line):
            raise DamagedError(
                f"{self.path}, line {number}: the file is not {encoding} text throughout. "
                f"Save it as UTF-8, or name its encoding with {argument('encoding')}."
            )
        return line


def _choose_encoding(start: bytes, named: str | None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if named is not None:
        try:
            return codecs.lookup(named).name
        except LookupError:
            raise ValueError(
                f"{argument('encoding', named)}: no such encoding. Windows in the West uses cp1252."
            ) from None

    # In UTF-16 without a mark, every other byte of plain text is 0.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(start) / 4:
        return "utf-8"
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def split_line(line: str, separator: str) -> list[str]:
    """Cut a line into fields, without their quotes and the blanks around them."""
    if separator == " ":
        line = line.strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # One vast field, so this is not the separator.
        return [line]
    return [field.strip() for field in fields]


def trimmed(fields: list[str]) -> list[str]:
    """Drop the empty fields at the end."""
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def is_number(field: str) -> bool:
    """Test for a number of any spelling."""
    return bool(_NUMBER.fullmatch(field))


def numbers_in(fields: list[str]) -> list[str]:
    """Keep the fields that are numbers."""
    return [field for field in fields if is_number(field)]
