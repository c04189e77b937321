"""Find the genes of one object among those of another, whatever each calls them."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from .features import ENSEMBL, GeneNames, with_hyphens, without_prefixes

_MOST_ROWS = 100_000


class Match(NamedTuple):
    """Where each wanted gene is."""

    columns: Array  # Or -1.
    how: str  # Empty if the `var_names` simply agree.

    @property
    def present(self) -> Array:
        """A mask of the wanted genes that were found."""
        return self.columns >= 0


def match_genes(wanted: GeneNames, offered: GeneNames, *, same_object: bool = False) -> Match:
    """Match by whichever pair of names finds most, with `var_names` as they are for a tie.

    Between two objects, `var_names` that only number the rows are no names.
    """
    if not same_object:
        wanted, offered = _without_row_numbers(wanted, offered)
    best = Match(_find(pd.Index(wanted.var_names), pd.Index(offered.var_names)), how="")
    if best.present.all():
        return best

    for ours, theirs in product(_distinct_namings(wanted), _distinct_namings(offered)):
        wanted_names = getattr(wanted, ours)
        offered_names = getattr(offered, theirs)
        columns = _find(pd.Index(wanted_names), pd.Index(offered_names))
        how = f"its {theirs} and the reference's {ours}"
        if np.sum(columns >= 0) > best.present.sum():
            best = Match(columns, how)

        columns = _find_rest_loosely(wanted_names, offered_names, columns)
        if np.sum(columns >= 0) > best.present.sum():
            best = Match(columns, f"{how}, apart from letter case, versions and prefixes")
    return best


def _without_row_numbers(wanted: GeneNames, offered: GeneNames) -> tuple[GeneNames, GeneNames]:
    """Put real names in the place of row numbers. Numbers serve only if neither side has more."""
    if not (_are_row_numbers(wanted.var_names) or _are_row_numbers(offered.var_names)):
        return wanted, offered

    def renamed(names: GeneNames) -> GeneNames:
        real = [own for own in names if not _are_row_numbers(own)] or [names.var_names]
        return GeneNames(*(real[-1] if _are_row_numbers(own) else own for own in names))

    return renamed(wanted), renamed(offered)


def are_numbered_apart(first: GeneNames, second: GeneNames) -> bool:
    """Test for two lists that only count their rows, and count to different ends."""
    return len(first.var_names) != len(second.var_names) and all(
        np.array_equal(own, np.arange(len(own)).astype(str)) for own in (*first, *second)
    )


def _are_row_numbers(names: Array) -> bool:
    """Test for small whole numbers. Entrez's identifiers run far higher."""
    return all(name.isdecimal() and int(name) < _MOST_ROWS for name in map(str, names))


def _distinct_namings(names: GeneNames) -> list[str]:
    others = [
        naming
        for naming in ("identifiers", "symbols")
        if not np.array_equal(getattr(names, naming), names.var_names)
    ]
    return ["var_names", *others]


def _find(wanted: pd.Index, offered: pd.Index) -> Array:
    """Find names. One that repeats is found only if it repeats as often, and then in order."""
    if wanted.is_unique and offered.is_unique:
        return offered.get_indexer(wanted)
    return _with_repeats(offered).get_indexer(_with_repeats(wanted))


def _with_repeats(names: pd.Index) -> pd.MultiIndex:
    groups = names.to_series().groupby(names.to_numpy(object), sort=False)
    return pd.MultiIndex.from_arrays([names, groups.cumcount(), groups.transform("size")])


def _find_rest_loosely(wanted: Array, offered: Array, columns: Array) -> Array:
    """Match the genes that are left on both sides by a looser spelling."""
    missing = np.flatnonzero(columns < 0)
    unused = np.setdiff1d(np.arange(len(offered)), columns)
    if not (len(missing) and len(unused)):
        return columns

    found = _find(_loosely(wanted)[missing], _loosely(offered)[unused])
    columns = columns.copy()
    columns[missing[found >= 0]] = unused[found[found >= 0]]
    return columns


def _loosely(names: Array) -> pd.Index:
    """Reduce spellings to one, and an Ensembl identifier to what it is without its version."""
    plain = without_prefixes(names).str.upper()
    bare = plain.str.replace(rf"^.*?({ENSEMBL.pattern}).*$", r"\1", regex=True)
    return with_hyphens(bare)
