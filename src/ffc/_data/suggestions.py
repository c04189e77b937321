"""Names for clusters, from a user's lists of genes and antibodies."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._genes.suggest import LEAST_RISE, fit_lists
from .._graph.labels import group_means, sample_cells
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .embedding import dimension_names, read_embedding
from .genes import ANTIBODY_NAME, FoundGenes, find_antibodies, no_genes
from .handle import Handle
from .names import GeneNames, match_genes
from .results import read_clusters

# The clusters' means come from this many cells, beside those that small clusters add.
_AVERAGED = 30_000
# An antibody counts in full if it rises by so many of its standard deviations within clusters.
_CLEAR_RISE = 4
# What vendors and Seurat add to an antibody's name.
_TAG = r"(?i)^(adt|prot|anti)[_.-]|[_.-](totalseq.?|adt|prot)$"


class Suggestions(NamedTuple):
    """The table, and the lists in the names that the data show."""

    table: pd.DataFrame
    lists: dict[str, list[str]]
    cautions: list[str]


class _Measured(NamedTuple):
    """Some cells' values of the listed features of one kind."""

    listed: Array  # As the user spelt them,
    shown: list[str]  # and as the data do.
    values: Array
    are_genes: bool


def suggest(
    handle: Handle,
    key: str,
    lists: Mapping[str, list[str]],
    found: FoundGenes | None,
    work: Work,
) -> Suggestions:
    """Name each cluster by the list that fits it best, if any does."""
    labels = read_clusters(handle, key)
    codes = labels.codes.astype(np.int64)
    cells = sample_cells(len(codes), [codes], _AVERAGED)
    cells = cells[codes[cells] >= 0]
    wanted = np.array(list(dict.fromkeys(chain(*lists.values()))), object)
    parts = list(_measure(handle, found, wanted, cells, work))

    listed = np.concatenate([part.listed for part in parts])
    shown = np.array([name for part in parts for name in part.shown], object)
    columns = {name: np.flatnonzero(np.isin(listed, genes)) for name, genes in lists.items()}
    cautions = _absent(wanted[~np.isin(wanted, listed)], columns)
    columns = {name: own for name, own in columns.items() if len(own)}

    means = np.hstack([group_means(part.values, codes[cells]) for part in parts])
    least_rise = np.concatenate([_least_rise(part, codes[cells]) for part in parts])
    fit = fit_lists(means, least_rise, list(columns.values()))

    names = list(columns)
    rows = []
    for scores, fits, has_gene in zip(*fit, strict=True):
        best, *others = np.argsort(-scores, kind="stable")
        own = columns[names[best]]
        # A cluster that gets no name has its best list for the runner-up.
        second = next(iter(others), None) if fits[best] else best
        rows.append(
            {
                "name": names[best] if fits[best] else None,
                "score": scores[best],
                "runner_up": names[second] if second is not None and scores[second] > 0 else None,
                "genes": ", ".join(dict.fromkeys(shown[own[has_gene[own]]])),
            }
        )
    table = pd.DataFrame(rows, pd.Index(labels.categories, name=key))
    return Suggestions(table, {name: list(shown[own]) for name, own in columns.items()}, cautions)


def _measure(
    handle: Handle, found: FoundGenes | None, wanted: Array, cells: Array, work: Work
) -> Iterator[_Measured]:
    """Read the listed genes and antibodies, or else the dimensions of a table."""
    if found is None:
        names = dimension_names(handle, "X_pca")
        if names is None:
            raise ValueError(no_genes(handle))
        yield _among(names, read_embedding(handle, "X_pca")[cells], wanted, "{}")
        return

    match = match_genes(GeneNames(*[wanted] * 3), found.features.names, same_object=True)
    columns = match.columns
    for place in np.flatnonzero(~match.present):  # One list may mix symbols and identifiers.
        column = found.features.find(wanted[place], any_case=True)
        columns[place] = -1 if column is None else column
    if not found.is_rna:
        columns = np.where(columns >= 0, columns, _untagged(found.features.shown_names, wanted))

    distinct, places = np.unique(columns[columns >= 0], return_inverse=True)
    values = found.genes.read(cells, work, "reading the markers", genes=distinct).values
    shown = list(found.features.shown_names[distinct[places]])
    yield _Measured(wanted[columns >= 0], shown, values.toarray()[:, places], found.is_rna)

    antibodies = find_antibodies(handle, found)
    if antibodies is not None:
        yield _among(antibodies.names, antibodies.read(cells, work), wanted, ANTIBODY_NAME)


def _among(names: Array, values: Array, wanted: Array, spelling: str) -> _Measured:
    columns = _untagged(names, wanted)
    present = columns[columns >= 0]
    shown = [spelling.format(name) for name in names[present]]
    return _Measured(wanted[columns >= 0], shown, values[:, present], are_genes=False)


def _untagged(names: Array, wanted: Array) -> Array:
    """Find each wanted antibody, whatever its tag and its punctuation."""

    def plain(name: str) -> str:
        # CD19- marks cells that lack it, and must not pass for CD19.
        is_negative = name.endswith(("-", "\N{MINUS SIGN}", "\N{EN DASH}"))
        return re.sub(r"[\W_]", "", re.sub(_TAG, "", name)).lower() + "-" * is_negative

    column_of = {plain(name): column for column, name in enumerate(names)}
    return np.array([column_of.get(plain(name), -1) for name in wanted])


def _least_rise(part: _Measured, codes: Array) -> Array:
    """Ask an antibody to rise past its spread within clusters, since it sticks to all cells."""
    if part.are_genes:
        return np.full(part.values.shape[1], LEAST_RISE)
    residuals = part.values - group_means(part.values, codes)[codes]
    return np.maximum(_CLEAR_RISE * residuals.std(axis=0), 1e-9)


def _absent(absent: Array, columns: Mapping[str, Array]) -> list[str]:
    unseen = [name for name, own in columns.items() if not len(own)]
    if len(unseen) == len(columns):
        raise ValueError(
            f"The data have none of the markers, such as {absent[:5].tolist()}. Name a column of "
            f"symbols with {argument('gene_symbols')}, or check the table's headings."
        )
    if not len(absent):
        return []
    caution = f"The data lack {len(absent):,} of the markers: {', '.join(absent)}."
    return [caution + (f" So no cluster can be named {unseen}." if unseen else "")]
