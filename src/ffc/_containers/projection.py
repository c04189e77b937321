"""Carry a query's genes into the reference's space, with the reference's own means, scales and loadings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.runtime.compiling import Array
from .embeddings import as_points
from .expression import Expression, Scaling, value_kind
from .graphs import scalar

_LEAST_OVERLAP, _GOOD_OVERLAP = 0.5, 0.9
_SHARE_EMBEDDING = "Put both objects in one embedding, and pass its key as use_rep."


class MismatchError(ValueError):
    """The query cannot be expressed in the reference's terms."""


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


def expression_matrix(target: Any, layer: str | None = None) -> Any:
    """Return `X` or a layer, or `None` if the object has no genes."""
    if layer is not None:
        if layer not in target.layers:
            raise KeyError(f"The query has no layer {layer!r}. Its layers are {list(target.layers)}.")
        return target.layers[layer]
    try:
        return target.X if target.n_vars else None
    except KeyError:  # A backed file without X
        return None


class Alignment:
    """A query's values for some of the reference's genes, treated as the reference's were.

    Parameters
    ----------
    reference, query
        The two objects.
    genes
        Positions of the wanted genes in the reference.
    layers
        The layer to read of each, or `None` for `X`.
    n_original
        How many of the reference's first cells are its own. `extend` adds the others.
    """

    def __init__(
        self, reference: Any, query: Any, genes: Array, layers: tuple[str | None, str | None], n_original: int
    ) -> None:
        matrices = expression_matrix(reference, layers[0]), expression_matrix(query, layers[1])
        for name, target, matrix in zip(("reference", "query"), (reference, query), matrices, strict=True):
            if matrix is None:
                raise MismatchError(f"The {name} has no expression values. {_SHARE_EMBEDDING}")
            if not target.var_names.is_unique:
                repeated = target.var_names[target.var_names.duplicated()].unique()[:5].to_list()
                raise MismatchError(
                    f"The {name} has repeated gene names, such as {repeated}. Call var_names_make_unique() on it."
                )
        self.cautions: list[str] = []
        self.reference = Expression(matrices[0], reference.var, genes, n_original)
        found = self._match_genes(reference.var_names[genes], query.var_names)
        self.present = found >= 0
        self._query = Expression(matrices[1], query.var, found[self.present])
        self._query_scaling = self._query.recorded_scaling()
        self._scaling = self._reference_scaling(reference)
        self._total = self._shared_total()

    def chunks(self) -> Iterator[Array]:
        """Yield dense blocks of query cells, with absent genes at the reference's mean."""
        for chunk in self._query.chunks():
            if not np.isfinite(chunk).all():
                raise MismatchError("The query has NaN or infinite expression values.")
            values = np.zeros((len(chunk), len(self.present)))
            values[:, self.present] = self._renormalised(self._unscaled(chunk))
            values = self._scaling.apply(values) if self._scaling else values
            if not self.present.all():
                values[:, ~self.present] = self.reference.moments[0][~self.present]
            yield values

    def _match_genes(self, wanted: pd.Index, offered: pd.Index) -> Array:
        found = offered.get_indexer(wanted)
        overlap = f"The query has {np.sum(found >= 0):,} of the {len(wanted):,} genes that the reference uses"
        if np.mean(found >= 0) < _LEAST_OVERLAP:
            raise MismatchError(
                f"{overlap}: too few shared genes. It lacks {wanted[found < 0][:4].to_list()}, and has "
                f"{offered[:4].to_list()}. Name genes alike (IDs or symbols), and keep all of the query's."
            )
        if np.mean(found >= 0) < _GOOD_OVERLAP:
            self.cautions.append(f"{overlap}. The rest are set to the reference's mean, which blurs types.")
        return found

    def _unscaled(self, values: Array) -> Array:
        return self._query_scaling.undo(values) if self._query_scaling else values

    def _reference_scaling(self, reference: Any) -> Scaling | None:
        """Find how the reference was scaled, and check that the query starts from the same kind of values."""
        scaling, before = self.reference.recorded_scaling(), self.reference.sample
        before = scaling.undo(before) if scaling else before
        query = self._unscaled(self._query.sample)
        if before.min() < -0.01 <= query.min() and (raw := _raw(reference, self.reference)) is not None:
            # Scaled with no record (Seurat) or after regress_out: `raw` is where it started.
            mean, std, _ = raw.moments
            scaling, before = Scaling(mean, scaling.std if scaling else np.where(std > 0, std, 1)), raw.sample
            replayed, stored = self.reference.clipped(scaling).apply(before), self.reference.sample
            error = np.linalg.norm(replayed - stored) / np.linalg.norm(stored)
            if error > 0.6:
                raise MismatchError(
                    f"The reference's X does not follow from its raw values by scaling. {_SHARE_EMBEDDING}"
                )
            if error > 0.05:
                self.cautions.append(
                    "The reference went through a step, such as regress_out, that cannot be repeated on the query. "
                    "The projection is approximate."
                )
        self._before = before
        kinds = value_kind(before[:, self.present]), value_kind(query)
        # A few cells of values that can be negative, such as cytometry's, may happen to hold none.
        if kinds[0] != kinds[1] and not (kinds[0] == "centred values" and not scaling and query.size < 500):
            advice = (
                "Run sc.pp.normalize_total and sc.pp.log1p on the query."
                if kinds[0] == "log-scale values" and kinds[1] != "centred values"
                else "Prepare both in the same way, up to but not including sc.pp.scale."
            )
            raise MismatchError(
                f"The query holds {kinds[1]} ({query.min():.3g} to {query.max():.3g}), but the reference was "
                f"built from {kinds[0]} ({before.min():.3g} to {before.max():.3g}). {advice}"
            )
        return self.reference.clipped(scaling) if scaling else None

    def _shared_total(self) -> float | None:
        """Find the total to renormalise the query to, if the reference was normalised over just these genes.

        Before scanpy 1.13, `recipe_zheng17` does that after choosing genes, so no query arrives on its scale.
        """
        if value_kind(self._before) != "log-scale values":
            return None
        linear = np.expm1(self._before)
        low, total, high = np.quantile(linear.sum(axis=1), [0.4, 0.6, 0.8])
        exact = len(linear) >= 10 and high - low < 1e-3 * total
        total = (total if exact else np.median(linear.sum(axis=1))) * linear[:, self.present].sum() / linear.sum()
        query = self._unscaled(self._query.sample)
        if self._scaling and not exact:  # The reference's largest values were clipped, so clip the query's too.
            query = np.minimum(query, self._scaling.undo(np.array(self._scaling.high))[self.present])
        ratios = np.expm1(query).sum(axis=1) / total
        if exact:
            # Absent genes make the totals vary, however well the query was normalised.
            tolerance = 0.01 if self.present.all() else 0.25
            return float(total) if np.quantile(np.abs(ratios - 1), 0.9) > tolerance else None
        if not 1 / 3 < np.median(ratios) < 3:
            self.cautions.append(
                f"The query's expression is {np.median(ratios):.2g} times the reference's. Unless its cell types "
                "explain that, normalise it to the reference's target_sum."
            )
        return None

    def _renormalised(self, values: Array) -> Array:
        if self._total is None:
            return values
        linear = np.expm1(np.maximum(values, 0))
        return np.log1p(linear * (self._total / np.maximum(linear.sum(axis=1, keepdims=True), 1e-12)))


