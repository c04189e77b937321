"""The genes that the page holds: some with a value for each drawn cell, and more by cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._containers.inputs.genes import FoundGenes
from ..._core.genes.markers import top_genes
from ..._core.genes.summing import sum_genes
from ..._core.genes.sums import Sums
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ._packing import pack, pack_numbers

# Genes get a value for each cell, best first, until so many bytes are used.
_CELL_BYTES = 5_000_000
_PACKED_AT_ONCE = 8
# The table of genes by cluster has up to this many genes, beside those, and this many entries.
_TABLE_GENES = 3000
_TABLE_ENTRIES = 450_000

NO_GENES: dict[str, Any] = {"genes": [], "table": None}


def find_asked_genes(found: FoundGenes | None, names: Sequence[str]) -> list[str]:
    """Give each gene that the user asked for the name that is shown, or refuse it."""
    if not names:
        return []
    if found is None:
        raise ValueError("genes names some to show, but the data have no genes.")

    features = found.features
    columns = {name: features.find(str(name), any_case=True) for name in names}
    absent = [name for name, column in columns.items() if column is None]
    if absent:
        raise KeyError(f"genes names {absent}, which are not among the genes in {found.place}.")
    return [str(features.shown_names[column]) for column in columns.values()]


def pack_genes(
    found: FoundGenes,
    asked: list[str],
    markers: list[str],
    *,
    cells: Array,
    sampled: Array,
    clusters: Array,
    work: Work,
) -> dict[str, Any]:
    """Pack the values of the drawn `cells`, and the table that the `sampled` cells give."""
    # Markers that format 3 stored go by their `var_names`.
    column_of = {name: column for column, name in enumerate(found.features.names.var_names)}
    column_of.update({name: column for column, name in enumerate(found.features.shown_names)})
    name_of = {column_of[name]: name for name in [*asked, *markers] if name in column_of}
    names = list(name_of.values())
    columns = np.array(list(name_of), np.intp)

    genes = found.genes
    tallies = sum_genes(genes.take_cells(sampled), clusters[sampled], work, clusters.max() + 1)
    sums = Sums.of(tallies)
    n_more = min(_TABLE_GENES, _TABLE_ENTRIES // len(sums.sizes)) - len(columns)
    variance = sums.means().var(axis=0) * ~genes.ignored
    variance[columns] = 0
    more = top_genes(variance, n_more) if n_more > 0 else columns[:0]
    table = _pack_table(
        sums, np.append(columns, more), [*names, *found.features.shown_names[more]], genes.ignored
    )

    if not (len(cells) and len(columns)):
        return {"genes": [], "table": table}
    values = genes.read(cells, work, "reading the genes", genes=columns).values.tocsc()
    return {"genes": _pack_cells(values, names, n_asked=len(asked), work=work), "table": table}


def _pack_cells(
    values: sp.csc_matrix, names: list[str], *, n_asked: int, work: Work
) -> list[dict[str, Any]]:
    """Pack the genes that were asked for, and then more for as long as there is room."""

    def pack_gene(column: int) -> dict[str, Any]:
        return pack_numbers(names[column], values[:, [column]].toarray().ravel())

    packed: list[dict[str, Any]] = []
    n_bytes = 0
    while len(packed) < len(names) and (n_bytes < _CELL_BYTES or len(packed) < n_asked):
        more = work.map(pack_gene, range(len(names))[len(packed) : len(packed) + _PACKED_AT_ONCE])
        n_bytes += sum(len(gene["values"]) for gene in more)
        packed += more
    return packed


def _pack_table(sums: Sums, columns: Array, names: list[str], ignored: Array) -> dict[str, Any]:
    """Pack clusters x genes at a byte each. A mean and a spread are shares of the gene's range."""
    moments = [sums.moments(cluster).take(columns) for cluster in range(len(sums.sizes))]
    means = np.array([cluster.mean for cluster in moments])
    spreads = np.sqrt([cluster.variance for cluster in moments])
    lows = means.min(axis=0, initial=0)
    ranges = np.maximum(means.max(axis=0) - lows, spreads.max(axis=0)).clip(1e-9)

    def as_bytes(shares: Array) -> str:
        return pack(np.rint(255 * shares).astype(np.uint8))

    return {
        "names": names,
        "ignored": np.flatnonzero(ignored[columns]).tolist(),
        "lows": [float(f"{low:.3g}") for low in lows],
        "ranges": [float(f"{extent:.3g}") for extent in ranges],
        "means": as_bytes((means - lows) / ranges),
        "spreads": as_bytes(spreads / ranges),
        "expressed": as_bytes(np.array([cluster.expressed for cluster in moments])),
    }
