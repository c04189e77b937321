"""The way from genes into a reference's embedding: as it was recorded, or by a regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve

from .._data.embedding import as_points
from .._data.genes import (
    FoundGenes,
    GeneArguments,
    find_genes,
    layer_names,
    list_sources,
    source_of,
)
from .._data.handle import Handle
from .._data.keys import entry
from .._data.names import GeneNames, match_genes
from .._data.pca import StoredPca, read_pca
from .._data.upgrade import is_record, scanpy_record
from .._fire.evidence import Whitened
from .._genes.pca import variable_genes
from .._graph.labels import evenly_spaced, sample_cells
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .recipe import Library, Recipe, stored_recipe
from .values import SHARE_EMBEDDING, MismatchError, without_scaling

# Loadings are exact if the reference's own cells land within this relative error of its PCA.
_MISSED = 0.02
# Genes that explain less of an embedding, in cells that were held out, cannot stand in for it.
_EXPLAINED = 0.05
_HELD_OUT_EVERY = 5
# The projection is fitted on about this many cells.
_SAMPLE = 5000

# The regression reads this many genes.
MOST_GENES = 2000
# The ridge of the regression to an embedding, as a share of the genes' mean variance.
_RIDGE = 0.3


class Projection(NamedTuple):
    """From a query's values to coordinates."""

    recipe: Recipe
    factors: Factors
    linear: Linear | None  # From scaled values. There is none if the space is `X` itself.


def loadings_key(reference: Any, rep: str) -> str | None:
    """Name the entry of `varm` that holds the loadings of `obsm[rep]`, if it is a PCA."""
    names = [rep, "PCs", "pca", "PCA"] if is_pca(rep) else [rep]
    return next((name for name in names if name in reference.varm), None)


def is_pca(rep: str) -> bool:
    """Test for the name of a PCA, which each object usually has for itself."""
    return rep.lower() in ("x_pca", "pca")


def pca_layer(reference: Any, rep: str) -> str:
    """Name the layer that the PCA was computed on, or `"X"`."""
    record = {} if rep == "X" else scanpy_record(reference, "pca" if is_pca(rep) else rep)
    params = record.get("params")
    layer = params.get("layer") if isinstance(params, Mapping) else None
    return layer if layer in layer_names(reference) else "X"


def fit_projection(
    handle: Handle,
    rep: str,
    points: Array,
    labellings: list[Array],
    *,
    cells: Array,
    arguments: GeneArguments,
    work: Work,
) -> Projection:
    """Use a PCA's loadings, if they give the `cells` their coordinates, or else a regression."""
    own_pca = read_pca(handle, rep) or read_pca(handle, "X_pca")
    stored, whole = _find_matrices(handle, rep, own_pca, arguments, work)
    originals = original_rows(handle)

    def read(recipe: Recipe) -> tuple[Array, Array]:
        """Sample cells with enough of each label, and read them as a query would be."""
        n_cells = _SAMPLE * MOST_GENES // max(len(recipe.rates), MOST_GENES) + 1000
        sampled = cells[sample_cells(len(cells), [own[cells] for own in labellings], n_cells)]
        found = (stored if recipe.library is None else whole).take_cells(sampled, work)
        blocks = recipe.reading(without_scaling(found, work)[0]).blocks(work)
        return sampled, np.concatenate([block.astype(np.float32) for block in blocks])

    if rep == "X":
        recipe = stored_recipe(stored, np.arange(handle.target.n_vars), whole, originals, work)
        sampled, values = read(recipe)
        return Projection(recipe, Factors.fit(values, points[sampled]), linear=None)

    if own_pca is not None:
        recorded = _own_loadings(own_pca, stored)
    else:
        recorded = _scanpy_loadings(handle, rep, stored, whole, work)
    if recorded is not None:
        recipe, loadings = recorded
        sampled, values = read(recipe)
        is_original = np.isin(sampled, originals)
        scaled = recipe.scaled(values[is_original])
        linear = _with_centring(loadings, scaled, points[sampled[is_original]])
        if linear is not None:
            return Projection(recipe, Factors.fit(values, points[sampled]), linear)

    recipe = recorded[0] if own_pca and recorded else _common_recipe(stored, whole, cells, work)
    sampled, values = read(recipe)
    linear = _checked_regression(values, points[sampled], rep)
    return Projection(recipe, Factors.fit(values, points[sampled]), linear)


