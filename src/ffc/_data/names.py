"""What the columns of a matrix are: their names, their sets, and their match in another object."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from importlib.resources import files
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._genes.values import PANEL, Scaling, scaling_behind
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .keys import SHARED_GENES_KEY

# Columns of `var`, in any letter case, the likeliest first.
_SYMBOL_COLUMNS = (
    *("feature_name", "gene_symbols", "gene_symbol", "gene_name", "gene_names"),
    *("gene_short_name", "symbol", "symbols", "hgnc_symbol", "mgi_symbol", "external_gene_name"),
)
# These hold symbols only if `var_names` do not. Converters leave `_index` and `features`.
_VAGUE_SYMBOL_COLUMNS = ("_index", "features", "gene", "genes", "name")
_IDENTIFIER_COLUMNS = (
    *("gene_ids", "gene_id", "feature_id", "ensembl_id", "ensembl_ids", "ensembl_gene_id"),
    *("ensembl", "accession", "id"),
)
_TYPE_COLUMNS = ("feature_types", "feature_type")
_MITOCHONDRIAL_COLUMNS = ("mt", "mito", "mitochondrial", "is_mito", "is_mt")

_GENE_TYPES = ("gene expression", "gex", "rna")
_ANTIBODY_TYPES = ("antibody capture", "adt", "protein")
# Ensembl's identifier of a gene. Its letters name the species.
ENSEMBL = re.compile(r"ENS[A-Z]*G\d{6,}")
# That, or FlyBase's, WormBase's or TAIR's.
GENE_ID = re.compile(rf"{ENSEMBL.pattern}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{{5}}")
# One of those after any prefix, or a plain number.
_IDENTIFIER = rf"(?i)(?:.*[_:|-])?(?:{GENE_ID.pattern}).*|\d+"
# The probes and codes by which MERSCOPE, CosMx and Xenium measure their noise.
_CONTROL = re.compile(
    r"(?i)(blank|neg(ative|prb|probe)|systemcontrol|falsecode)[\W_]?\d"
    r"|negcontrol|(unassigned|deprecated)codeword|intergenic_region"
)
_PEAK = r"(?i)(?:chr)?[\w.]+[:_-]\d{3,}[_-]\d{3,}"
# What a word processor, R or Seurat makes of the hyphen in NKX6-1.
_DASHES = "[._\u2010-\u2015\u2212]"
# MT-CO1 in human, mt-Co1 in mouse, mt:CoI in fly, and MT.CO1 after R's make.names.
_MITOCHONDRIAL = r"(?i)mt[-:._]"
# Some annotations give them no prefix. COX1 and COX2 are also old names of nuclear genes, so these
# count only if so many are there together.
_BARE_MITOCHONDRIAL = (
    *("ND1", "ND2", "ND3", "ND4", "ND4L", "ND5", "ND6", "ATP6", "ATP8", "CYTB"),
    *("COX1", "COX2", "COX3", "CO1", "CO2", "CO3"),
)
_LEAST_BARE = 5
# A pipeline's prefix, such as GRCh38_ or mm10___, is on at least this share of the names.
_PREFIXED = 0.2
_PREFIX = r"^([A-Za-z][A-Za-z0-9.]*(?:_+|:|-))(?=.)"

_MOST_ROWS = 100_000

Ignore: TypeAlias = str | Sequence[str] | None

# People name cycling cells, so the cell cycle is not among these.
DEFAULT_SETS = ("mitochondrial", "ribosomal", "sex", "stress", "receptor", "spike-in")


class GeneNames(NamedTuple):
    """Three names for each gene. Where an object lacks the last two, they repeat the first."""

    var_names: Array
    symbols: Array
    identifiers: Array

    def take(self, genes: Array) -> GeneNames:
        """Keep only some genes."""
        return GeneNames(*(names[genes] for names in self))


class Features:
    """The `var` of one matrix. `gene_symbols` names its symbols, or is `False` for none."""

    def __init__(self, var: pd.DataFrame, gene_symbols: str | Literal[False] | None = None) -> None:
        self.var = var
        self._gene_symbols = gene_symbols
        self._var_names = _as_text(var.index)

    def __len__(self) -> int:
        return len(self.var)

    def take(self, features: Array) -> Features:
        """Keep only some features."""
        if np.array_equal(features, np.arange(len(self))):
            return self
        return Features(self.var.iloc[features], self.symbol_column or False)

    @cached_property
    def symbol_column(self) -> str | None:
        """The column of `var` that holds the symbols, unless `var_names` are taken for them."""
        if self._gene_symbols is not None:
            return self._gene_symbols or None

        names: tuple[str, ...] = _SYMBOL_COLUMNS
        if _are_identifiers(self._var_names):
            names += _VAGUE_SYMBOL_COLUMNS
        for column in self._columns(names):
            symbols = self._filled(column)
            # Then `var_names` are these very symbols, and made unique already.
            if np.mean(symbols == self._var_names) > 0.9:
                return None
            if not _are_identifiers(symbols):
                return column
        return None

    @cached_property
    def names(self) -> GeneNames:
        """The names by which the features can meet those of another object."""
        symbols = identifiers = self._var_names
        if self.symbol_column is not None:
            symbols = self._filled(self.symbol_column)
        for column in self._columns(_IDENTIFIER_COLUMNS)[:1]:
            identifiers = self._filled(column)
        # For want of identifiers, CellBender numbers the genes. Those would meet by their places.
        if len(identifiers) and re.fullmatch(r"NA_\d+", identifiers[0]):
            identifiers = self._var_names
        return GeneNames(self._var_names, symbols, identifiers)

    @cached_property
    def shown_names(self) -> Array:
        """The symbols. A repeat gets a suffix, as `var_names_make_unique` would give it."""
        return make_unique(self.names.symbols)

    @cached_property
    def plain_symbols(self) -> pd.Index:
        """The symbols in capitals, and without a pipeline's prefix."""
        return without_prefixes(self.names.symbols).str.upper()

    @cached_property
    def is_usable(self) -> Array:
        """A mask of the genes, less any that some of the joined samples did not measure."""
        if SHARED_GENES_KEY in self.var:
            return self.is_gene & self.flags(SHARED_GENES_KEY)
        return self.is_gene

    @cached_property
    def is_gene(self) -> Array:
        """A mask that leaves out antibodies, hashtags, peaks and controls, if there are genes."""
        for column in self._columns(_TYPE_COLUMNS):
            # Portals keep biotypes under the same name, and those are all genes.
            is_gene = pd.Index(_as_text(self.var[column])).str.lower().isin(_GENE_TYPES)
            if is_gene.any():
                return is_gene

        if self._sampled_peaks.any():
            is_peak = np.asarray(pd.Index(self._var_names).str.fullmatch(_PEAK), bool)
            if np.count_nonzero(~is_peak) >= PANEL:
                return ~is_peak
        is_control = np.array([bool(_CONTROL.match(name)) for name in self._var_names], bool)
        return ~is_control | is_control.all()

    @cached_property
    def is_antibody(self) -> Array:
        """A mask of the features whose type says so."""
        for column in self._columns(_TYPE_COLUMNS):
            return pd.Index(_as_text(self.var[column])).str.lower().isin(_ANTIBODY_TYPES)
        return np.zeros(len(self), bool)

    @cached_property
    def are_peaks(self) -> bool:
        """Whether most features are named as regions of chromatin."""
        return bool(self._sampled_peaks.mean() > 0.5)

    @cached_property
    def is_mitochondrial(self) -> Array:
        """A mask of the genes that have such a symbol, or such a flag in `var`."""
        mask = np.array(self.plain_symbols.str.match(_MITOCHONDRIAL), bool)
        is_bare = self.plain_symbols.isin(_BARE_MITOCHONDRIAL)
        if is_bare.sum() >= _LEAST_BARE:
            mask |= is_bare
        for column in self._columns(_MITOCHONDRIAL_COLUMNS):
            if self.var[column].dtype.kind == "b":
                mask |= self.flags(column)
        return mask

    def flags(self, column: str) -> Array:
        """Read a column of flags. A missing one is not set."""
        return self.var[column].to_numpy(bool, na_value=False)

    def recorded_scaling(self, columns: Array, sample: Array) -> Scaling | None:
        """Return the scaling that `var` records for some columns, if their sample bears it out."""
        if not self.records_scaling:
            return None
        mean, std = (self.var[name].to_numpy(np.float64)[columns] for name in ("mean", "std"))
        return scaling_behind(sample, mean, std)

    @property
    def records_scaling(self) -> bool:
        """Whether `var` has the columns that `sc.pp.scale` leaves."""
        return all(
            name in self.var and self.var[name].dtype.kind == "f" for name in ("mean", "std")
        )

    def find(self, name: str, *, any_case: bool = False) -> int | None:
        """Find a feature by the name that is shown for it, or by any other that it has."""
        for names in (self.shown_names, *self.names):
            found = np.flatnonzero(names == name)
            if len(found):
                return int(found[0])
        wanted = re.sub(_DASHES, "-", name.upper())
        for symbols in (self.names.symbols, self.plain_symbols) if any_case else ():
            loose = with_hyphens(pd.Index(symbols, dtype=object).str.upper())
            if (loose == wanted).any():
                return int(np.argmax(loose == wanted))
        return None

    @cached_property
    def _sampled_peaks(self) -> Array:
        return np.array([bool(re.fullmatch(_PEAK, name)) for name in _thinned(self._var_names)])

    def _columns(self, names: tuple[str, ...]) -> list[str]:
        by_lower_case = {str(column).lower(): column for column in reversed(list(self.var))}
        return [by_lower_case[name] for name in names if name in by_lower_case]

    def _filled(self, column: str) -> Array:
        """Read a column of names. A feature that has none there keeps its own."""
        names = _as_text(self.var[column])
        is_missing = self.var[column].isna().to_numpy() | np.isin(names, ["", "nan", "NA", "None"])
        return np.where(is_missing, self._var_names, names)


