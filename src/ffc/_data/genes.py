"""The one finder of genes: it judges `X`, `raw` and the layers, and takes the best."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._genes.matrix import BadMatrixError, Matrix
from .._genes.scale import Genes, common_scale
from .._genes.values import PANEL, Declared, Values, are_counts, judge_values
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.messages import argument, matrix_arguments
from .._runtime.threads import Work
from .handle import Handle, in_memory
from .keys import RNA_MODALITIES
from .names import Features, GeneSets, Ignore, find_gene_sets, ignored_names
from .upgrade import scanpy_record

# Layers that are looked into unasked.
_COUNT_LAYERS = ("counts", "count", "raw_counts")
_INTRON_LAYERS = ("unspliced", "ambiguous", "nascent")

# A matrix is passed over if this share more of its cells are empty than in another.
_MORE_EMPTY = 0.001
# Removing ambient RNA empties a few cells, but not this share of them.
_MANY_EMPTY = 0.02
# scanpy takes up to this many features as they are, with no PCA.
_NARROW = 50
_DENSE = 0.9

# An antibody is often named as its gene is, so it is shown thus.
ANTIBODY_NAME = "{} (antibody)"
# How a modality or an entry of `obsm` is named, if it holds antibodies.
ANTIBODIES = re.compile(r"(?i)prot(ein)?s?([\W_](counts|expression))?|adt|cite|antibod.*")


class GeneArguments(NamedTuple):
    """The arguments by which a user says where the genes are, and what they are."""

    layer: str | None = None
    use_raw: bool | None = None
    values: Declared | None = None
    gene_symbols: str | Literal[False] | None = None
    ignore: Ignore = None

    def as_params(self) -> dict[str, Any]:
        """Put them in a form that h5ad and zarr can store."""
        params = self._asdict()
        if self.ignore is not None:
            params["ignore"] = np.array(ignored_names(self.ignore), object)
        return params

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> GeneArguments:
        """Read those that an earlier call recorded."""
        return cls(*(params.get(name) for name in cls._fields))

    def check(self) -> None:
        """Refuse those that could fit no object."""
        if self.use_raw not in (None, True, False):
            raise TypeError(f"use_raw must be True, False or None, not {self.use_raw!r}.")
        if self.layer is not None and self.use_raw:
            raise ValueError("layer and use_raw each name a matrix. Pass one of them at most.")
        if self.values is not None and self.values not in get_args(Declared):
            raise ValueError(f"values must be one of {get_args(Declared)}, not {self.values!r}.")
        ignored_names(self.ignore)
        if not (self.gene_symbols in (None, False) or isinstance(self.gene_symbols, str)):
            raise TypeError(f"gene_symbols must name a column of var, not {self.gene_symbols!r}.")


class Source(NamedTuple):
    """One matrix of an object, with all of its features."""

    layer: str | None  # "X" for X, and `None` for raw.
    matrix: Matrix
    features: Features
    recorded_unit: float | None  # The logarithm of the base that sc.pp.log1p recorded, if it did.

    @property
    def place(self) -> str:
        """Say where it is, for messages."""
        return self.matrix.name

    def take_cells(self, cells: Array) -> Source:
        """Keep only some cells."""
        return self._replace(matrix=self.matrix.take_cells(cells))


def list_sources(target: Any, arguments: GeneArguments) -> list[Source]:
    """List the matrix that is named, or else all that may hold the genes, with `X` first."""
    arguments.check()
    layers = layer_names(target)
    if arguments.layer is not None and arguments.layer not in ("X", *layers):
        raise KeyError(f"There is no layer {arguments.layer!r}. The layers are {layers}.")
    if arguments.use_raw and getattr(target, "raw", None) is None:
        raise ValueError("use_raw is True, but the object has no raw.")
    _check_symbols(target, arguments.gene_symbols)

    names: list[str | None]
    if arguments.layer is not None:
        names = [arguments.layer]
    elif arguments.use_raw:
        names = [None]
    else:
        names = ["X", *(name for name in layers if name.lower() in _COUNT_LAYERS)]
        if arguments.use_raw is None:
            names.append(None)
    sources = (source_of(target, name, arguments.gene_symbols) for name in names)
    found = [source for source in sources if source is not None]
    if found or arguments.layer is not None or arguments.use_raw:
        return found

    # With no X, any layer may hold the counts. Those of introns alone are the last resort.
    layers.sort(key=lambda name: name.lower() in _INTRON_LAYERS)
    sources = (source_of(target, name, arguments.gene_symbols) for name in layers)
    return [source for source in sources if source is not None]


def layer_names(target: Any) -> list[str]:
    """List the layers. Recent anndata also keeps `X` among them, under `None`."""
    return [name for name in target.layers if name is not None]


def has_column(target: Any, name: str) -> bool:
    """Test for a column of `var`, or of the `var` of `raw`."""
    raw = getattr(target, "raw", None)
    return name in target.var or (raw is not None and name in raw.var)


def source_of(
    target: Any, layer: str | None = "X", gene_symbols: str | Literal[False] | None = None
) -> Source | None:
    """Open `X`, a layer, or for `None` the `raw`. Return `None` if the object lacks it."""
    holder = target if layer is not None else getattr(target, "raw", None)
    if holder is None or not holder.shape[1] or not target.n_obs:
        return None
    try:
        stored = target.layers[layer] if layer in layer_names(target) else holder.X
    except KeyError:  # A backed file without X
        return None
    if stored is None:
        return None

    var = _read_var(holder)
    if layer is None:
        var = _with_columns_of(var, _read_var(target))
    if gene_symbols and gene_symbols not in var:
        gene_symbols = None

    # The record is of the whole object, but a layer of counts was surely spared.
    is_count_layer = layer is not None and layer.lower() in _COUNT_LAYERS
    recorded_unit = None if is_count_layer else _recorded_unit(target)
    place = {None: "raw", "X": "X"}.get(layer, f"layers[{layer!r}]")
    return Source(layer, Matrix.of(stored, place), Features(var, gene_symbols), recorded_unit)


def _check_symbols(target: Any, gene_symbols: str | Literal[False] | None) -> None:
    if gene_symbols and not has_column(target, gene_symbols):
        raise KeyError(
            f"{argument('gene_symbols', gene_symbols)} is not a column of var, which has "
            f"{list(target.var)}."
        )


def _read_var(holder: Any) -> pd.DataFrame:
    if not len(holder.var.columns):  # From read_lazy, such a table would lose its rows.
        return pd.DataFrame(index=holder.var_names)
    return in_memory(holder.var)


def _with_columns_of(raw_var: pd.DataFrame, var: pd.DataFrame) -> pd.DataFrame:
    """Lend `raw` the columns that were added to `var` since, if both have the same genes."""
    if not raw_var.index.equals(var.index):
        return raw_var
    # The record of a scaling describes X alone.
    added = [name for name in var if name not in raw_var and name not in ("mean", "std")]
    return pd.concat([raw_var, var[added]], axis=1)


def _recorded_unit(target: Any) -> float | None:
    if not isinstance(target.uns.get("log1p"), Mapping):
        return None
    return float(np.log(scanpy_record(target, "log1p").get("base") or np.e))


class FoundGenes:
    """One matrix, judged. Its features that are no genes are left out."""

    def __init__(self, source: Source, arguments: GeneArguments, work: Work) -> None:
        self.source = source
        self.place = source.place
        self.columns = np.flatnonzero(source.features.is_usable)
        self._matrix = source.matrix.take_features(self.columns)
        self._arguments = arguments
        self._work = work

        # NaN is an error only where it is read, and a query may hold it in genes that are not.
        self.whole_sample: sp.csr_matrix = source.matrix.sample(work)
        self.sample = self.whole_sample[:, self.columns]
        self.is_finite = bool(np.isfinite(self.sample.data).all())
        for sample in (self.whole_sample, self.sample):
            np.nan_to_num(sample.data, copy=False, posinf=0, neginf=0)
            sample.eliminate_zeros()

        self.values: Values = judge_values(
            self.sample, declared=arguments.values, recorded_unit=source.recorded_unit
        )
        if arguments.values is None and self._was_scaled():
            self.values = Values("other values", "they match the scaling that var records")

    @property
    def may_be_scaled(self) -> bool:
        """Whether `var` records a scaling, and the values do not rule it out."""
        shows_molecules = self.values.has_molecules or are_counts(self.sample.data)
        return self.source.features.records_scaling and not shows_molecules

    def _was_scaled(self) -> bool:
        """Test for genes that were scaled but not centred, which can pass for logarithms."""
        features = self.source.features
        if not (self.values.is_expression and self.may_be_scaled):
            return False
        return features.recorded_scaling(self.columns, self.sample.toarray()) is not None

    def take_cells(self, cells: Array, work: Work) -> FoundGenes:
        """Judge only some cells, which rise."""
        if len(cells) == self._matrix.n_cells:
            return self
        return FoundGenes(self.source.take_cells(cells), self._arguments, work)

    @cached_property
    def features(self) -> Features:
        """Those that are genes."""
        return self.source.features.take(self.columns)

    @cached_property
    def genes(self) -> Genes:
        """The genes on the common scale."""
        # A matrix with NaN cannot be read whole, so there the sample alone sets the scale.
        readable = self._matrix if self.is_finite else None
        scale = common_scale(self.values, self.sample, readable, self._work)
        return Genes(
            self._matrix,
            scale,
            mitochondrial=self.features.is_mitochondrial,
            ignored=self.gene_sets.ignored,
            sets=self.gene_sets.by_name,
        )

    @cached_property
    def gene_sets(self) -> GeneSets:
        """The sets that the genes fall into, and those genes that are ignored."""
        return find_gene_sets(self.features, self._arguments.ignore)

    def log(self) -> None:
        """Say what was taken and why, and what was ignored."""
        logg.info(f"    took {self.explanation}")
        n_ignored = int(self.gene_sets.ignored.sum())
        absent = self.gene_sets.absent
        if n_ignored:
            logg.info(f"    ignored {n_ignored:,} genes")
        if not absent or not self.is_rna:
            return

        # A male has no XIST, and that is no news. Finding no set at all is.
        finding = f"found no {', '.join(absent)} genes to ignore"
        if n_ignored:
            logg.info(f"    {finding}")
        else:
            logg.warning(
                f"ffc {finding}. Its sets hold the symbols of human and mouse. "
                f"Name others with {argument('ignore')}, as genes or as columns of flags in var."
            )

    @property
    def empty_share(self) -> float:
        """The share of cells that have no values, as in a layer that some samples lack."""
        in_sample = float(np.mean(self.sample.getnnz(axis=1) == 0))
        n_empty = self._matrix.storage.count_empty_rows()
        if n_empty is None or self._matrix.rows is not None:
            return in_sample
        # A row may also store nothing but zeros, which only the sample shows.
        is_seen = n_empty > 0 or in_sample == 0
        return n_empty / self._matrix.n_cells if is_seen else in_sample

    @property
    def are_peaks(self) -> bool:
        """Whether the features look like regions of chromatin: by name, or by being flags."""
        if self.features.are_peaks:
            return True
        # An empty droplet has one molecule of each of its few genes too.
        filled = self.sample[self.sample.getnnz(axis=1) > _NARROW]
        if not self.values.is_expression or not filled.shape[0]:
            return False
        starts = filled.indptr[:-1]
        is_flat = np.minimum.reduceat(filled.data, starts) == np.maximum.reduceat(
            filled.data, starts
        )
        return bool(is_flat.mean() > 0.5)

    @property
    def is_rna(self) -> bool:
        """Whether these are counts or logarithms of many genes."""
        return self.values.is_expression and len(self.columns) >= PANEL and not self.are_peaks

    @property
    def shows_many_genes(self) -> bool:
        """Whether this is RNA, and no panel that was padded with genes that no cell has.

        A sample of raw droplets shows few genes too, so ask this only of cells.
        """
        n_seen = int(np.count_nonzero(self.sample.getnnz(axis=0)))
        return self.is_rna and n_seen >= PANEL

    @property
    def needs_pca(self) -> bool:
        """Whether distances between cells need a PCA: of many features, or of counts."""
        if self.are_peaks:
            return False
        # Whole numbers with hardly a zero among them are a cytometer's channels.
        has_zeros = self.sample.nnz < _DENSE * self.sample.shape[0] * self.sample.shape[1]
        return len(self.columns) > _NARROW or (self.values.kind == "counts" and has_zeros)

    @property
    def description(self) -> str:
        """Say what was taken."""
        return f"the {self.values.name} of {len(self.columns):,} features in {self.place}"

    @property
    def explanation(self) -> str:
        """Say what was taken and why, for the log."""
        text = f"{self.description}: {self.values.reason}"
        n_others = len(self.source.features) - len(self.columns)
        if n_others:
            text += f". {n_others:,} that are no genes, or not in every sample, were left out"
        if self.features.symbol_column is not None:
            text += f". The symbols are var[{self.features.symbol_column!r}]"
        return text

    @property
    def cautions(self) -> list[str]:
        """Say what is unclear or faulty about the values."""
        cautions = [f"In {self.place}, {fault}." for fault in self.values.faults]
        if self.values.is_guess:
            cautions.append(
                f"It is unclear whether {self.place} holds counts or logarithms. They were taken "
                f"for {self.values.kind}, because {self.values.reason}. "
                f"To settle it, pass {argument('values', 'counts')}, 'log', 'log2' or 'log10'."
            )
        return cautions

    def empty_cautions(self, n_empty: int) -> list[str]:
        """Warn if a pass over all cells found many of them without counts."""
        if n_empty <= _MANY_EMPTY * self._matrix.n_cells:
            return []
        return [
            f"{n_empty:,} of {self._matrix.n_cells:,} cells have no counts in {self.place}. "
            "They count as zeros. If some samples lack that matrix, name another with "
            f"{matrix_arguments()}."
        ]


def find_genes(handle: Handle, arguments: GeneArguments, work: Work) -> FoundGenes | None:
    """Take the matrix that is named, or else the best: expression, with most genes, as counts."""

    def merit(found: FoundGenes) -> tuple[bool, bool, int, bool]:
        values = found.values
        is_clear = not (values.is_guess or values.faults or found.may_be_scaled)
        return (values.is_expression, is_clear, len(found.columns), values.kind == "counts")

    return max(usable_genes(handle, arguments, work), key=merit, default=None)


def usable_genes(handle: Handle, arguments: GeneArguments, work: Work) -> list[FoundGenes]:
    """Judge each matrix that may hold the genes. A bad one is an error only if all are."""
    modality, rows = _holder_of_genes(handle)
    if modality is None:
        arguments.check()
        return []

    usable = []
    errors = []
    for source in list_sources(modality.target, arguments):
        if rows is not None:
            source = source.take_cells(rows)
        try:
            found = FoundGenes(source, arguments, work)
        except BadMatrixError as error:
            errors.append(error)
            continue
        if modality is not handle:
            found.place += f" of {modality.mod!r}"
        usable.append(found)
        if arguments.values is not None:  # That word is on one matrix, which is X unless named.
            break
    if errors and not usable:
        raise errors[0]

    usable = [found for found in usable if found.is_finite] or usable
    least_empty = min((found.empty_share for found in usable), default=0)
    return [found for found in usable if found.empty_share <= least_empty + _MORE_EMPTY]


def no_genes(handle: Handle) -> str:
    """Say that there are no genes, and where some may be."""
    if handle.modalities:
        return (
            "No modality was found to hold the genes. "
            f"Name one with {argument('mod')}: {list(handle.modalities)}."
        )
    return f"{handle.spelling} has no genes in X, raw or layers['counts']."


def _holder_of_genes(handle: Handle) -> tuple[Handle | None, Array | None]:
    """Find the RNA of a MuData, for its own labels, and each cell's row in it, or -1."""
    if not handle.modalities:
        return handle, None

    names = list(handle.modalities)
    if len(names) > 1:
        names = [name for name in names if name.lower() in RNA_MODALITIES]
    if not names:
        return None, None
    modality = Handle(handle.data, names[0])
    return modality, modality.positions()


