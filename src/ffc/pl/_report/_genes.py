"""The genes that the page holds: some with a value for each drawn cell, and more by cluster."""

from __future__ import annotations

import zlib
from base64 import b64encode
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._data.genes import ANTIBODY_NAME, Antibodies, FoundGenes, find_antibodies
from ..._data.handle import Handle
from ..._data.names import Features
from ..._genes.contrast import top_genes
from ..._genes.sums import Sums, sum_genes
from ..._graph.labels import one_hot
from ..._runtime.kernel import Array
from ..._runtime.threads import Work

# Genes get a value for each cell, best first, until so many bytes are used. Antibodies have theirs.
_CELL_BYTES = 5_000_000
_ANTIBODY_BYTES = 1_000_000
_GENES_PER_THREAD = 8
# The table of genes by cluster has up to this many entries.
_TABLE_ENTRIES = 750_000

NO_GENES: dict[str, Any] = {"genes": [], "table": None}

# A number is one byte, and this one stands for no value.
_ABSENT = 255
# A coordinate is two bytes.
_LAST_PIXEL = 65535


def find_asked_genes(handle: Handle, found: FoundGenes | None, names: Sequence[str]) -> list[str]:
    """Give each gene or antibody that the user asked for the name that is shown, or refuse it."""
    if not names:
        return []
    if found is None:
        raise ValueError("genes names some to show, but the data have no genes.")

    antibodies = find_antibodies(handle, found)
    beside = Features(pd.DataFrame(index=[] if antibodies is None else antibodies.names), False)
    shown = []
    absent = []
    for name in map(str, names):
        gene = found.features.find(name, any_case=True)
        antibody = beside.find(name.removesuffix(ANTIBODY_NAME.format("")), any_case=True)
        if gene is not None:
            shown.append(str(found.features.shown_names[gene]))
        if antibody is not None:
            shown.append(ANTIBODY_NAME.format(beside.shown_names[antibody]))
        if gene is None and antibody is None:
            absent.append(name)
    if absent:
        raise KeyError(f"genes names {absent}, which are not among the genes in {found.place}.")
    return shown


def pack_genes(
    found: FoundGenes,
    antibodies: Antibodies | None,
    asked: list[str],
    markers: list[str],
    *,
    cells: Array,
    sampled: Array,
    clusters: Array,
    work: Work,
) -> dict[str, Any]:
    """Pack the values of the drawn `cells`, and the table that the `sampled` cells give."""
    all_names = found.features.shown_names
    # Markers that format 3 stored go by their `var_names`.
    column_of = {name: column for column, name in enumerate(found.features.names.var_names)}
    column_of.update({name: column for column, name in enumerate(all_names)})
    name_of = {column_of[name]: name for name in [*asked, *markers] if name in column_of}
    names = list(name_of.values())
    columns = np.array(list(name_of), np.intp)

    genes = found.genes
    by_cell = []
    if len(cells) and len(columns):
        values = genes.read(cells, work, "reading the genes", genes=columns).values.tocsc()
        by_cell = _pack_cells(values, names, asked, _CELL_BYTES, work)

    tallies = sum_genes(genes.take_cells(sampled), clusters[sampled], work, clusters.max() + 1)
    sums = Sums.of(tallies)
    more = _further_genes(sums, columns)
    columns = np.append(columns, more)
    names += list(all_names[more])
    ignored = np.flatnonzero(genes.ignored[columns]).tolist()
    sums = sums._replace(genes=sums.genes[:, :, columns])

    if antibodies is not None:
        antibody_names = [ANTIBODY_NAME.format(name) for name in antibodies.names]
        values = antibodies.read(sampled, work)
        membership = one_hot(clusters[sampled], len(sums.sizes)).T.astype(np.float64)
        parts = [membership @ part for part in (values, np.square(values), values > 0)]
        sums = sums._replace(genes=np.concatenate([sums.genes, np.stack(parts, axis=1)], axis=2))
        names += antibody_names
        if len(cells):
            values = sp.csc_matrix(antibodies.read(cells, work))
            by_cell += _pack_cells(values, antibody_names, asked, _ANTIBODY_BYTES, work)

    # By these names, the page tells a gene that it left out from one that the data lack.
    left_out = "\n".join(np.delete(all_names, columns)).encode("utf-8", "replace")
    table = {"names": names, "ignored": ignored, "leftOut": pack(np.frombuffer(left_out, np.uint8))}
    return {"genes": by_cell, "table": table | _pack_table(sums, work)}


