"""The cells that the page draws: a sample, with its places and values."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._containers.handle import Handle
from ..._containers.inputs.arrays import read_embedding
from ..._containers.inputs.embedding import Choice, read_points
from ..._containers.inputs.genes import find_genes
from ..._containers.inputs.sources import GeneArguments
from ..._containers.keys import entry
from ..._containers.results.provenance import used_embedding
from ..._containers.results.reading import has_posterior, read_statistic
from ..._containers.results.records import read_record
from ..._core.graph.labels import sample_cells
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ._packing import pack, pack_labels, pack_numbers, pack_places

# So many cells are drawn, beside those that small clusters add.
_DRAWN = 30_000
# Markers get their values, best first, until so many bytes are used.
_GENE_BYTES = 8_000_000


class _Layout(NamedTuple):
    name: str  # Empty if there is none.
    points: Array
    notes: list[str]


def drawn_cells(
    handle: Handle,
    key: str,
    *,
    basis: str | None,
    columns: Mapping[str, Any],
    genes: list[str],
    work: Work,
) -> tuple[dict[str, Any], list[str]]:
    """Pack a sample of the cells. Also return what the reader should know of it."""
    layout = _default_layout(handle, key) if basis is None else _named_layout(handle, basis)
    notes = layout.notes
    clusters = handle.labels(key).codes
    placed = np.flatnonzero(np.isfinite(layout.points).all(axis=1))
    sample = placed[sample_cells(len(placed), [clusters[placed].astype(np.int64)], _DRAWN)]
    if layout.name and len(sample) < len(clusters):
        notes.append(
            f"The plot shows {len(sample):,} of {len(clusters):,} cells: a sample that keeps every "
            "small cluster. All counts are of all cells."
        )

    # In random order, no sample is drawn over another, and the page does not give away the file's.
    cells = sample[np.random.default_rng(0).permutation(len(sample))]
    pep = None
    if has_posterior(handle, key):
        pep = pack_numbers("PEP", read_statistic(handle, key, "pep")[cells], bounds=(0, 0.5))

    packed = {
        "axes": layout.name,
        "places": pack_places(layout.points[cells]),
        "clusters": pack(clusters[cells].astype("<i4")),
        "pep": pep,
        "columns": [_pack_column(name, values[cells]) for name, values in columns.items()],
        "genes": _pack_genes(handle, key, genes, cells, work),
    }
    return packed, notes


def _named_layout(handle: Handle, basis: str) -> _Layout:
    points = read_embedding(handle, basis)
    if points.shape[1] < 2:
        raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
    return _Layout(basis.rpartition(":")[2].removeprefix("X_").upper(), points[:, :2], [])


def _default_layout(handle: Handle, key: str) -> _Layout:
    """Take the best layout that there is, down to two axes of the clusters' own embedding."""
    names = ["umap", "tsne", "pca"]
    used = used_embedding(handle, key)
    if isinstance(used, Choice):
        names.append(used.name)

    for name in names:
        with suppress(KeyError, ValueError):
            points = read_points(handle, name) if name == "X" else read_embedding(handle, name)
            if points.shape[1] >= 2:
                return _Layout(name.removeprefix("X_").upper(), points[:, :2], _layout_notes(name))

    nowhere = np.full((handle.target.n_obs, 2), np.nan)
    return _Layout("", nowhere, ["The data have no embedding, so no cells are drawn."])


def _layout_notes(name: str) -> list[str]:
    if name in ("umap", "tsne"):
        return []
    shown = "PCs" if name == "pca" else f"dimensions of {name}"
    return [
        f"The data have no UMAP, so the plot shows the first two {shown}, "
        "in which clusters overlap."
    ]


def _pack_column(name: str, values: Any) -> dict[str, Any]:
    if isinstance(values, pd.Categorical):
        return pack_labels(name, values)
    return pack_numbers(name, values)


def _pack_genes(
    handle: Handle, key: str, names: list[str], cells: Array, work: Work
) -> list[dict[str, Any]]:
    """Read the genes from the matrix that the markers came from."""
    if not names or not len(cells):
        return []
    params = read_record(handle, entry(key, "markers"))["params"]
    try:
        found = find_genes(handle, GeneArguments.from_params(params), work)
    except (KeyError, ValueError):  # The matrix has been removed since.
        return []
    if found is None:
        return []

    # Markers that format 3 stored go by their `var_names`.
    column_of = {name: column for column, name in enumerate(found.features.names.var_names)}
    column_of.update({name: column for column, name in enumerate(found.features.shown_names)})
    names = [name for name in names if name in column_of]
    columns = np.array([column_of[name] for name in names], np.intp)
    values = found.genes.read(cells, work, "reading the genes", genes=columns).values.tocsc()

    packed = []
    n_bytes = 0
    for column, name in enumerate(names):
        if n_bytes >= _GENE_BYTES:
            break
        gene = pack_numbers(name, values[:, [column]].toarray().ravel())
        packed.append(gene)
        n_bytes += len(gene["values"])
    return packed
