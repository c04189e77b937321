"""Cells in two dimensions: a UMAP of a graph, and places for more cells among their neighbours.

The layout is UMAP's (McInnes et al. 2018), with scanpy's `min_dist`. It is written out here because
importing umap-learn compiles a neighbour search, which takes up to a minute and is not needed.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_blocks
from .._runtime.threads import Work
from .labels import evenly_spaced
from .weights import rows_to_one

# Cells at the distance d are alike by `1 / (1 + a * d ** (2 * b))`. These give a `min_dist` of 0.5.
_A = 0.583
_B = 1.334
_EPOCHS = 250
# Many cells settle in fewer, since each region has more edges.
_MANY_CELLS = 10_000
_EPOCHS_OF_MANY = 120
# For each edge that pulls a cell, so many random cells push it,
_PUSHES = 4
# each by this many times UMAP's force, which keeps as many neighbours together in fewer epochs.
_PUSH = 2.5
# No force moves a cell further than this.
_MOST_MOVE = 4.0
# The start has this area for each cell, within these widths. A crowded one unfolds slowly.
_START_AREA = 0.04
_START_WIDTHS = (10, 25)
# It is smoothed for so many steps, so that each cluster starts whole.
_START_STEPS = 10
# The main axes are found on so many cells.
_FITTED = 10_000
# Forces are looked up by distance, in steps of one over this. A power would take most of the time.
_STEPS_PER_UNIT = 64
_MOST_DISTANCE = 64
# An edge takes far longer here than in most passes, so fewer are worth the threads.
_EDGES_WORTH_THREADS = 50_000

# Weights are raised to this power, which keeps cells from crowding the middle of their cluster.
_SHARPNESS = 3
# The weight of a neighbour in another cluster. A mean over two clusters would fall between them.
_OTHER_CLUSTER = 1e-9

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


def umap_layout(graph: sp.csr_matrix, points: Array, work: Work, seed: int = 0) -> Array:
    """Lay out a symmetric graph, starting from the two main axes of its cells' `points`."""
    rng = np.random.default_rng(seed)
    places = _start(graph, points, rng)
    shares = (graph.data / graph.data.max(initial=1e-30)).astype(np.float32)
    edges = (graph.indptr.astype(np.int64), graph.indices.astype(np.int32), shares)
    blocks = row_blocks(edges[0], work.n_jobs, least=_EDGES_WORTH_THREADS)

    squares = np.square((np.arange(_MOST_DISTANCE * _STEPS_PER_UNIT) + 0.5) / _STEPS_PER_UNIT)
    likeness = 1 / (1 + _A * squares**_B)
    pull = -2 * _A * _B * squares ** (_B - 1) * likeness
    push = 2 * _B * likeness / (squares + 0.001)
    forces = np.column_stack([pull, _PUSH * push]).astype(np.float32)

    n_epochs = _EPOCHS if len(places) <= _MANY_CELLS else _EPOCHS_OF_MANY
    shuffled = rng.permutation(len(places))
    for epoch in range(n_epochs):
        work.report("laying out a UMAP", epoch / n_epochs)
        # Each cell moves by itself, among the others as they lay, so that threads cannot matter.
        before = places.copy()
        pushers = before.take(shuffled, axis=0)
        firsts = rng.integers(len(places), size=len(places))
        # Cooling by the square keeps as many neighbours as umap-learn does in twice the epochs.
        rate = np.float32((1 - epoch / n_epochs) ** 2)
        step = partial(_run_epoch, places, before, *edges, pushers, firsts, forces, epoch, rate)
        work.map(step, blocks)
    return places


def _start(graph: sp.csr_matrix, points: Array, rng: np.random.Generator) -> Array:
    walk = rows_to_one(graph + sp.identity(len(points)))
    flat = flattened(points / (np.abs(points).max() or 1.0))
    for _ in range(_START_STEPS):
        flat = walk @ flat
    width = np.clip(np.sqrt(_START_AREA * len(flat)), *_START_WIDTHS)
    flat *= width / np.maximum(np.ptp(flat, axis=0), 1e-30)
    # Cells in one place could not push each other apart.
    return (flat + rng.normal(0, 0.01, flat.shape)).astype(np.float32)


def flattened(points: Array) -> Array:
    """Project points on their two main axes."""
    centre = points.mean(axis=0)
    _, _, axes = np.linalg.svd(evenly_spaced(points, _FITTED) - centre, full_matrices=False)
    flat = np.zeros((len(points), 2))
    flat[:, : len(axes)] = (points - centre) @ axes[:2].T
    return flat


def place_among(
    layout: Array, weights: sp.csr_matrix, *, clusters: Array, drawn_clusters: Array
) -> tuple[Array, Array]:
    """Average the places of each cell's neighbours. Also return a mask of the cells that have any.

    `weights` is cells x cells of the layout, and `drawn_clusters` are the clusters of the latter.
    """
    is_drawn = np.isfinite(layout.sum(axis=1))
    edges = weights.tocoo()
    same_cluster = drawn_clusters[edges.col] == clusters[edges.row]
    sharpened = edges.data**_SHARPNESS * np.where(same_cluster, 1, _OTHER_CLUSTER)
    sharpened *= is_drawn[edges.col]

    neighbors = rows_to_one(sp.csr_matrix((sharpened, (edges.row, edges.col)), edges.shape))
    return neighbors @ np.where(is_drawn[:, None], layout, 0), neighbors @ is_drawn > 0


@kernel
def _run_epoch(
    places: Array,
    before: Array,
    indptr: Array,
    indices: Array,
    shares: Array,
    pushers: Array,
    firsts: Array,
    forces: Array,
    epoch: int,
    rate: float,
    block: tuple[int, int],
) -> None:
    """Draw each cell to its neighbours, and push it from the `pushers` that follow its first."""
    for cell in range(block[0], block[1]):
        x, y = before[cell, 0], before[cell, 1]
        pusher = firsts[cell]
        for edge in range(indptr[cell], indptr[cell + 1]):
            # An edge takes part in a share of the epochs that follows its weight.
            if int((epoch + 1) * shares[edge]) == int(epoch * shares[edge]):
                continue
            # It pulls twice, since its other end does not move this cell.
            other = indices[edge]
            across, up = _move(x - before[other, 0], y - before[other, 1], forces, np.int64(0))
            across += across
            up += up

            # All forces are taken at one place, so the processor can work on them side by side.
            for _ in range(_PUSHES):
                pusher = pusher + 1 if pusher + 1 < len(pushers) else 0
                away = (x - pushers[pusher, 0], y - pushers[pusher, 1])
                more_across, more_up = _move(away[0], away[1], forces, np.int64(1))
                across += more_across
                up += more_up
            x += rate * across
            y += rate * up
        places[cell, 0], places[cell, 1] = x, y


@kernel
def _move(across: float, up: float, forces: Array, kind: int) -> tuple[float, float]:
    distance = np.sqrt(across * across + up * up)
    force = forces[min(int(distance * _STEPS_PER_UNIT), len(forces) - 1), kind]
    force = min(force, np.float32(_MOST_MOVE) / distance)
    return force * across, force * up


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