def without_prefixes(names: Array) -> pd.Index:
    """Take off what a pipeline put before many names, such as the genome."""
    index = pd.Index(names, dtype=object)
    sampled = pd.Series(_thinned(names), dtype=object)
    shares = sampled.str.extract(_PREFIX, expand=False).value_counts() / len(sampled)
    for prefix in shares.index[shares >= _PREFIXED]:
        if not re.match(_MITOCHONDRIAL, prefix):
            index = index.str.removeprefix(prefix)
    return index


def with_hyphens(names: pd.Index) -> pd.Index:
    """Spell NKX6.1 and NKX6_1 as NKX6-1."""
    return names.str.replace(_DASHES, "-", regex=True)


def make_unique(names: Array) -> Array:
    """Give the second "A" the name "A-1", and so on, unless that is taken."""
    unique = np.array(names, object)
    taken = set(unique)
    last_number: dict[str, int] = {}
    for position in np.flatnonzero(pd.Index(names).duplicated()):
        name = names[position]
        number = last_number.get(name, 0) + 1
        while f"{name}-{number}" in taken:
            number += 1
        last_number[name] = number
        unique[position] = f"{name}-{number}"
        taken.add(unique[position])
    return unique


def _as_text(values: pd.Index | pd.Series) -> Array:
    return np.array([str(value) for value in values.to_numpy(object)], object)


def _thinned(names: Array) -> Array:
    return names[:: len(names) // 500 + 1]


def _are_identifiers(names: Array) -> bool:
    sampled = _thinned(names)
    return 2 * sum(bool(re.fullmatch(_IDENTIFIER, name)) for name in sampled) > len(sampled)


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
        raise ValueError(
            f"{argument('ignore')} leaves no gene. Give it an empty list to keep them all."
        )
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