def _raw(reference: Any, like: Expression) -> Expression | None:
    raw = getattr(reference, "raw", None)
    if raw is None or not raw.var_names.is_unique:
        return None
    columns = raw.var_names.get_indexer(like.var.index)
    return Expression(raw.X, raw.var, columns, like.n_rows) if (columns >= 0).all() else None


def project(
    reference: Any, query: Any, rep: str, points: Array, layer: str | None, n_original: int
) -> tuple[Array, Alignment]:
    """Give the query coordinates in the reference's PCA `rep`, or its `"X"`, whose cells lie at `points`."""
    if rep == "X":
        alignment = Alignment(reference, query, np.arange(reference.n_vars), (None, layer), n_original)
        return np.concatenate(list(alignment.chunks())), alignment

    key = loadings_key(reference, rep)
    loadings = np.nan_to_num(as_points(reference.varm[key], f"varm[{key!r}]", finite=False))
    genes = np.flatnonzero(loadings.any(axis=1))
    if loadings.shape[1] < points.shape[1] or not len(genes):
        raise MismatchError(
            f"The reference's varm[{key!r}] cannot be the loadings of obsm[{rep!r}]. {_SHARE_EMBEDDING}"
        )
    loadings = loadings[genes, : points.shape[1]]
    alignment = Alignment(reference, query, genes, (pca_layer(reference, rep), layer), n_original)

    # The centring is not stored, but it is the same for every cell if the recipe is right.
    stored = points[alignment.reference.sampled_rows]
    offsets = stored - alignment.reference.sample @ loadings
    offset = offsets.mean(axis=0)
    error = np.linalg.norm(offsets - offset) / (np.linalg.norm(stored - stored.mean(axis=0)) or 1.0)
    if not error < 0.02:
        raise MismatchError(
            f"The reference's own cells do not land on obsm[{rep!r}] through varm[{key!r}] (off by {error:.0%}): "
            f"X or the embedding changed after the PCA, as with Harmony. Run sc.pp.pca again. Or: {_SHARE_EMBEDDING}"
        )
    return np.concatenate([chunk @ loadings for chunk in alignment.chunks()]) + offset, alignment
