"""Tell by their names whether the rows of a table are genes or cells."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.names import GENE_ID, Features, find_gene_sets

_BARCODE = re.compile(r"[ACGT]{10,}")
_NUMBERED_CELL = re.compile(r"(?i)cell[\W_]?\d|^(SRR|ERR|GSM)\d|(^|[\W_])[A-P][012]?\d$|^[XV]?\d+$")
_NUMBERED_GENE = re.compile(r"(?i)^(gene|LOC|CD)[\W_]?\d")
_SYMBOL = re.compile(r"[A-Za-z][\w.-]{1,14}(\|.*)?")
GENE_HEADING = re.compile(r"(?i)(gene|feature|protein|symbol)s?([\W_]?(id|name|symbol)s?)?")
CELL_HEADING = re.compile(r"(?i)(cell|barcode|well|spot)s?([\W_]?(id|name|index|barcode)s?)?")
# No cells are named like this many ribosomal, mitochondrial or other well-known genes by chance.
_KNOWN_GENES = 5
# A table with more rows than this has no row for each gene.
_MOST_GENES = 200_000
# Without their digits, this share of symbols still differ. Cells are named after a few samples.
_DISTINCT_STEMS = 0.3
_SAMPLE = 500
# A sign that settles the matter, and one that only hints.
_SURE, _HINT = 3, 1


def rows_are_genes(rows: Sequence[str], heading: str, columns: Sequence[str]) -> tuple[int, str]:
    """Weigh the names. Return a score that is over 0 for genes and under 0 for cells, and why."""
    of_rows, like_rows = _likeness_to_genes(rows)
    of_columns, like_columns = _likeness_to_genes(columns)
    # A corner that says "cell" often stands for the header, and one that says "gene" hardly ever.
    of_heading = 2 * bool(GENE_HEADING.fullmatch(heading)) - bool(CELL_HEADING.fullmatch(heading))
    signs = [
        (of_rows, f"its rows are named like {like_rows}"),
        (-of_columns, f"its columns are named like {like_columns}"),
        (of_heading * _HINT, f"its first column is {heading!r}"),
    ]
    score = sum(weight for weight, _ in signs)
    return score, max(signs, key=lambda sign: sign[0] * score)[1]


def surely_transposed(rows: Sequence[str], heading: str, columns: Sequence[str]) -> bool:
    """Test for a row for each gene, on evidence that no table of dimensions gives."""
    is_headed = bool(GENE_HEADING.fullmatch(heading))
    return is_headed or _likeness_to_genes(rows)[0] == _SURE or _mostly(_BARCODE, columns)


def _likeness_to_genes(names: Sequence[str]) -> tuple[int, str]:
    sample = names[:: len(names) // _SAMPLE + 1]
    if _mostly(_BARCODE, sample):
        return -_SURE, "the barcodes of cells"
    if _mostly(GENE_ID, sample) or _has_known_genes(names):
        return _SURE, "genes"
    if _mostly(_NUMBERED_CELL, sample):
        return -_HINT, "cells"

    stems = {re.sub(r"[\d\W_]", "", name) for name in sample}
    are_symbols = 2 * sum(bool(_SYMBOL.fullmatch(name)) for name in sample) > len(sample)
    are_diverse = len(stems) > max(_DISTINCT_STEMS * len(sample), _KNOWN_GENES)
    is_like_genes = _mostly(_NUMBERED_GENE, sample) or (are_symbols and are_diverse)
    return _HINT * is_like_genes, "genes"


def _mostly(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.search(name)) for name in names) > len(names)


def _has_known_genes(names: Sequence[str]) -> bool:
    if not _KNOWN_GENES < len(names) <= _MOST_GENES:
        return False
    features = Features(pd.DataFrame(index=[name.partition("|")[0] for name in names]), False)
    sets = find_gene_sets(features, ignore=[]).by_name
    return bool(np.any(list(sets.values()), axis=0).sum() >= _KNOWN_GENES)
