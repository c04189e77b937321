"""Make an AnnData of counts and of a file's names for them, and notice empty droplets."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData, concat

from .._data.genes import FoundGenes
from .._data.names import make_unique
from .._genes.scale import count_genes
from .._runtime.kernel import Array
from .._runtime.messages import argument, warn
from .._runtime.threads import Work

# Whole numbers up to this are exact in float32.
EXACT_IN_FLOAT32 = 2**24

# A droplet looks empty if it has under this share of the genes of a typical cell.
_EMPTY = 0.1
# So small a share of them makes no cluster worth a warning.
_FEW = 0.01


def gene_table(symbols: Array, identifiers: Array | None, types: Array | None) -> pd.DataFrame:
    """Lay out `var` as scanpy's readers do. A gene without a symbol goes by its identifier."""
    columns = {}
    if identifiers is not None:
        columns["gene_ids"] = identifiers
        symbols = np.where(np.isin(symbols, ["", "NA"]), identifiers, symbols)
    if types is not None:
        columns["feature_types"] = types
    return pd.DataFrame(columns, index=pd.Index(make_unique(symbols), dtype=object))


def new_cells(counts: Any, obs: pd.DataFrame, var: pd.DataFrame, path: Path) -> AnnData:
    """Check cells x genes counts, and keep them in scanpy's usual type if that loses nothing."""
    if 0 in counts.shape:
        raise ValueError(f"{path} holds {counts.shape[0]:,} cells and {counts.shape[1]:,} genes.")
    if not obs.index.is_unique:
        repeated = obs.index[obs.index.duplicated()][0]
        raise ValueError(f"{path}: the barcode {repeated!r} is listed more than once.")

    counts = sp.csr_matrix(counts)
    counts.sum_duplicates()
    is_exact = counts.dtype.kind in "iu" and counts.data.max(initial=0) <= EXACT_IN_FLOAT32
    if is_exact or np.array_equal(counts.data, counts.data.astype(np.float32)):
        counts.data = counts.data.astype(np.float32, copy=False)
    return AnnData(counts, obs=obs, var=var)


def join_genomes(genomes: list[AnnData], path: Path) -> AnnData:
    """Put the genomes of one run side by side. Each lists the cells that were called in it."""
    if len(genomes) == 1:
        return genomes[0]
    var = pd.concat([genome.var for genome in genomes])
    var.index = pd.Index(make_unique(var.index.to_numpy(object)), dtype=object)
    bare = [AnnData(genome.X, obs=genome.obs) for genome in genomes]
    joined = concat(bare, axis="var", join="outer", index_unique="-")
    return new_cells(joined.X, joined.obs, var, path)


def as_text(dataset: Any) -> Array:
    """Read a list of names from an HDF5 file."""
    values = dataset[()].tolist()
    texts = [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values]
    return np.array(texts, object)


def storable_name(name: str) -> str:
    """Change a column's name if h5ad could not store it."""
    return re.sub("/|^_index$", "_", name)


def cells_to_keep(found: FoundGenes, min_genes: int | None, work: Work) -> tuple[Array, str]:
    """List the cells with enough genes, and say how many are not. A cell needs at least one."""
    n_genes = count_genes(found.genes.matrix, work)
    least = 1 if min_genes is None else max(min_genes, 1)
    kept = np.flatnonzero(n_genes >= least)
    if len(kept) < 2:
        raise ValueError(
            f"Only {len(kept)} of {len(n_genes):,} cells have {least:,} genes or more. "
            f"The most that any has is {n_genes.max():,}. Lower {argument('min_genes')}."
        )
    if min_genes is None and found.is_rna:
        warn_of_empty_droplets(n_genes[kept])

    reason = "no counts" if least == 1 else f"under {least:,} genes"
    return kept, f"{len(n_genes) - len(kept):,} of {len(n_genes):,} cells have {reason}"


def least_genes_of_a_cell(n_genes: Array) -> int:
    """Find a round number of genes under which a droplet looks empty."""
    # Droplets are weighed by the square of their genes, since the empty ones may be nearly all.
    ranked = np.sort(n_genes)
    weights = np.cumsum(np.square(ranked, dtype=np.float64))
    typical = ranked[np.searchsorted(weights, weights[-1] / 4)]
    return int(float(f"{_EMPTY * typical:.2g}"))


def warn_of_empty_droplets(n_genes: Array) -> None:
    """Suggest a threshold, if many droplets have very few genes."""
    least = least_genes_of_a_cell(n_genes)
    n_empty = np.count_nonzero(n_genes < least)
    if n_empty > _FEW * len(n_genes):
        warn(
            f"{n_empty:,} of {len(n_genes):,} cells look like empty droplets: they have under "
            f"{least:,} genes, where a cell has {least / _EMPTY:,.0f} or so. To leave them out, "
            f"pass {argument('min_genes', least)}, or use the filtered matrix."
        )
