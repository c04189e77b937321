"""Columns of `obs`: samples, what clusters follow, values to draw, and ends of a trajectory."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._genes.follows import Column
from .._graph.labels import NO_LABEL, expand
from .._runtime.kernel import Array
from .._runtime.messages import first_few
from .embedding import as_points
from .genes import has_column, source_of
from .handle import Handle
from .keys import as_names
from .names import make_unique

BatchKey: TypeAlias = str | Sequence[str] | None

_SAMPLE_NAMES = re.compile(
    r"batch|sample|donor|patient|subject|individual|orig.?ident|library|lane|plate(?!let)"
    r"|replicate|condition|treatment|dataset|study|protocol|technology|chemistry",
    re.IGNORECASE,
)
_ANNOTATION_NAMES = re.compile(
    r"leiden|louvain|cluster|snn_res|cell.?type|subtype|(?<![a-z])(class|idents?)\b|subclass|label"
    r"|annot|ontology|lineage|majority_voting|candidates",
    re.IGNORECASE,
)
# These calls of doublets and of quality are often named "class" or "label" too.
_QUALITY_NAMES = re.compile(
    r"doublet|dbl|singlet|multiplet|scrublet|^DF[._]|hto|hash|demux|droplet|(?<![a-z])qc|quality",
    re.IGNORECASE,
)
# Whole numbers with up to this many values name groups.
_FEW_CODES = 30
# A column identifies cells if it has fewer cells for each value, or more values, than these.
_CELLS_PER_VALUE = 5
_MOST_VALUES = 2000
# Numbers are a measurement if over this share of their values have fewer cells than that.
_RARE_VALUES = 0.1


def read_columns(
    handle: Handle,
    *,
    obs: str | Sequence[str] | None,
    batch_key: BatchKey,
    skipped: Container[str],
) -> list[Column]:
    """Read the columns that are named, or else all but clusterings, identifiers and `skipped`."""
    columns = {}
    if obs is None:
        for name in handle.target.obs:
            if name not in skipped and not _is_clustering(handle, name):
                columns[name] = _read_column(handle, name, is_named=False)

    for name in as_names(obs):
        columns[name] = _read_column(handle, name, is_named=True)
    for name in batch_names(batch_key):
        columns[name] = _read_column(handle, name, is_named=True, is_batch=True)
    return [column for column in columns.values() if column is not None]


def batch_names(batch_key: BatchKey) -> list[str]:
    """Check the argument `batch_key`, and list its columns."""
    if not (batch_key is None or isinstance(batch_key, str | list | tuple | np.ndarray | pd.Index)):
        raise TypeError(f"batch_key must name a column of obs, or list some, not {batch_key!r}.")
    return list(dict.fromkeys(as_names(batch_key)))


def storable_batch_key(batch_key: BatchKey) -> str | Array | None:
    """Put the argument in a form that h5ad and zarr can store."""
    if batch_key is None or isinstance(batch_key, str):
        return batch_key
    return np.array(batch_names(batch_key), object)


def combined_batches(handle: Handle, batch_key: BatchKey) -> pd.Categorical:
    """Make each combination of the columns a batch. A cell that lacks one value has none."""
    first, *others = (handle.groups(name) for name in batch_names(batch_key))
    if not others:
        return first

    codes = np.column_stack([column.codes for column in (first, *others)])
    is_complete = (codes >= 0).all(axis=1)
    combinations, batch_codes = np.unique(codes[is_complete], axis=0, return_inverse=True)
    names = [
        ", ".join(
            column.categories[code] for column, code in zip((first, *others), row, strict=True)
        )
        for row in combinations
    ]
    batch_codes = expand(batch_codes.ravel(), np.flatnonzero(is_complete), len(codes), NO_LABEL)
    return pd.Categorical.from_codes(batch_codes, make_unique(np.array(names, object)))


def read_batches(handle: Handle, batch_key: BatchKey) -> pd.Categorical | None:
    """Give every cell a batch, if any column is named."""
    names = batch_names(batch_key)
    for name in names:
        n_missing = int(handle.column(name).isna().sum())
        if n_missing:
            raise ValueError(
                f"{n_missing:,} cells have no value in obs[{name!r}]. Give each cell a batch."
            )
    return combined_batches(handle, names) if names else None


def read_samples(handle: Handle, batch_key: BatchKey) -> pd.Categorical:
    """Give every cell a sample, and refuse a column of measurements or of identifiers."""
    for name in batch_names(batch_key):
        values = handle.column(name)
        sizes = values.value_counts().loc[lambda sizes: sizes > 0]
        if len(sizes) <= _FEW_CODES:
            continue
        # Samples may be numbered. But a measurement has tails, in which each value is rare.
        has_tails = np.mean(sizes < _CELLS_PER_VALUE) > _RARE_VALUES
        if values.dtype.kind in "iuf" and (has_tails or not is_sample(name)):
            raise ValueError(
                f"obs[{name!r}] holds {len(sizes):,} different numbers, and looks like a "
                "measurement. If they do name samples, make the column categorical."
            )
        if sizes.median() == 1:
            raise ValueError(
                f"Most of the {len(sizes):,} values of obs[{name!r}] have one cell, so they name "
                "no samples."
            )

    samples = read_batches(handle, batch_key)
    if samples is None:
        raise ValueError("batch_key must name a column of obs that holds the samples.")
    return samples


def has_few_values(n_values: int, n_cells: int) -> bool:
    """Test for a column that names groups of cells, and is no identifier or measurement."""
    return _CELLS_PER_VALUE * n_values <= n_cells


def is_sample(name: str) -> bool:
    """Test for a name that people give to samples and their kind."""
    return bool(_SAMPLE_NAMES.search(str(name)))


def is_quality_call(name: str) -> bool:
    """Test for a name that tools give to their calls of doublets and of poor cells."""
    return bool(_QUALITY_NAMES.search(str(name)))


def _is_clustering(handle: Handle, name: str) -> bool:
    """Test for clusters or types: by a record such as scanpy's tools leave, or by the name."""
    record = handle.target.uns.get(name)
    if isinstance(record, Mapping) and "params" in record:
        return True
    is_artefact = is_sample(name) or is_quality_call(name)
    return bool(_ANNOTATION_NAMES.search(str(name))) and not is_artefact


