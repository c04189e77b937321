"""Affinities from distances, and arithmetic on sparse weights."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array
from .search import Neighbors


def adaptive_weights(distances: Array) -> Array:
    """Weigh neighbours as UMAP and scanpy do: 1 for the nearest, falling so that a row sums to log2(k + 1)."""
    if not distances.shape[1]:
        return np.zeros(distances.shape)
    excess = distances.astype(np.float64) - distances[:, :1]
    excess /= np.maximum(excess[:, -1:], np.finfo(np.float64).tiny)
    low, high = np.full((len(excess), 1), -7.0), np.full((len(excess), 1), 7.0)
    for _ in range(20):
        middle = (low + high) / 2
        weights = np.exp(-excess / np.exp(middle))
        wide = weights.sum(axis=1, keepdims=True) > np.log2(excess.shape[1] + 1)
        low, high = np.where(wide, low, middle), np.where(wide, middle, high)
    return weights


def gaussian_weights(distances: Array, bandwidth: float) -> Array:
    """Weigh neighbours with one Gaussian for all points."""
    return np.exp(-0.5 * np.square(distances.astype(np.float64) / bandwidth))


def fuzzy_union(directed: sp.csr_matrix) -> sp.csr_matrix:
    """Join the two directions of each edge as scanpy does, by `a + b - a * b`."""
    return sp.csr_matrix(directed + directed.T - directed.multiply(directed.T))


def adaptive_graph(near: Neighbors) -> sp.csr_matrix:
    """Make scanpy's graph of points, given their neighbours among themselves."""
    return fuzzy_union(near.matrix(adaptive_weights(near.distances), len(near.indices)))


def rows_to_one(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Scale each row that is not empty to sum to 1."""
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    return sp.csr_matrix(sp.diags(1 / np.where(sums > 0, sums, 1)) @ matrix)
