"""The way from genes into a reference's embedding: by loadings, or by a regression."""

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
    usable_genes,
)
from .._data.handle import Handle
from .._data.keys import entry
from .._data.names import GeneNames, match_genes
from .._data.pca import StoredPca, read_pca
from .._data.upgrade import is_record, scanpy_record
from .._fire.evidence import Whitened
from .._genes.pca import variable_genes
from .._genes.scale import Scale
from .._graph.labels import evenly_spaced, sample_cells
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .preprocessing import (
    SHARE_EMBEDDING,
    MismatchError,
    Preprocessing,
    common_scale_preprocessing,
    recover_preprocessing,
)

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

    preprocessing: Preprocessing
    factors: Factors
    linear: Linear | None  # From scaled values. There is none if the space is `X` itself.


class _Training(NamedTuple):
    """The values of some genes in a sample of the reference's cells."""

    preprocessing: Preprocessing
    cells: Array
    values: Array  # As they enter the embedding, with any scaling.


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
    if own_pca is not None and arguments.layer is None and not arguments.use_raw:
        symbols = (
            own_pca.arguments.gene_symbols
            if arguments.gene_symbols is None
            else arguments.gene_symbols
        )
        arguments = _if_still_there(
            handle, own_pca.arguments._replace(gene_symbols=symbols), arguments
        )
    reader = _Reader(handle, cells, labellings, arguments, work)
    found = reader.find(pca_layer(handle.target, rep))

    linear = None
    if rep == "X":
        training = reader.as_stored(found, np.arange(len(found.source.features)))
    else:
        if own_pca is None:
            with_loadings, linear = _by_loadings(reader, found, rep, points)
        else:
            with_loadings, linear = _by_own_pca(reader, found, own_pca, points)
        training = with_loadings or reader.variable(found)
        if linear is None:
            linear = _by_regression(training, rep, points)

    preprocessing, sampled, values = training
    if preprocessing.scaling is not None:
        values = preprocessing.scaling.undo(values).astype(np.float32)
    return Projection(preprocessing, Factors.fit(values, points[sampled]), linear)


def _if_still_there(handle: Handle, recorded: GeneArguments, given: GeneArguments) -> GeneArguments:
    """Take the matrix that a PCA recorded, unless it or its column of symbols has been removed."""
    try:
        return recorded if list_sources(handle.target, recorded) else given
    except (KeyError, ValueError):
        return given


def describe_matrix(
    reference: Handle, found: FoundGenes, columns: Array, arguments: GeneArguments, work: Work
) -> Preprocessing:
    """Recover the preprocessing of some features, from the cells that `extend` did not add."""
    rows = original_rows(reference)
    symbols_only = GeneArguments(gene_symbols=arguments.gene_symbols)
    others = [
        other.take_cells(rows, work)
        for other in usable_genes(reference, symbols_only, work)
        if other.source.layer != found.source.layer
    ]
    return recover_preprocessing(found.take_cells(rows, work), columns, others, work)


class _Reader(NamedTuple):
    """Reads the reference's genes, in cells that are sampled with enough of each label."""

    handle: Handle
    cells: Array
    labellings: list[Array]
    arguments: GeneArguments
    work: Work

    def find(self, layer: str) -> FoundGenes:
        """Take the matrix that the user names, or else this layer, or else any."""
        arguments = self.arguments
        list_sources(self.handle.target, arguments)  # This refuses bad arguments.
        is_named = arguments.layer is not None or arguments.use_raw
        if not is_named and source_of(self.handle.target, layer) is not None:
            arguments = arguments._replace(layer=layer)

        found = find_genes(self.handle, arguments, self.work)
        if found is None:
            raise MismatchError(f"The reference has no expression values. {SHARE_EMBEDDING}")
        return found

    def as_stored(self, found: FoundGenes, columns: Array) -> _Training:
        """Read some features as they are."""
        preprocessing = describe_matrix(self.handle, found, columns, self.arguments, self.work)
        cells = self._cells(len(columns))
        values = found.source.matrix.take_features(columns).load(cells, self.work)
        return _Training(preprocessing, cells, values.astype(np.float32))

    def on_scale(self, found: FoundGenes, genes: Array, scale: Scale) -> _Training:
        """Read some genes, normalised and logged by us."""
        cells = self._cells(len(genes))
        scaled = found.genes._replace(scale=scale)
        values = scaled.read(cells, self.work, "fitting the reference's genes", genes=genes).values
        return _Training(common_scale_preprocessing(found, genes, scale), cells, values.toarray())

    def variable(self, found: FoundGenes) -> _Training:
        """Read the variable genes: logarithms as they are, and counts on the common scale."""
        genes = self._variable_genes(found)
        if found.values.kind in ("counts", "normalised counts"):
            return self.on_scale(found, genes, found.genes.scale)
        return self.as_stored(found, found.columns[genes])

    def _variable_genes(self, found: FoundGenes) -> Array:
        features = found.features
        if "highly_variable" in features.var and features.flags("highly_variable").any():
            return np.flatnonzero(features.flags("highly_variable"))
        if len(features) <= MOST_GENES:
            return np.arange(len(features))

        cells = evenly_spaced(self.cells, _SAMPLE)
        values = found.genes.read(cells, self.work, "fitting the reference's genes").values
        allowed = ~found.genes.ignored
        genes, _ = variable_genes(values, MOST_GENES, allowed=allowed, least_cells=1)
        return np.sort(genes)

    def _cells(self, n_genes: int) -> Array:
        n_cells = _SAMPLE * MOST_GENES // max(n_genes, MOST_GENES) + 1000
        labellings = [labels[self.cells] for labels in self.labellings]
        return self.cells[sample_cells(len(self.cells), labellings, n_cells)]