def _find_matrices(
    handle: Handle, rep: str, own_pca: StoredPca | None, arguments: GeneArguments, work: Work
) -> tuple[FoundGenes, FoundGenes]:
    """Find the matrix behind the embedding, and the best one, from which that may come."""
    list_sources(handle.target, arguments)  # This refuses bad arguments.
    is_named = arguments.layer is not None or arguments.use_raw
    layer = pca_layer(handle.target, rep)
    behind = arguments
    if own_pca is not None and not is_named:
        recorded = own_pca.arguments
        if arguments.gene_symbols is not None:
            recorded = recorded._replace(gene_symbols=arguments.gene_symbols)
        behind = arguments = _if_still_there(handle, recorded, arguments)
    elif not is_named and source_of(handle.target, layer) is not None:
        behind = arguments._replace(layer=layer)

    stored = find_genes(handle, behind, work)
    if stored is None:
        raise MismatchError(f"The reference has no expression values. {SHARE_EMBEDDING}")
    whole = stored if behind == arguments else find_genes(handle, arguments, work)
    return stored, whole or stored


def _if_still_there(handle: Handle, recorded: GeneArguments, given: GeneArguments) -> GeneArguments:
    """Take the matrix that a PCA recorded, unless it or its column of symbols has been removed."""
    try:
        return recorded if list_sources(handle.target, recorded) else given
    except (KeyError, ValueError):
        return given


def _own_loadings(pca: StoredPca, found: FoundGenes) -> tuple[Recipe, Array] | None:
    """Take the genes, total and loadings that our PCA recorded, if those genes are still there."""
    match = match_genes(GeneNames(*[pca.genes] * 3), found.features.names, same_object=True)
    if not match.present.all():
        return None
    library = Library.of(found, pca.total) if found.values.is_expression else None
    return Recipe.of(found, found.columns[match.columns], library), pca.loadings


def _scanpy_loadings(
    handle: Handle, rep: str, stored: FoundGenes, whole: FoundGenes, work: Work
) -> tuple[Recipe, Array] | None:
    """Take the loadings in `varm`, if there are any, and if a query can get their values."""
    reference = handle.target
    key = loadings_key(reference, rep)
    if key is None or len(stored.source.features) != reference.n_vars:
        return None
    loadings = np.nan_to_num(as_points(reference.varm[key], f"varm[{key!r}]", finite=False))
    columns = np.flatnonzero(loadings.any(axis=1))
    if not len(columns):
        return None

    recipe = stored_recipe(stored, columns, whole, original_rows(handle), work)
    if recipe.library is None and (whole.is_rna or recipe.kind == "log values"):
        return None
    return recipe, loadings[columns]


def _with_centring(loadings: Array, values: Array, points: Array) -> Linear | None:
    """Add the centring, which is not stored, but is one for all cells if the loadings are right."""
    if loadings.shape[1] < points.shape[1]:
        return None
    loadings = loadings[:, : points.shape[1]]
    offsets = points - values @ loadings.astype(np.float64)

    missed = np.linalg.norm(offsets - offsets.mean(axis=0))
    spread = np.linalg.norm(points - points.mean(axis=0)) or 1.0
    return Linear(loadings, offsets.mean(axis=0)) if missed < _MISSED * spread else None


def _common_recipe(stored: FoundGenes, whole: FoundGenes, cells: Array, work: Work) -> Recipe:
    """Take the variable genes on the common scale, or other features as they are."""
    found = (whole if whole.is_rna else stored).take_cells(evenly_spaced(cells, _SAMPLE), work)
    found, _ = without_scaling(found, work)

    features = found.features
    genes = np.arange(len(features))
    if "highly_variable" in features.var and features.flags("highly_variable").any():
        genes = genes[features.flags("highly_variable")]
    elif len(features) > MOST_GENES:
        sampled = np.arange(found.source.matrix.n_cells)
        values = found.genes.read(sampled, work, "fitting the reference's genes").values
        genes, _ = variable_genes(values, MOST_GENES, allowed=~found.genes.ignored, least_cells=1)

    # A cytometer's channels may be whole numbers, but their total is no depth.
    has_depth = found.values.is_expression and (found.needs_pca or found.are_peaks)
    library = Library.of(found, found.genes.scale.total) if has_depth else None
    return Recipe.of(found, found.columns[np.sort(genes)], library)