def _further_genes(sums: Sums, taken: Array) -> Array:
    """Fill the table with the genes that differ most among the clusters."""
    # On the scale of roots, a faint marker such as CD4 counts as much as a strong one.
    roots = np.sqrt(np.abs(sums.means()))
    merit = roots.var(axis=0) + 1e-9
    merit[taken] = 0
    n_more = _TABLE_ENTRIES // len(sums.sizes) - len(taken)
    return top_genes(merit, n_more) if n_more > 0 else taken[:0]


def _pack_cells(
    values: sp.csc_matrix, names: list[str], asked: list[str], room: int, work: Work
) -> list[dict[str, Any]]:
    """Pack the genes that were asked for, and then more until `room` bytes are used."""

    def pack_gene(column: int) -> dict[str, Any]:
        entries = slice(*values.indptr[column : column + 2])
        dense = np.zeros(values.shape[0], values.dtype)
        dense[values.indices[entries]] = values.data[entries]
        return pack_numbers(names[column], dense)

    is_asked = np.isin(names, asked)
    packed = work.map(pack_gene, np.flatnonzero(is_asked).tolist())
    waiting = np.flatnonzero(~is_asked).tolist()
    room -= sum(len(gene["values"]) for gene in packed)
    n_at_once = _GENES_PER_THREAD * work.n_jobs
    while waiting and room > 0:
        batch, waiting = waiting[:n_at_once], waiting[n_at_once:]
        for gene in work.map(pack_gene, batch):
            if room > 0:
                packed.append(gene)
                room -= len(gene["values"])
    return packed


def _pack_table(sums: Sums, work: Work) -> dict[str, Any]:
    """Pack clusters x genes at a byte each. A mean and a spread are shares of the gene's range."""
    moments = [sums.moments(cluster) for cluster in range(len(sums.sizes))]
    means = np.array([cluster.mean for cluster in moments])
    spreads = np.sqrt([cluster.variance for cluster in moments])
    lows = means.min(axis=0, initial=0)
    ranges = np.maximum(means.max(axis=0) - lows, spreads.max(axis=0)).clip(1e-9)

    def as_bytes(shares: Array) -> str:
        return pack(np.rint(255 * shares).astype(np.uint8), strategy=zlib.Z_RLE)

    expressed = np.array([cluster.expressed for cluster in moments])
    shares = [(means - lows) / ranges, spreads / ranges, expressed]
    packed_means, packed_spreads, packed_expressed = work.map(as_bytes, shares)
    return {
        "lows": [float(f"{low:.3g}") for low in lows],
        "ranges": [float(f"{extent:.3g}") for extent in ranges],
        "means": packed_means,
        "spreads": packed_spreads,
        "expressed": packed_expressed,
    }


def pack(values: Array, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Compress an array, and spell it in text."""
    compressor = zlib.compressobj(strategy=strategy)
    return b64encode(compressor.compress(values.tobytes()) + compressor.flush()).decode()


def pack_places(points: Array) -> str:
    """Scale points to a square. A few far outliers are put on its edge."""
    if not len(points):
        return pack(points)
    low, high = np.quantile(points, [0.0005, 0.9995], axis=0)
    scaled = np.clip((points - low) / np.where(high > low, high - low, 1), 0, 1)
    return pack((scaled * _LAST_PIXEL).astype("<u2"))


def pack_labels(name: str, labels: pd.Categorical) -> dict[str, Any]:
    """Pack codes, with their names."""
    codes = pack(labels.codes.astype("<i4"))
    return {"name": name, "labels": labels.categories.to_list(), "values": codes}


def pack_numbers(
    name: str, values: Array, bounds: tuple[float, float] | None = None
) -> dict[str, Any]:
    """Round numbers to a byte each, between the ends of their colour scale."""
    is_known = np.isfinite(values)
    low, high = bounds or _scale_bounds(values[is_known])
    shares = np.clip((np.where(is_known, values, 0) - low) / (high - low), 0, 1)
    steps = np.where(is_known, np.round(shares * (_ABSENT - 1)), _ABSENT)
    # In cells of random order, only runs of zeros repeat. Seeking no more is several times faster.
    packed = pack(steps.astype(np.uint8), strategy=zlib.Z_RLE)
    return {"name": name, "bounds": (low, high), "values": packed}


def _scale_bounds(values: Array) -> tuple[float, float]:
    """End the scale short of the outliers. The many zeros of a rare gene do not count."""
    low = float(values.min()) if len(values) else 0.0
    above = values[values > low]
    high = float(np.quantile(above, 0.99)) if len(above) else low + 1
    return low, high
