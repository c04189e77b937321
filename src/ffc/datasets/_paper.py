"""Seeded simulations, at the settings of Chen et al. (2022)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._runtime.arguments import Seed, check_count, check_positive, draw_seed
from .._runtime.kernel import Array


def ring(n_cells: int = 500, *, n_clusters: int = 8, sigma: float = 0.15, rng: Seed = 0) -> AnnData:
    """Draw Gaussians of equal size, centred evenly on the unit circle.

    Parameters
    ----------
    n_cells, n_clusters, sigma
        The number of points, the number of Gaussians, and their standard deviation.
    rng
        A seed or a numpy Generator.

    Returns
    -------
    AnnData
        The points in `X` and in `obsm["X_ring"]`, and their Gaussian in `obs["label"]`.

    Examples
    --------
    >>> import ffc
    >>> ffc.datasets.ring().shape
    (500, 2)
    """
    generator = np.random.default_rng(draw_seed(rng))
    n_cells = check_count("n_cells", n_cells)
    n_clusters = check_count("n_clusters", n_clusters)

    labels = generator.permutation(n_cells) % n_clusters
    angle = 2 * np.pi * labels / n_clusters
    noise = generator.normal(scale=check_positive("sigma", sigma), size=(n_cells, 2))
    points = (np.column_stack([np.cos(angle), np.sin(angle)]) + noise).astype(np.float32)
    return AnnData(
        points,
        obs=_cells(labels, [str(label) for label in range(n_clusters)]),
        var=pd.DataFrame(index=["x", "y"]),
        obsm={"X_ring": points.copy()},
    )


def groups(
    n_cells: int = 1000,
    n_genes: int = 5000,
    *,
    proportions: Sequence[float] = (0.45, 0.15, 0.15, 0.15, 0.1),
    de_prob: float = 0.1,
    de_loc: float = 0.1,
    outlier_prob: float = 0.2,
    outlier_scale: float = 1.5,
    rng: Seed = 0,
) -> AnnData:
    """Draw counts for discrete cell types, after Splatter's model (Zappia et al. 2017).

    Parameters
    ----------
    n_cells, n_genes
        The shape of the result.
    proportions
        The expected share of each group.
    de_prob, de_loc
        The chance that a gene differs in a group, and the mean log size of that difference.
    outlier_prob, outlier_scale
        The chance that a gene is highly expressed everywhere, and the log spread among such genes.
    rng
        A seed or a numpy Generator.

    Returns
    -------
    AnnData
        Sparse counts in `X`, and each cell's group in `obs["label"]`.

    Examples
    --------
    >>> import ffc
    >>> ffc.datasets.groups(100, 200).obs["label"].cat.categories.size
    5
    """
    return _simulate(
        n_cells,
        n_genes,
        proportions=proportions,
        de_prob=de_prob,
        de_loc=de_loc,
        outlier_prob=outlier_prob,
        outlier_scale=outlier_scale,
        rng=rng,
        on_paths=False,
    )


def paths(
    n_cells: int = 1000,
    n_genes: int = 5000,
    *,
    proportions: Sequence[float] = (0.35, 0.25, 0.25, 0.15),
    de_prob: float = 0.5,
    de_loc: float = 0.2,
    outlier_prob: float = 0.1,
    outlier_scale: float = 0.25,
    rng: Seed = 0,
) -> AnnData:
    """Draw counts for cells on straight paths out of one stem state, as :func:`groups` does.

    Parameters
    ----------
    n_cells, n_genes, proportions, de_prob, de_loc, outlier_prob, outlier_scale, rng
        As in :func:`groups`, for the ends of the paths.

    Returns
    -------
    AnnData
        Sparse counts in `X`, each cell's path in `obs["label"]`, and its progress from 0 to 1 in
        `obs["time"]`.

    Examples
    --------
    >>> import ffc
    >>> bool(ffc.datasets.paths(100, 200).obs["time"].between(0, 1).all())
    True
    """
    return _simulate(
        n_cells,
        n_genes,
        proportions=proportions,
        de_prob=de_prob,
        de_loc=de_loc,
        outlier_prob=outlier_prob,
        outlier_scale=outlier_scale,
        rng=rng,
        on_paths=True,
    )


def _cells(labels: Array, names: list[str]) -> pd.DataFrame:
    index = [f"cell{cell}" for cell in range(len(labels))]
    return pd.DataFrame({"label": pd.Categorical.from_codes(labels, names)}, index=index)


def _simulate(
    n_cells: int,
    n_genes: int,
    *,
    proportions: Sequence[float],
    de_prob: float,
    de_loc: float,
    outlier_prob: float,
    outlier_scale: float,
    rng: Seed,
    on_paths: bool,
) -> AnnData:
    """Follow Splatter's model. The unnamed numbers are its defaults."""
    n_cells = check_count("n_cells", n_cells)
    n_genes = check_count("n_genes", n_genes)
    shares = np.array([check_positive("proportions", share) for share in proportions])
    if not (len(shares) and 0 <= de_prob <= 1 and 0 <= outlier_prob <= 1):
        raise ValueError(
            "proportions must not be empty, and de_prob and outlier_prob must lie from 0 to 1."
        )
    generator = np.random.default_rng(draw_seed(rng))

    base_means = generator.gamma(0.6, 1 / 0.3, n_genes)
    outlier_means = np.median(base_means) * generator.lognormal(4, outlier_scale, n_genes)
    base_means = np.where(generator.random(n_genes) < outlier_prob, outlier_means, base_means)

    shape = (len(shares), n_genes)
    log_folds = np.abs(generator.normal(de_loc, 0.4, shape)) * generator.choice([-1, 1], shape)
    differs = generator.random(shape) < de_prob
    group_means = base_means * np.exp(log_folds * differs)
    variability = np.sqrt(60 / generator.chisquare(60, n_genes))

    # A cell of a group is one at the end of its path.
    labels = generator.choice(len(shares), n_cells, p=shares / shares.sum())
    time = generator.random(n_cells) if on_paths else np.ones(n_cells)
    blocks = []
    for cells in np.array_split(np.arange(n_cells), n_cells // 1000 + 1):
        expected = base_means + time[cells, None] * (group_means[labels[cells]] - base_means)
        depth = generator.lognormal(11, 0.2, (len(cells), 1))
        expected *= depth / expected.sum(axis=1, keepdims=True)
        dispersion = np.square((0.1 + 1 / np.sqrt(expected + 1e-12)) * variability)
        counts = generator.poisson(generator.gamma(1 / dispersion, expected * dispersion))
        blocks.append(sp.csr_matrix(counts.astype(np.float32)))

    prefix = "path" if on_paths else "group"
    obs = _cells(labels, [f"{prefix}{number + 1}" for number in range(len(shares))])
    if on_paths:
        obs["time"] = time
    var = pd.DataFrame(index=[f"gene{gene}" for gene in range(n_genes)])
    return AnnData(sp.vstack(blocks, "csr"), obs=obs, var=var)