def _checked_regression(values: Array, points: Array, rep: str) -> Linear:
    """Fit a regression, if it predicts other cells. With so many genes it would fit any noise."""
    is_held_out = np.arange(len(values)) % _HELD_OUT_EVERY == 0
    trial = regress(values[~is_held_out], points[~is_held_out])

    missed = np.square(trial(values[is_held_out]) - points[is_held_out]).sum()
    spread = np.square(points[is_held_out] - points.mean(axis=0)).sum()
    if missed > (1 - _EXPLAINED) * spread:
        raise MismatchError(
            f"The reference's genes explain under {_EXPLAINED:.0%} of {rep!r}. {SHARE_EMBEDDING}"
        )
    return regress(values, points)


class Factors(NamedTuple):
    """Genes as a linear function of the embedding, with noise. That imputes any from the others."""

    mean: Array
    slopes: Array  # Genes x axes
    noise: Array

    @classmethod
    def fit(cls, values: Array, points: Array) -> Self:
        """Fit it to cells x genes."""
        whitened = Whitened(points).whitened.astype(values.dtype)
        slopes = values.T @ whitened / len(values)

        # The floor keeps a nearly constant gene from deciding all.
        variance = values.var(axis=0)
        unexplained = np.maximum(variance - np.square(slopes).sum(axis=1), 0)
        noise = unexplained + 0.1 * variance.mean() + 1e-30
        return cls(values.mean(axis=0), slopes, noise)

    @property
    def spread(self) -> Array:
        """Each gene's standard deviation, roughly."""
        return np.sqrt(np.square(self.slopes).sum(axis=1) + self.noise)

    def impute(self, values: Array, present: Array) -> Array:
        """Fill the columns that are not `present` with what is expected of each cell, in place."""
        if present.all():
            return values
        # As in factor analysis, the genes that are present give each cell's expected factors.
        weighted = self.slopes[present] / self.noise[present, None]
        precision = np.eye(self.slopes.shape[1]) + self.slopes[present].T @ weighted
        evidence = (values[:, present] - self.mean[present]) @ weighted
        factors = solve(precision, evidence.T, assume_a="pos").T
        values[:, ~present] = self.mean[~present] + factors @ self.slopes[~present].T
        return values


class Linear(NamedTuple):
    """`values @ weights + offset`."""

    weights: Array
    offset: Array

    def __call__(self, values: Array) -> Array:
        """Apply it."""
        return values @ self.weights + self.offset


def regress(values: Array, points: Array) -> Linear:
    """Fit a ridge regression from genes to an embedding."""
    columns = np.sort(np.argsort(-values.var(axis=0), kind="stable")[:MOST_GENES])
    mean = values[:, columns].mean(axis=0)
    # Genes are scaled only halfway, or rare ones would be mostly noise.
    spread = values[:, columns].std(axis=0)
    spread += spread.mean() or 1.0
    scaled = (values[:, columns] - mean) / spread
    centre = points.mean(axis=0)
    targets = points - centre

    products = scaled.T @ scaled
    products[np.diag_indices_from(products)] += _RIDGE * products.diagonal().mean() + 1e-9
    slopes = solve(products.astype(np.float64), scaled.T @ targets, assume_a="pos")

    weights = np.zeros((values.shape[1], points.shape[1]))
    weights[columns] = slopes / spread[:, None]
    return Linear(weights, centre - mean @ weights[columns])


def original_rows(reference: Handle) -> Array:
    """List the reference's cells that did not come from `extend`, wherever they now stand."""
    for key, record in reference.target.uns.items():
        if is_record(record) and entry(key, "batch") in reference.target.obs:
            batch = reference.column(entry(key, "batch"))
            if batch.dtype.kind == "i" and (batch == 0).any():
                return np.flatnonzero(batch == 0)
    return np.arange(reference.target.n_obs)
