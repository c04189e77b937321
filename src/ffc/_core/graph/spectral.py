"""Coordinates from a graph alone."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array

_AXES = 6
_SPARE = 2  # Further vectors, which let the wanted ones converge sooner.
_ROUNDS, _DEGREE = 3, 8  # Chebyshev filters of this degree, with the vectors made orthogonal between them.
_DAMPED = (-0.7, 0.6)  # The filter flattens these eigenvalues, which are noise in a neighbour graph.
_SLACK = 0.1  # Added to each degree, as a share of the mean, or a few dangling cells would take an axis.
_STEPS = 8  # Axes are weighed as by this many steps of a random walk.


def spectral_coordinates(matrix: sp.csr_matrix) -> Array:
    """Place nodes on the leading eigenvectors of the normalised graph, less the trivial one."""
    n = matrix.shape[0]
    degree = matrix @ np.ones(n, np.float32)
    scale = (1 / np.sqrt(degree + np.float32(_SLACK * degree.mean() + 1e-30)))[:, None]
    middle, half = sum(_DAMPED) / 2, (_DAMPED[1] - _DAMPED[0]) / 2

    def walk(vectors: Array) -> Array:
        return scale * (matrix @ (scale * vectors))

    vectors = np.random.default_rng(0).standard_normal((n, min(_AXES + _SPARE, n)), np.float32)
    vectors[:, :1] = 1 / scale
    for _ in range(_ROUNDS):
        last, vectors = vectors, (walk(vectors) - middle * vectors) / half
        for _ in range(_DEGREE - 1):
            last, vectors = vectors, (walk(vectors) - middle * vectors) * (2 / half) - last
        vectors = np.linalg.qr(vectors)[0]
    values, rotation = np.linalg.eigh(vectors.T @ walk(vectors))
    wanted = np.arange(len(values) - 1)[::-1][:_AXES]
    coordinates = scale * (vectors @ (rotation[:, wanted] * np.maximum(values[wanted], 0.1) ** _STEPS))
    return coordinates / (np.abs(coordinates).max() or 1.0)
