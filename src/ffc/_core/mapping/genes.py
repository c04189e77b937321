"""What a reference's genes say: a second voter, a profile of each group, and the genes that a query lacks."""

import warnings
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve

from ..graph.labels import group_means, intersect, n_groups
from ..graph.search import unit_rows
from ..runtime.compiling import Array
from ..splits.hierarchy import MIN_SIZE
from ..splits.separation import Axes

MOST_GENES = 2000  # That the voter and the regression read.
_PENALTY = 30.0  # Of the logistic regression: 1 over scikit-learn's C.
_RIDGE = 0.3  # Of the regression to an embedding, as a share of the genes' mean variance.
_TELLING = 300  # Genes over which profiles are compared.
_OWN_AXES = 20  # On which a query is clustered.


class Factors(NamedTuple):
    """Genes as a linear function of the embedding, with noise. That foretells any genes from any others."""

    mean: Array
    slopes: Array  # Genes x axes
    noise: Array

    @classmethod
    def fit(cls, values: Array, points: Array) -> Self:
        """Fit it to cells x genes."""
        whitened, variance = Axes(points).whitened.astype(values.dtype), values.var(axis=0)
        slopes = values.T @ whitened / len(values)
        unexplained = np.maximum(variance - np.square(slopes).sum(axis=1), 0)
        return cls(values.mean(axis=0), slopes, unexplained + 0.1 * variance.mean() + 1e-30)

    def complete(self, values: Array, present: Array) -> Array:
        """Fill the columns that are not `present` with what is expected of each cell, in place."""
        if not present.all():
            weighed = self.slopes[present] / self.noise[present, None]
            precision = np.eye(self.slopes.shape[1]) + self.slopes[present].T @ weighed
            places = solve(precision, ((values[:, present] - self.mean[present]) @ weighed).T, assume_a="pos").T
            values[:, ~present] = self.mean[~present] + places @ self.slopes[~present].T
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
        columns = most_variable(values)
        values = values[:, columns]
        groups = np.zeros(len(values), np.uint32)
        for labels in labellings:
            groups = intersect(groups, (labels + 1).astype(np.uint32))
        sizes = np.bincount(groups)
        profiles = group_means(values, groups)[sizes >= min(MIN_SIZE, int(sizes.max()))]
        return cls(columns, [_logistic(values, labels) for labels in labellings], profiles.astype(np.float32))

    def telling(self, present: Array) -> Array:
        """Choose, among the `columns` that a query has, those that differ most between the groups."""
        places = np.flatnonzero(present[self.columns])
        return places[np.argsort(-self.profiles[:, places].var(axis=0), kind="stable")[:_TELLING]]

    def likeness(self, means: Array, telling: Array) -> Array:
        """Correlate mean profiles with the reference's, around the mean of those. Return the best for each."""
        centre = self.profiles[:, telling].mean(axis=0)
        ours, theirs = (part - centre for part in (self.profiles[:, telling], means))
        ours, theirs = (unit_rows(part - part.mean(axis=1, keepdims=True)) for part in (ours, theirs))
        return (theirs @ ours.T).max(axis=1)


def most_variable(values: Array) -> Array:
    """Choose up to `MOST_GENES` columns."""
    return np.sort(np.argsort(-values.var(axis=0), kind="stable")[:MOST_GENES])


def regress(values: Array, points: Array) -> tuple[Linear, float]:
    """Fit a ridge regression from genes to an embedding. Also return the share of its variance that this explains."""
    columns, centre = most_variable(values), points.mean(axis=0)
    scaled, mean, spread = _standardised(values[:, columns])
    products = scaled.T @ scaled
    products[np.diag_indices_from(products)] += _RIDGE * products.diagonal().mean() + 1e-9
    slopes = solve(products.astype(np.float64), scaled.T @ (points - centre), assume_a="pos")
    weights = np.zeros((values.shape[1], points.shape[1]))
    weights[columns] = slopes / spread[:, None]
    missed = np.square(scaled @ slopes - (points - centre)).sum() / (np.square(points - centre).sum() or 1.0)
    return Linear(weights, centre - mean @ weights[columns]), float(1 - missed)


def own_axes(values: Array) -> Linear:
    """Find the principal axes of a sample of the query."""
    from sklearn.utils.extmath import randomized_svd

    scaled, mean, spread = _standardised(values.astype(np.float32))
    weights = randomized_svd(scaled, _OWN_AXES, n_iter=3, random_state=0)[2].T / spread[:, None]
    return Linear(weights, -mean @ weights)


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """Centre and scale genes, but only halfway, or rare ones would be mostly noise."""
    mean, spread = values.mean(axis=0), values.std(axis=0)
    spread += spread.mean() or 1.0
    return (values - mean) / spread, mean, spread


def _logistic(values: Array, labels: Array) -> Linear:
    from sklearn.linear_model import LogisticRegression

    weights, offset = np.zeros((values.shape[1], n_groups(labels)), np.float32), np.zeros(n_groups(labels), np.float32)
    if len(offset) > 1:
        scaled, mean, spread = _standardised(values[labels >= 0])
        model = LogisticRegression(tol=1e-3)
        model.set_params(**({"alpha": _PENALTY} if "alpha" in model.get_params() else {"C": 1 / _PENALTY}))  # From 1.10
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A rough fit serves.
            model.fit(scaled, labels[labels >= 0])
        fitted = slice(-len(model.coef_), None)  # Of two labels, only the second has weights.
        weights[:, fitted] = model.coef_.T / spread[:, None]
        offset[fitted] = model.intercept_ - mean @ weights[:, fitted]
    return Linear(weights, offset)
