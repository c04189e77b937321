"""Carry a query's genes into the reference's space, with the reference's own means, scales and loadings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.runtime.compiling import Array
from ..inputs.arrays import as_points
from ..inputs.graph import scalar
from .alignment import SHARE_EMBEDDING, Alignment, MismatchError, align

_MISSED = 0.02  # The relative error past which the reference's own cells do not land on its PCA.


def loadings_key(reference: Any, rep: str) -> str | None:
    """Name the entry of `varm` that holds the loadings of `obsm[rep]`, if it is a PCA."""
    names = [rep, "PCs", "pca", "PCA"] if rep.lower() in ("x_pca", "pca") else [rep]
    return next((name for name in names if name in reference.varm), None)


def pca_layer(reference: Any, rep: str) -> str | None:
    """Name the layer that the PCA was computed on, or `None` for `X`."""
    record = reference.uns.get("pca" if rep.lower() in ("x_pca", "pca") else rep)
    params = record.get("params") if isinstance(record, Mapping) else None
    layer = scalar(params.get("layer")) if isinstance(params, Mapping) else None
    return layer if isinstance(layer, str) and layer in reference.layers else None


def project(
    reference: Any, query: Any, rep: str, points: Array, layer: str | None, rows: Array
) -> tuple[Array, Alignment]:
    """Give the query coordinates in the reference's PCA `rep`. Its cells lie at `points`, and its own are `rows`."""
    key = loadings_key(reference, rep)
    loadings = np.nan_to_num(as_points(reference.varm[key], f"varm[{key!r}]", finite=False))
    genes = np.flatnonzero(loadings.any(axis=1))
    if loadings.shape[1] < points.shape[1] or not len(genes):
        raise MismatchError(f"The reference's varm[{key!r}] cannot be the loadings of obsm[{rep!r}]. {SHARE_EMBEDDING}")
    loadings = loadings[genes, : points.shape[1]]
    alignment = align(reference, query, genes, (pca_layer(reference, rep), layer), rows)
    alignment.require_genes()

    # The centring is not stored, but it is the same for every cell if the recipe is right.
    stored = points[alignment.reference.sampled_rows]
    offsets = stored - alignment.reference.sample @ loadings
    offset = offsets.mean(axis=0)
    error = np.linalg.norm(offsets - offset) / (np.linalg.norm(stored - stored.mean(axis=0)) or 1.0)
    if not error < _MISSED:
        raise MismatchError(
            f"The reference's own cells do not land on obsm[{rep!r}] through varm[{key!r}] (off by {error:.0%}): "
            f"X or the embedding changed after the PCA, as with Harmony. Run sc.pp.pca again. Or: {SHARE_EMBEDDING}"
        )
    return np.concatenate([chunk @ loadings for chunk in alignment.chunks(impute=True)]) + offset, alignment