def _by_own_pca(
    reader: _Reader, found: FoundGenes, pca: StoredPca, points: Array
) -> tuple[_Training | None, Linear | None]:
    """Read the genes of our PCA as it did. Also return its loadings, if they give the `points`."""
    match = match_genes(GeneNames(*[pca.genes] * 3), found.features.names, same_object=True)
    if not match.present.all():
        return None, None
    if found.values.is_expression:
        training = reader.on_scale(found, match.columns, Scale(found.values, total=pca.total))
    else:
        training = reader.as_stored(found, found.columns[match.columns])

    if pca.loadings.shape[1] < points.shape[1]:
        return training, None
    loadings = pca.loadings[:, : points.shape[1]]
    return training, _with_centring(loadings, training, points, original_rows(reader.handle))


def _by_loadings(
    reader: _Reader, found: FoundGenes, rep: str, points: Array
) -> tuple[_Training | None, Linear | None]:
    """Read the genes that have loadings, if any do. Also return those, if they are exact."""
    reference = reader.handle.target
    key = loadings_key(reference, rep)
    if key is None or len(found.source.features) != reference.n_vars:
        return None, None
    loadings = np.nan_to_num(as_points(reference.varm[key], f"varm[{key!r}]", finite=False))
    if loadings.shape[1] < points.shape[1] or not loadings.any():
        return None, None

    loadings = loadings[:, : points.shape[1]]
    columns = np.flatnonzero(loadings.any(axis=1))
    training = reader.as_stored(found, columns)
    linear = _with_centring(loadings[columns], training, points, original_rows(reader.handle))
    if linear is None and found.values.kind in ("counts", "normalised counts"):
        return None, None  # X went back to its counts after the PCA.
    return training, linear


def _with_centring(
    loadings: Array, training: _Training, points: Array, rows: Array
) -> Linear | None:
    """Add the centring, which is not stored, but is one for all cells if the loadings are right."""
    is_original = np.isin(training.cells, rows)
    own = points[training.cells[is_original]]
    offsets = own - training.values[is_original] @ loadings.astype(np.float64)

    missed = np.linalg.norm(offsets - offsets.mean(axis=0))
    spread = np.linalg.norm(own - own.mean(axis=0)) or 1.0
    return Linear(loadings, offsets.mean(axis=0)) if missed < _MISSED * spread else None


def _by_regression(training: _Training, rep: str, points: Array) -> Linear:
    """Fit a regression, if it predicts other cells. With so many genes it would fit any noise."""
    values = training.values
    targets = points[training.cells]
    is_held_out = np.arange(len(values)) % _HELD_OUT_EVERY == 0
    trial = regress(values[~is_held_out], targets[~is_held_out])

    missed = np.square(trial(values[is_held_out]) - targets[is_held_out]).sum()
    spread = np.square(targets[is_held_out] - targets.mean(axis=0)).sum()
    if missed > (1 - _EXPLAINED) * spread:
        raise MismatchError(
            f"The reference's genes explain under {_EXPLAINED:.0%} of {rep!r}. {SHARE_EMBEDDING}"
        )
    return regress(values, targets)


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
