"""Coordinates from a graph alone."""

import numpy as np
import scipy.sparse as sp

from ..runtime.compiling import Array

_AXES = 6
# Further vectors let the wanted ones converge sooner.
_SPARE_VECTORS = 2
# Rounds of a Chebyshev filter of this degree, with the vectors made orthogonal between them.
_ROUNDS = 3
_DEGREE = 8
# The filter flattens the eigenvalues between these, which are noise in a neighbour graph.
_DAMPED_FROM = -0.7
_DAMPED_TO = 0.6
# Added to each degree, as a share of the mean, or a few dangling cells would take an axis.
_REGULARISATION = 0.1
# Axes are weighed as by this many steps of a random walk.
_DIFFUSION_STEPS = 8


def spectral_coordinates(matrix: sp.csr_matrix) -> Array:
    """Place nodes on the leading eigenvectors of the normalised graph, less the trivial one."""
    n_nodes = matrix.shape[0]
    degree = matrix @ np.ones(n_nodes, np.float32)
    degree = degree + np.float32(_REGULARISATION * degree.mean() + 1e-30)
    scale = (1 / np.sqrt(degree))[:, None]

    def walk(vectors: Array) -> Array:
        return scale * (matrix @ (scale * vectors))

    n_vectors = min(_AXES + _SPARE_VECTORS, n_nodes)
    vectors = np.random.default_rng(0).standard_normal((n_nodes, n_vectors), np.float32)
    vectors[:, :1] = 1 / scale  # Close to the trivial eigenvector

    middle = (_DAMPED_FROM + _DAMPED_TO) / 2
    half_width = (_DAMPED_TO - _DAMPED_FROM) / 2
    for _ in range(_ROUNDS):
        # Chebyshev's recurrence: T(n + 1) = 2 x T(n) - T(n - 1)
        previous = vectors
        vectors = (walk(vectors) - middle * vectors) / half_width
        for _ in range(_DEGREE - 1):
            following = (walk(vectors) - middle * vectors) * (2 / half_width) - previous
            previous = vectors
            vectors = following
        vectors, _ = np.linalg.qr(vectors)

    # The eigenvalues rise, so the trivial one is last.
    eigenvalues, rotation = np.linalg.eigh(vectors.T @ walk(vectors))
    wanted = np.arange(len(eigenvalues) - 1)[::-1][:_AXES]
    weights = np.maximum(eigenvalues[wanted], 0.1) ** _DIFFUSION_STEPS
    coordinates = scale * (vectors @ (rotation[:, wanted] * weights))
    return coordinates / (np.abs(coordinates).max() or 1.0)