def _read_column(
    handle: Handle, name: str, *, is_named: bool, is_batch: bool = False
) -> Column | None:
    """Read a column as a number or as groups. Return `None` if it can explain nothing."""
    values = handle.column(name)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists, or other values that cannot be compared
        if is_named:
            raise TypeError(f"obs[{name!r}] holds neither labels nor numbers.") from None
        return None
    repeats_values = has_few_values(len(distinct), len(values))
    identifies_cells = not repeats_values or len(distinct) > _MOST_VALUES

    if values.dtype.kind in "iuf" and not is_batch:
        numbers = values.to_numpy(np.float64, na_value=np.nan)
        is_whole = not (numbers[np.isfinite(numbers)] % 1).any()
        names_groups = len(distinct) <= _FEW_CODES or (is_sample(name) and not identifies_cells)
        if not (is_whole and names_groups):
            if is_whole and not is_named and _numbers_the_cells(numbers, len(distinct)):
                return None
            return Column.of_numbers(str(name), numbers)

    if len(distinct) < 2 or (identifies_cells and not is_named):
        return None
    return Column(str(name), codes.astype(np.int32), is_sample=is_named or is_sample(name))


def _numbers_the_cells(whole_numbers: Array, n_distinct: int) -> bool:
    """Test for 1, 2, 3 and so on, in any order."""
    return n_distinct == len(whole_numbers) and np.ptp(whole_numbers) + 1 == n_distinct


