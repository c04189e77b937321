"""The numbers of a table of counts, as a sparse matrix.

pandas would parse each of its zeros, and is slow with many columns. So the fields are found in the
bytes of a block of lines, and only those that are not zero are parsed.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array
from .._runtime.messages import argument
from .cells import EXACT_IN_FLOAT32
from .grid import Head
from .numbers import as_numbers
from .text import Line, split_line

# A block holds about this many characters.
_BLOCK = 2**18
_LINE_BREAK = ord("\n")


def read_sparse_rows(
    path: Path, head: Head, is_text: Array, decimal: str
) -> tuple[sp.csr_matrix, list[list[str]]]:
    """Return the values, and the fields of each column that `is_text`."""
    separator = head.shape.separator
    width = len(is_text)
    column_of_field = (np.cumsum(~is_text) - 1).astype(np.int32)
    texts: list[list[str]] = [[] for _ in range(is_text.sum())]
    all_sizes, all_columns, all_values = [], [], []

    for lines in _blocks(_uncommented(head.lines, separator)):
        characters, ends = _cut(lines, separator, width, path)
        for text, place in zip(texts, np.flatnonzero(is_text), strict=True):
            fields = _fields(characters, ends, np.arange(place, len(ends), width)).split("\n")
            text += ["".join(split_line(f, "\x1f")) if '"' in f else f.strip() for f in fields]

        # Most fields are 0 or 0.0. An empty one is not, and its end follows another end.
        is_end = characters == _LINE_BREAK
        is_other = ~is_end & (characters != ord("0")) & (characters != ord(decimal))
        is_other[1:] |= is_end[1:] & is_end[:-1]
        parsed = np.searchsorted(ends, np.flatnonzero(is_other))
        parsed = parsed[(np.diff(parsed, prepend=-1) > 0) & ~is_text[parsed % width]]
        text_of_values = _fields(characters, ends, parsed).replace('"', "")
        values = as_numbers(text_of_values, decimal) if len(parsed) else np.empty(0)

        if np.isnan(values).any():
            faulty = parsed[np.isnan(values)][:1]
            row, column = divmod(int(faulty[0]), width)
            raise ValueError(
                f"{path}, line {lines[row].number}: {_fields(characters, ends, faulty)[:30]!r} in "
                f"column {head.names[column] or column + 1!r} is no number. Mend it, pass "
                f"{argument('decimal')}, or name the column in {argument('not_dimensions')}."
            )
        rows, places = np.divmod(parsed[values != 0], width)
        is_exact = not (np.abs(values) > EXACT_IN_FLOAT32).any()
        all_sizes.append(np.bincount(rows, minlength=len(lines)))
        all_columns.append(column_of_field[places])
        all_values.append(values[values != 0].astype(np.float32 if is_exact else np.float64))

    indptr = np.append(0, np.cumsum(np.concatenate(all_sizes)))
    buffers = (_joined(all_values), _joined(all_columns), indptr)
    return sp.csr_matrix(buffers, (len(indptr) - 1, np.sum(~is_text))), texts


def _joined(blocks: list[Array]) -> Array:
    """Join blocks, and let them go."""
    joined = np.concatenate(blocks)
    blocks.clear()
    return joined


def _blocks(lines: Iterator[Line]) -> Iterator[list[Line]]:
    for first in lines:
        yield [first, *islice(lines, _BLOCK // len(first.text))]


def _uncommented(lines: Iterator[Line], separator: str) -> Iterator[Line]:
    for line in lines:
        if not line.text.lstrip('"').startswith(("# ", "##")):
            is_padded = separator == " " and ("  " in line.text or line.text != line.text.strip())
            yield line._replace(text=" ".join(line.text.split())) if is_padded else line


def _cut(lines: list[Line], separator: str, width: int, path: Path) -> tuple[Array, Array]:
    """Return the bytes of lines, with a line break after each field, and the places of those."""
    texts = [_without_padding(line.text, separator, width) for line in lines]
    joined = "\n".join([*texts, ""])
    characters = np.frombuffer(bytearray(joined, "utf-8"), np.uint8)
    ends = np.flatnonzero((characters == ord(separator)) | (characters == _LINE_BREAK))
    if '"' in joined:
        quotes = np.flatnonzero(characters == ord('"'))
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]

    ends_of_lines = np.flatnonzero(characters[ends] == _LINE_BREAK)
    if not np.array_equal(ends_of_lines + 1, width * np.arange(1, len(lines) + 1)):
        for line, text in zip(lines, texts, strict=True):
            n_fields = _count_fields(text, separator)
            if n_fields != width or text.count('"') % 2:
                fault = f"{n_fields:,} fields, where other rows have {width:,}"
                fault = "a quote is not closed" if text.count('"') % 2 else fault
                raise ValueError(f"{path}, line {line.number}: {fault}.")
    characters[ends] = _LINE_BREAK
    return characters, ends


def _without_padding(line: str, separator: str, width: int) -> str:
    """Drop the empty fields that a spreadsheet adds past the `width`."""
    if not line.endswith((separator, f"{separator} ", f'{separator}""')):
        return line
    n_extra = _count_fields(line, separator) - width
    kept, *extra = line.rsplit(separator, max(n_extra, 0))
    return line if "".join(extra).strip(' "') else kept


def _count_fields(line: str, separator: str) -> int:
    outside_quotes = line.split('"')[::2]
    return sum(part.count(separator) for part in outside_quotes) + 1


def _fields(characters: Array, ends: Array, fields: Array) -> str:
    """Join some fields by line breaks."""
    starts = np.where(fields > 0, ends[fields - 1] + 1, 0)
    lengths = ends[fields] + 1 - starts
    offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return str(characters[offsets + np.arange(len(offsets))].tobytes().decode()[:-1])
