"""Each cluster's own principal axes, on the genes that vary inside it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ..graph.labels import compact, evenly_spaced, group_means, n_groups, one_hot
from ..runtime.compiling import Array
from ..runtime.work import Work
from .values import Block, Genes

_GENES, _AXES = 500, 10
_SEEN_IN = 0.02  # The share of a cluster's cells that must have a gene.
_ALIKE = 50  # Genes of a like mean, whose median variance is taken for noise.
_SAMPLE = 3000  # Cells of a cluster that its genes and axes come from,
_LOADED = 50_000  # and about how many such cells are in memory at a time.


def own_points(genes: Genes, clusters: Sequence[Array], batches: Array, work: Work) -> list[Array]:
    """Place the cells of each cluster on its own axes, free of depth and of each batch's mean."""
    samples = [evenly_spaced(cells, _SAMPLE) for cells in clusters]
    rounds = np.cumsum(list(map(len, samples))) // _LOADED
    loadings: list[sp.csr_matrix] = []
    for turn in np.unique(rounds):
        loadings += _fit(
            genes, [samples[cluster] for cluster in np.flatnonzero(rounds == turn)], batches, work
        )
    cells, sizes = np.concatenate(clusters), list(map(len, clusters))
    placed, owners = np.empty((len(cells), _AXES + 1)), np.repeat(np.arange(len(clusters)), sizes)
    for places, part in genes.map(
        partial(_project, loadings), cells, work, "placing cells on their own axes", owners
    ):
        placed[places] = part
    parts = zip(np.split(placed, np.cumsum(sizes)[:-1]), clusters, strict=True)
    return [
        _cleaned(own[:, :-1], own[:, -1], compact(batches[cells])).astype(np.float32)
        for own, cells in parts
    ]


def _fit(genes: Genes, samples: list[Array], batches: Array, work: Work) -> list[sp.csr_matrix]:
    cells, bounds = np.concatenate(samples), np.cumsum([0, *map(len, samples)])
    values, depth = genes.read(cells, work, "choosing each cluster's genes")

    def fit(cluster: int) -> sp.csr_matrix:
        rows = slice(bounds[cluster], bounds[cluster + 1])
        own, groups = values[rows], compact(batches[cells[rows]])
        chosen, loadings = (
            _varying(own, groups, ~genes.mitochondrial),
            np.zeros((own.shape[1], _AXES), np.float32),
        )
        if count := min(_AXES, len(chosen)):
            dense = _cleaned(own[:, chosen].toarray(), depth[rows], groups)
            loadings[chosen, :count] = eigh(
                dense.T @ dense, subset_by_index=(len(chosen) - count, len(chosen) - 1)
            )[1]
        return sp.csr_matrix(loadings)

    return work.map(fit, range(len(samples)))


def _varying(values: sp.csr_matrix, batches: Array, allowed: Array) -> Array:
    """Choose the genes whose variance within batches most exceeds that of genes with a like mean."""
    n, width = values.shape
    seen = np.flatnonzero(
        allowed & (np.bincount(values.indices[values.data > 0], minlength=width) >= _SEEN_IN * n)
    )
    if len(seen) <= _GENES:
        return seen
    sums = one_hot(batches, n_groups(batches)).T.tocsr().astype(np.float64) @ values
    squares = np.bincount(values.indices, np.square(values.data), width) - sums.power(2).T @ (
        1 / np.bincount(batches)
    )
    seen = seen[np.argsort(sums.sum(axis=0).A1[seen], kind="stable")]
    excess = [
        own / (np.median(own) or 1.0) for own in np.array_split(squares[seen], len(seen) // _ALIKE)
    ]
    return np.sort(seen[np.argsort(-np.concatenate(excess), kind="stable")[:_GENES]])


def _cleaned(values: Array, depth: Array, batches: Array) -> Array:
    """Centre each batch, and regress out the logarithm of depth."""
    values, logs = (
        part - group_means(part, batches)[batches] for part in (values, np.log1p(depth))
    )
    return values - np.outer(logs, logs @ values / max(logs @ logs, 1e-9))


def _project(loadings: list[sp.csr_matrix], block: Block, owners: Array) -> Array:
    placed = np.empty((len(owners), _AXES + 1))
    placed[:, -1] = block.depth
    for owner in np.unique(owners):
        placed[owners == owner, :-1] = block.values[owners == owner] @ loadings[owner].toarray()
    return placed
