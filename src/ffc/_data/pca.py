"""The stored form of our PCA: scanpy's entries, and a record by which new cells are projected."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._genes.pca import Pca, fit_pca
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .columns import BatchKey, storable_batch_key
from .genes import FoundGenes, GeneArguments
from .handle import Handle
from .records import as_texts, new_record
from .upgrade import read_record

N_COMPS = 50
# `sc.tl.ingest` reads these of any PCA that is there, also if it maps into another embedding.
# As in scanpy, the second says only that the genes were not those of `var["highly_variable"]`.
_SCANPY_PARAMS = {"zero_center": True, "use_highly_variable": False}


class PcaKeys(NamedTuple):
    """The names of a PCA's entries."""

    obsm: str = "X_pca"
    varm: str = "PCs"
    uns: str = "pca"

    @classmethod
    def of(cls, key: str | None) -> "PcaKeys":
        """Name them as scanpy does: by default as above, and otherwise all alike."""
        return cls() if key in (None, "X_pca") else cls(key, key, key)

    @property
    def var(self) -> str:
        """The column that flags the variable genes."""
        return f"{self.uns}_variable"


class StoredPca(NamedTuple):
    """All that it takes to project the genes again."""

    arguments: GeneArguments
    genes: Array  # Their `var_names`.
    loadings: Array  # Genes x components
    total: float  # Each cell was scaled to this.


def compute_pca(found: FoundGenes, n_comps: int, work: Work, batches: Array | None = None) -> Pca:
    """Compute the PCA that suits a matrix, or refuse one that none suits."""
    if found.are_peaks:
        raise ValueError(
            f"The features in {found.place} look like peaks of ATAC, or are all 0 or 1. Those need "
            "TF-IDF and LSI, as by muon.atac.tl.lsi, and no PCA. Name that embedding as use_rep."
        )
    return fit_pca(found.genes, n_comps, work, batches)


def pca_entries(
    handle: Handle,
    keys: PcaKeys,
    pca: Pca,
    found: FoundGenes,
    arguments: GeneArguments,
    batch_key: BatchKey = None,
) -> dict[str, dict[str, Any]]:
    """Make the entries for `obsm`, `var`, `varm` and `uns`."""
    # The record names the matrix that was taken, since a later search might take another.
    layer = found.source.layer
    arguments = arguments._replace(layer=layer, use_raw=True if layer is None else None)
    params = {
        "n_comps": pca.points.shape[1],
        "n_top_genes": len(pca.genes),
        "mask_var": None if handle.modalities else keys.var,
        "batch_key": storable_batch_key(batch_key),
    }
    record = new_record(
        "pca",
        {**params, **arguments.as_params(), **_SCANPY_PARAMS},
        variance=pca.axes.variance,
        variance_ratio=pca.axes.variance / pca.total_variance,
        source=found.description,
        genes=as_texts(found.features.names.var_names[pca.genes]),
        loadings=pca.axes.loadings,
        total=found.genes.scale.total,
    )
    entries: dict[str, dict[str, Any]] = {
        "obsm": {keys.obsm: pca.points},
        "uns": {keys.uns: record},
    }
    if not handle.modalities:
        rows = _rows_by_var(handle, pca, found)
        components = np.where(rows[:, None] >= 0, pca.axes.components[rows], 0)
        entries["var"] = {keys.var: rows >= 0}
        entries["varm"] = {keys.varm: components.astype(np.float32)}
    return entries


def _rows_by_var(handle: Handle, pca: Pca, found: FoundGenes) -> Array:
    """Give each feature its row of the axes, or -1. Those of `raw` may not all be among them."""
    if found.source.layer is None:
        row_of = {name: row for row, name in enumerate(found.features.names.var_names[pca.genes])}
        return np.array([row_of.get(name, -1) for name in handle.target.var_names], np.intp)

    rows = np.full(handle.target.n_vars, -1)
    rows[found.columns[pca.genes]] = np.arange(len(pca.genes))
    return rows


def check_pca_keys(handle: Handle, keys: PcaKeys) -> None:
    """Refuse a key under which `uns` holds anything but a PCA."""
    record = handle.target.uns.get(keys.uns)
    is_pca = isinstance(record, Mapping) and "variance_ratio" in record
    if not (record is None or is_pca or keys.uns == "pca"):
        raise ValueError(f"The PCA would overwrite uns[{keys.uns!r}]. Choose another key.")


def read_pca(handle: Handle, rep: str) -> StoredPca | None:
    """Read the record of the embedding `rep`, if `ffc.pp.pca` made that."""
    record = read_record(handle, PcaKeys.of(rep).uns)
    if record.get("tool") != "pca":
        return None
    return StoredPca(
        arguments=GeneArguments.from_params(record["params"])._replace(ignore=None),
        genes=np.asarray(record["genes"], object),
        loadings=np.asarray(record["loadings"]),
        total=float(record["total"]),
    )