def read_values(
    handle: Handle, name: str, gene_symbols: str | Literal[False] | None = None
) -> Array | pd.Categorical:
    """Read a column of `obs`, as numbers or as labels, or else a gene as it is stored."""
    if name not in handle.target.obs:
        gene = _read_gene(handle, name, gene_symbols)
        if gene is not None:
            return gene

    try:
        return column_values(handle, name)
    except KeyError:
        raise KeyError(
            f"{name!r} is neither a gene nor a column of {handle.spelling}.obs."
        ) from None


def column_values(handle: Handle, name: str) -> Array | pd.Categorical:
    """Read a column of `obs`, as numbers or as labels."""
    column = handle.column(name)
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    return handle.labels(name)


def _read_gene(
    handle: Handle, name: str, gene_symbols: str | Literal[False] | None
) -> Array | None:
    """Read a gene by its name or its symbol. As in scanpy, it comes from `raw` if that has it."""
    for mod in handle.modalities:
        modality = Handle(handle.data, mod)
        has_symbols = gene_symbols and has_column(modality.target, gene_symbols)
        gene = _read_gene(modality, name, gene_symbols if has_symbols else None)
        if gene is not None:
            return np.append(gene, np.nan)[modality.positions()]
    if handle.modalities:
        return None

    for layer in (None, "X"):
        source = source_of(handle.target, layer, gene_symbols)
        feature = None if source is None else source.features.find(name)
        if source is not None and feature is not None:
            column = source.matrix.storage.stored[:, [feature]]
            return as_points(column, repr(name), finite=False).ravel()
    return None


def read_ends(handle: Handle, ends: Any, key: str) -> pd.Categorical:
    """Give each cell its end, if it is in one."""
    are_groups = isinstance(ends, Mapping)
    groups = ends if are_groups else {name: name for name in _listed(ends)}
    names = [str(name) for name in groups]
    if len(set(names)) < len(names):
        raise ValueError(f"ends has names that read the same as text: {names}.")

    codes = np.full(handle.target.n_obs, NO_LABEL)
    for code, members in enumerate(groups.values()):
        is_member = _members(handle, _listed(members), key, may_be_cells=are_groups)
        if not is_member.any():
            raise ValueError(f"The end {names[code]!r} is empty: no cell has its label in {key!r}.")
        if (codes[is_member] >= 0).any():
            other = names[codes[is_member].max()]
            raise ValueError(f"The ends {other!r} and {names[code]!r} share cells.")
        codes[is_member] = code

    if len(names) < 2:
        raise ValueError(
            f"ends must name two or more labels, not {names}. With one, every cell has that fate."
        )
    return pd.Categorical.from_codes(codes, names)


def _listed(names: Any) -> list[str]:
    if isinstance(names, set | frozenset):
        names = sorted(names, key=str)
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _members(handle: Handle, names: list[str], key: str, *, may_be_cells: bool) -> Array:
    """Mark the cells of some labels, or else the cells of those names."""
    labels = []
    if not may_be_cells or handle.has_column(key) or ":" in key:
        clusters = handle.groups(key)
        labels = pd.Categorical(handle.column(key)).categories.astype(str).to_list()
        if set(names) <= set(labels):
            return np.asarray(clusters.isin(names))

    cells = handle.target.obs_names
    unknown = [name for name in names if name not in labels]
    if not may_be_cells:
        raise KeyError(f"ends names {unknown}, but {key!r} has {labels}.")
    is_member = np.asarray(cells.isin(names))
    if set(names) != set(cells[is_member]):
        unknown = [name for name in unknown if name not in cells] or names
        raise KeyError(
            f"An end must list either labels or cells' names, but lists "
            f"{first_few(map(repr, unknown))}. The labels of {key!r} are {labels}."
        )
    if is_member.sum() > len(set(names)):
        raise ValueError("The names of some end's cells repeat. Call obs_names_make_unique().")
    return is_member
