"""Notice a table that has a row for each gene, as R writes expression."""

import re

import numpy as np
import pandas as pd

from ..._containers.inputs.features import Features
from ..._containers.inputs.gene_sets import find_gene_sets

TRANSPOSE = "A table needs a row for each cell, which t() gives it in R."
_BARCODE = re.compile(r"[ACGT]{10,}")
_GENE_ID = re.compile(r"ENS[A-Z]*G\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}")
_GENE_COLUMN = re.compile(
    r"(gene|feature|protein|symbol)s?([\W_]?(id|name|symbol)s?)?", re.IGNORECASE
)
# No cells are named like this many ribosomal, mitochondrial or other well-known genes by chance.
_KNOWN_GENES = 5
# A table with more rows than this has no row for each gene.
_MOST_GENES = 100_000


def sign_of_transposition(rows: list[str], named_by: str | None, columns: list[str]) -> str | None:
    """Say what suggests that the rows are genes and the columns cells, if anything does."""
    if _mostly(_BARCODE, columns):
        return "its columns are named like the barcodes of cells"
    if named_by is not None and _are_genes(rows, named_by):
        return "its rows are named like genes"
    if len(columns) > len(rows):
        return f"it has {len(rows):,} rows and {len(columns):,} columns"
    return None


def _mostly(pattern: re.Pattern[str], names: list[str]) -> bool:
    return 2 * sum(bool(pattern.search(name)) for name in names) > len(names)


def _are_genes(names: list[str], heading: str) -> bool:
    if len(names) > _MOST_GENES:
        return False
    if _GENE_COLUMN.fullmatch(heading) or _mostly(_GENE_ID, names):
        return True
    features = Features(pd.DataFrame(index=names), False)
    sets = find_gene_sets(features, ignore=[]).by_name
    return bool(np.any(list(sets.values()), axis=0).sum() >= _KNOWN_GENES)
