"""What a reference's genes give: a second voter, a profile of each group, and imputed values."""

import warnings
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve

from ..expression.axes import fit_axes
from ..graph.labels import group_means, intersect, n_groups
from ..graph.search import unit_rows
from ..runtime.compiling import Array
from ..runtime.work import Work
from ..splits.hierarchy import MIN_SIZE
from ..splits.separation import Axes

# The voter and the regression read this many genes.
MOST_GENES = 2000
# The logistic regression's penalty: 1 over scikit-learn's C.
_PENALTY = 30.0
# The ridge of the regression to an embedding, as a share of the genes' mean variance.
_RIDGE = 0.3
# Profiles are compared over this many genes.
_INFORMATIVE_GENES = 300
# A query is clustered on this many axes of its own.
_OWN_AXES = 20


class Factors(NamedTuple):
    """Genes as a linear function of the embedding, with noise. That imputes any from the others."""

    mean: Array
    slopes: Array  # Genes x axes
    noise: Array

    @classmethod
    def fit(cls, values: Array, points: Array) -> Self:
        """Fit it to cells x genes."""
        whitened = Axes(points).whitened.astype(values.dtype)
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


class GeneModel(NamedTuple):
    """Fitted to log values, on the `columns` that vary most."""

    columns: Array
    voters: list[Linear]  # For each labelling, its log odds.
    profiles: Array  # The mean of each group of cells that share all labels.

    @classmethod
    def fit(cls, values: Array, labellings: list[Array]) -> Self:
        """Fit it to cells x genes. Every label must occur."""
        columns = _most_variable(values)
        values = values[:, columns]

        groups = np.zeros(len(values), np.uint32)
        for labels in labellings:
            groups = intersect(groups, (labels + 1).astype(np.uint32))
        sizes = np.bincount(groups)
        is_large = sizes >= min(MIN_SIZE, int(sizes.max()))
        profiles = group_means(values, groups)[is_large].astype(np.float32)

        return cls(columns, [_logistic(values, labels) for labels in labellings], profiles)

    def informative_genes(self, present: Array) -> Array:
        """Choose, among the `columns` that a query has, those that differ most between groups."""
        candidates = np.flatnonzero(present[self.columns])
        variance = self.profiles[:, candidates].var(axis=0)
        return candidates[np.argsort(-variance, kind="stable")[:_INFORMATIVE_GENES]]

    def best_correlation(self, means: Array, genes: Array) -> Array:
        """Correlate mean profiles with the reference's, and return the best for each."""
        # Without the centring, the level of each gene would make all profiles alike.
        centre = self.profiles[:, genes].mean(axis=0)
        known = _standardised_rows(self.profiles[:, genes] - centre)
        return (_standardised_rows(means - centre) @ known.T).max(axis=1)


def _most_variable(values: Array) -> Array:
    """Choose up to `MOST_GENES` columns."""
    return np.sort(np.argsort(-values.var(axis=0), kind="stable")[:MOST_GENES])


def regress(values: Array, points: Array) -> tuple[Linear, float]:
    """Fit a ridge regression from genes to an embedding. Also return its R²."""
    columns = _most_variable(values)
    scaled, mean, spread = _half_scaled(values[:, columns])
    centre = points.mean(axis=0)
    targets = points - centre

    products = scaled.T @ scaled
    products[np.diag_indices_from(products)] += _RIDGE * products.diagonal().mean() + 1e-9
    slopes = solve(products.astype(np.float64), scaled.T @ targets, assume_a="pos")
    unexplained = np.square(scaled @ slopes - targets).sum() / (np.square(targets).sum() or 1.0)

    weights = np.zeros((values.shape[1], points.shape[1]))
    weights[columns] = slopes / spread[:, None]
    return Linear(weights, centre - mean @ weights[columns]), float(1 - unexplained)


def own_axes(values: Array, work: Work) -> Linear:
    """Find the principal axes of a sample of the query."""
    _, mean, spread = _half_scaled(values.astype(np.float32))
    sparse = sp.csr_matrix(values, dtype=np.float32)
    loadings = fit_axes(sparse, _OWN_AXES, weights=1 / spread, work=work).loadings
    return Linear(loadings, -mean @ loadings)


def _standardised_rows(profiles: Array) -> Array:
    return unit_rows(profiles - profiles.mean(axis=1, keepdims=True))


def _half_scaled(values: Array) -> tuple[Array, Array, Array]:
    """Centre and scale genes, but only halfway, or rare ones would be mostly noise."""
    mean = values.mean(axis=0)
    spread = values.std(axis=0)
    spread += spread.mean() or 1.0
    return (values - mean) / spread, mean, spread


def _logistic(values: Array, labels: Array) -> Linear:
    """Fit the log odds of each label, as a function of unscaled values."""
    from sklearn.linear_model import LogisticRegression

    n_labels = n_groups(labels)
    weights = np.zeros((values.shape[1], n_labels), np.float32)
    offset = np.zeros(n_labels, np.float32)
    if n_labels <= 1:
        return Linear(weights, offset)

    model = LogisticRegression(tol=1e-3)
    if "alpha" in model.get_params():  # From scikit-learn 1.10 on
        model.set_params(alpha=_PENALTY)
    else:
        model.set_params(C=1 / _PENALTY)

    labelled = labels >= 0
    scaled, mean, spread = _half_scaled(values[labelled])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A fit that has not converged serves.
        model.fit(scaled, labels[labelled])

    fitted = slice(-len(model.coef_), None)  # Of two labels, only the second has weights.
    weights[:, fitted] = model.coef_.T / spread[:, None]
    offset[fitted] = model.intercept_ - mean @ weights[:, fitted]
    return Linear(weights, offset)
