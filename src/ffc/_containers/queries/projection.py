"""Fit the way from a query's genes into a reference's embedding."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.graph.labels import sample_cells
from ..._core.mapping.genes import MOST_GENES, Factors, GeneModel, Linear, most_variable, regress
from ..._core.runtime.compiling import Array
from ..inputs.arrays import as_points
from ..inputs.expression import Expression, Source, source_of, value_kind
from ..inputs.graph import scalar
from .recipe import (
    COUNTS,
    LOGS,
    SHARE_EMBEDDING,
    MismatchError,
    Recipe,
    fit_recipe,
    logged,
    recipe_of_counts,
    unique_genes,
)

_MISSED = 0.02  # The relative error past which the reference's own cells do not land on its PCA.
_EXPLAINED = 0.25  # Genes that explain less of an embedding cannot stand in for it.
_SAMPLE = 5000  # Cells that the genes' models are fitted on.
_MANY_GENES = 50  # Fewer features have no profiles worth comparing.


class Projection(NamedTuple):
    """From a query's values to coordinates, and to what the genes say of its labels."""

    recipe: Recipe
    factors: Factors
    linear: Linear | None  # From scaled values. There is none if the space is `X` itself.
    model: GeneModel | None


def loadings_key(reference: Any, rep: str) -> str | None:
    """Name the entry of `varm` that holds the loadings of `obsm[rep]`, if it is a PCA."""
    names = [rep, "PCs", "pca", "PCA"] if is_pca(rep) else [rep]
    return next((name for name in names if name in reference.varm), None)


def is_pca(rep: str) -> bool:
    """Test for the name of a PCA, which each object usually has for itself."""
    return rep.lower() in ("x_pca", "pca")


def pca_layer(reference: Any, rep: str) -> str | None:
    """Name the layer that the PCA was computed on, or `None` for `X`."""
    record = reference.uns.get("pca" if is_pca(rep) else rep)
    params = record.get("params") if isinstance(record, Mapping) else None
    layer = scalar(params.get("layer")) if isinstance(params, Mapping) else None
    return layer if isinstance(layer, str) and layer in reference.layers else None


def recipe_for(
    reference: Any, source: Source, layer: str | None, genes: Array, rows: Array
) -> tuple[Recipe, Expression]:
    """Describe some genes of a layer, or of `X`. `rows` are the cells that did not come from `extend`."""
    stored = Expression(source.matrix, source.var, genes, rows)
    return fit_recipe(
        source, stored, (source_of(reference, raw=True), source_of(reference) if layer else None)
    ), stored


def fit_projection(
    reference: Any, rep: str, points: Array, labellings: list[Array], rows: Array
) -> Projection:
    """Use the loadings of a PCA, if they give the reference's own coordinates. Otherwise fit a regression."""
    layer = None if rep == "X" else pca_layer(reference, rep)
    source = unique_genes(
        source_of(reference, layer) or source_of(reference, raw=True), "reference"
    )
    loadings = None if rep == "X" else _loadings(reference, source, rep, points.shape[1])
    if rep == "X" or loadings is not None:
        genes = (
            np.arange(len(source.var)) if loadings is None else np.flatnonzero(loadings.any(axis=1))
        )
    else:
        genes = _variable_genes(source)
    recipe, stored = recipe_for(reference, source, layer, genes, rows)
    cells = sample_cells(
        len(points), labellings, _SAMPLE * MOST_GENES // max(len(genes), MOST_GENES) + 1000
    )
    values = stored.of(cells).load()
    if not np.isfinite(values).all():
        raise MismatchError("The reference has NaN or infinite expression values.")
    linear = None if loadings is None else _exact(loadings[genes], stored, points)
    if linear is None and rep != "X":
        if recipe.kind == COUNTS and recipe.scaling is None:
            recipe, values = recipe_of_counts(stored), logged(values)
        linear, explained = regress(values, points[cells])
        if explained < _EXPLAINED:
            raise MismatchError(
                f"The reference's genes explain only {explained:.0%} of {rep!r}. {SHARE_EMBEDDING}"
            )
    values = recipe.scaling.undo(values).astype(np.float32) if recipe.scaling else values
    telling = recipe.kind == LOGS and len(genes) >= _MANY_GENES
    model = GeneModel.fit(values, [labels[cells] for labels in labellings]) if telling else None
    return Projection(recipe, Factors.fit(values, points[cells]), linear, model)


def _loadings(reference: Any, source: Source, rep: str, width: int) -> Array | None:
    if (key := loadings_key(reference, rep)) is None or len(source.var) != reference.n_vars:
        return None
    loadings = np.nan_to_num(as_points(reference.varm[key], f"varm[{key!r}]", finite=False))
    return loadings[:, :width] if loadings.shape[1] >= width and loadings.any() else None


def _exact(loadings: Array, stored: Expression, points: Array) -> Linear | None:
    """Add the centring, which is not stored, but is the same for every cell if the loadings are right."""
    own = points[stored.sampled_rows]
    offsets = own - stored.sample @ loadings
    error = np.linalg.norm(offsets - offsets.mean(axis=0)) / (
        np.linalg.norm(own - own.mean(axis=0)) or 1.0
    )
    return Linear(loadings, offsets.mean(axis=0)) if error < _MISSED else None


def _variable_genes(source: Source) -> Array:
    if (
        "highly_variable" in source.var
        and (flags := source.var["highly_variable"].to_numpy(bool, na_value=False)).any()
    ):
        return np.flatnonzero(flags)
    sample = (
        Expression(source.matrix, source.var, np.arange(len(source.var)))
        .thinned(_SAMPLE // 5)
        .load()
    )
    return most_variable(logged(sample) if value_kind(sample) == COUNTS else sample)
