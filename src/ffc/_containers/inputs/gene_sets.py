"""Sets of genes by name, and the argument `ignore`."""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.runtime.compiling import Array
from .features import Features

Ignore: TypeAlias = str | Sequence[str] | None

# People name cycling cells, so the cell cycle is not among these.
DEFAULT_SETS = ("mitochondrial", "ribosomal", "sex", "stress", "receptor")


class GeneSets(NamedTuple):
    """Masks of the genes."""

    ignored: Array
    by_name: dict[str, Array]  # Each set that has a gene here, whether it is ignored or not.
    absent: list[str]  # The sets that were to be ignored, but have none.


def ignored_names(ignore: Any) -> list[str]:
    """Check the argument, and list its names."""
    if ignore is None:
        return ["default"]
    if isinstance(ignore, str):
        return [ignore]
    if isinstance(ignore, Iterable) and not isinstance(ignore, Mapping):
        names = list(ignore)
        if all(isinstance(name, str) for name in names):
            return [str(name) for name in names]
    raise TypeError(f"ignore must list sets of genes, genes, or columns of var, not {ignore!r}.")


def find_gene_sets(features: Features, ignore: Ignore) -> GeneSets:
    """Mark the known sets, the user's own, and all that is to be ignored."""
    sets = {name: _members(features, name) for name in _known_sets()}
    ignored = np.zeros(len(features), bool)
    wanted_sets: list[str] = []

    for name in ignored_names(ignore):
        if name == "default":
            wanted_sets += DEFAULT_SETS
        elif name in features.var and features.var[name].dtype.kind == "b":
            sets[name] = sets.get(name, False) | features.flags(name)
            wanted_sets.append(name)
        elif name in sets:
            wanted_sets.append(name)
        else:
            ignored |= _one_gene(features, name)

    for name in wanted_sets:
        ignored |= sets[name]
    if ignored.all():
        raise ValueError("ignore leaves no gene. Pass ignore=[] to keep them all.")
    return GeneSets(
        ignored,
        by_name={name: mask for name, mask in sets.items() if mask.any()},
        absent=[name for name in dict.fromkeys(wanted_sets) if not sets[name].any()],
    )


@cache
def _known_sets() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("gene_sets.toml").read_text("utf-8"))


def _members(features: Features, name: str) -> Array:
    known = _known_sets()[name]
    symbols = features.plain_symbols
    mask = np.array(symbols.isin(known.get("genes", "").upper().split()), bool)
    if "patterns" in known:
        pattern = re.compile("|".join(known["patterns"]))
        mask |= np.array([bool(pattern.fullmatch(symbol)) for symbol in symbols.to_list()], bool)
    if name == "mitochondrial":
        mask |= features.is_mitochondrial
    return mask


def _one_gene(features: Features, name: str) -> Array:
    mask = np.any([names == name for names in (features.shown_names, *features.names)], axis=0)
    if not mask.any():
        mask = np.array(features.plain_symbols == name.upper(), bool)
    if not mask.any():
        raise KeyError(
            f"ignore names {name!r}, which is no gene, no column of flags in var, and none of the "
            f"sets {['default', *_known_sets()]}."
        )
    return mask
