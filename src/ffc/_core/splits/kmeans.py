"""A small k-means that starts from halvings, so that nothing in it is random."""

import numpy as np

from ..runtime.compiling import Array, kernel

_PIECES = 6
_ROUNDS = 3


def kmeans_masks(points: Array) -> Array:
    """Cut points into a few pieces, and return pieces x points masks."""
    n_points, n_axes = points.shape
    labels = np.zeros(n_points, np.uint32)
    centres = np.zeros((_PIECES, n_axes))
    squares = np.zeros((_PIECES, n_axes))
    sizes = np.zeros(_PIECES)
    scratch = np.empty((2, n_points))
    # With axes as rows, the inner loops run along memory and are vectorised.
    _kmeans(np.ascontiguousarray(points.T), labels, centres, squares, sizes, scratch)
    return labels == np.arange(_PIECES)[:, None]


@kernel
def _kmeans(
    axes: Array, labels: Array, centres: Array, squares: Array, sizes: Array, scratch: Array
) -> None:
    """Halve the widest piece, run a few rounds of k-means, and repeat."""
    for n_pieces in range(2, len(centres) + 1):
        _find_centres(axes, labels, n_pieces, centres, sizes)
        _halve_widest(axes, labels, centres, squares, n_pieces - 1)
        for _ in range(_ROUNDS):
            _find_centres(axes, labels, n_pieces, centres, sizes)
            _assign(axes, labels, n_pieces, centres, scratch[0], scratch[1])


@kernel
def _find_centres(axes: Array, labels: Array, n_pieces: int, centres: Array, sizes: Array) -> None:
    """Average the points of each piece. An empty piece has its centre at 0."""
    for piece in range(n_pieces):
        sizes[piece] = 1e-9
        for axis in range(len(axes)):
            centres[piece, axis] = 0
    for point, piece in enumerate(labels):
        sizes[piece] += 1
        for axis in range(len(axes)):
            centres[piece, axis] += axes[axis, point]
    for piece in range(n_pieces):
        for axis in range(len(axes)):
            centres[piece, axis] /= sizes[piece]


@kernel
def _assign(
    axes: Array, labels: Array, n_pieces: int, centres: Array, least: Array, distances: Array
) -> None:
    """Give each point to its nearest centre."""
    for piece in range(n_pieces):
        for point in range(len(labels)):
            distances[point] = 0
        for axis in range(len(axes)):
            centre = centres[piece, axis]
            for point in range(len(labels)):
                distances[point] += (axes[axis, point] - centre) ** 2

        # Both values are always written, so that this loop has no branch.
        for point in range(len(labels)):
            is_nearer = (distances[point] < least[point]) | (piece == 0)
            least[point] = distances[point] if is_nearer else least[point]
            labels[point] = piece if is_nearer else labels[point]


@kernel
def _halve_widest(axes: Array, labels: Array, centres: Array, squares: Array, new: int) -> None:
    """Give the label `new` to the upper half of the widest piece, along its widest axis."""
    for piece in range(new):
        for axis in range(len(axes)):
            squares[piece, axis] = 0
    for point, piece in enumerate(labels):
        for axis in range(len(axes)):
            squares[piece, axis] += (axes[axis, point] - centres[piece, axis]) ** 2

    widest = 0
    along = 0
    for piece in range(new):
        for axis in range(len(axes)):
            if squares[piece, axis] > squares[widest, along]:
                widest = piece
                along = axis

    for point in range(len(labels)):
        if labels[point] == widest and axes[along, point] > centres[widest, along]:
            labels[point] = new