class Antibodies(NamedTuple):
    """Cells x antibodies. A cell that was not measured has zeros."""

    matrix: Matrix
    names: Array

    def read(self, cells: Array, work: Work) -> Array:
        """Load some cells. Counts are logged, and other values stay as they are."""
        values = np.nan_to_num(self.matrix.load(cells, work))
        return np.log1p(values) if values.min() >= 0 and are_counts(values.ravel()) else values


def find_antibodies(handle: Handle, found: FoundGenes) -> Antibodies | None:
    """Look among the features beside the genes, in the other modalities, and in `obsm`."""
    features = found.source.features
    columns = np.flatnonzero(features.is_antibody & ~features.is_gene)
    if len(columns):
        return Antibodies(found.source.matrix.take_features(columns), features.shown_names[columns])

    for name in filter(ANTIBODIES.fullmatch, Handle(handle.data).modalities):
        modality = Handle(handle.data, name)
        source = source_of(modality.target)
        if source is None or name == handle.mod:
            continue
        rows = modality.positions()
        if handle.mod is not None:
            own = handle.positions()
            rows_of_all, rows = rows, np.full(handle.target.n_obs, -1)
            rows[own[own >= 0]] = rows_of_all[own >= 0]
        return Antibodies(source.matrix.take_cells(rows), source.features.shown_names)

    for name in filter(ANTIBODIES.fullmatch, handle.target.obsm):
        table = handle.target.obsm[name]
        if isinstance(table, pd.DataFrame) and (table := table.select_dtypes("number")).size:
            values = np.nan_to_num(table.to_numpy(np.float32, na_value=0))
            return Antibodies(Matrix.of(values, name), table.columns.astype(str).to_numpy(object))
    return None
