"""Counts of blood cells with real genes: those that scanpy ships, and samples drawn from them."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._runtime.arguments import Seed, check_count, draw_seed
from .._runtime.kernel import Array

# Each type's share of the cells, and the authors' label of the real cells that it is drawn from.
_TYPES = {
    "T cell": (0.38, "CD4+/CD25 T Reg"),
    "Monocyte": (0.24, "CD14+ Monocyte"),
    "B cell": (0.16, "CD19+ B"),
    "NK cell": (0.12, "CD56+ NK"),
    "Dendritic cell": (0.07, "Dendritic"),
}
_DOUBLETS = 0.03
_MOLECULES = 600
# Standard deviations of logarithms: of a cell's depth, of a gene in a sample, and in a cell.
_DEPTH_SPREAD = 0.3
_BATCH_SPREAD = 0.3
_CELL_SPREAD = 0.3
# The same, of a gene's efficiency in another lab.
_LAB_SPREAD = 0.7
# Treatment multiplies these genes by this.
_INDUCED = ("ISG20", "IFITM2", "IFITM3", "IRF7", "LY6E", "OAS1", "IFITM1")
_INDUCTION = 4
# The types that carry each antibody's antigen, and their mean count of it, and that of the others.
_ANTIBODIES = {
    "CD3": ("CD4 T cell", "CD8 T cell", "Doublet"),
    "CD4": ("CD4 T cell", "Doublet"),
    "CD8": ("CD8 T cell",),
    "CD14": ("Monocyte", "Doublet"),
    "CD19": ("B cell",),
    "CD56": ("NK cell",),
    "CD11c": ("Monocyte", "Dendritic cell", "Doublet"),
}
_BOUND = 150
_BACKGROUND = 8


def blood(
    n_cells: int = 2000,
    *,
    n_samples: int = 1,
    n_treated: int = 0,
    other_lab: bool = False,
    antibodies: bool = False,
    rng: Seed = 0,
) -> AnnData:
    """Draw raw counts of five types of blood cell, with doublets and a batch effect.

    Each type has the mean profile of real cells in :func:`scanpy.datasets.pbmc68k_reduced` (Zheng
    et al. 2017), so its 765 genes and its markers are real. The cells are simulated, and far tidier
    than real ones.

    Parameters
    ----------
    n_cells
        The number of cells in all. Three in a hundred are doublets of a T cell and a monocyte.
    n_samples
        The number of samples. Each multiplies every gene by a factor of its own.
    n_treated
        So many of the samples, the last, are treated, as `obs["condition"]` says. They have twice
        as many monocytes, and more of the genes that interferon induces.
    other_lab
        Measure the cells by another protocol: half as deep, with an efficiency for each gene.
    antibodies
        Add their counts, as `obsm["protein"]`. Only these part CD4 from CD8 T cells, and
        `obs["label_fine"]` has that finer label.
    rng
        A seed or a numpy Generator.

    Returns
    -------
    AnnData
        Sparse counts in `X`, with `obs["sample"]`, and each cell's true type in `obs["label"]`.

    Examples
    --------
    >>> import ffc
    >>> ffc.datasets.blood(300, n_samples=2).obs["sample"].cat.categories.to_list()
    ['donor1', 'donor2']
    """
    n_cells = check_count("n_cells", n_cells)
    n_samples = check_count("n_samples", n_samples)
    if check_count("n_treated", n_treated, least=0) > n_samples:
        raise ValueError(f"n_treated is {n_treated}, but there are only {n_samples} samples.")
    seed = draw_seed(rng)
    generator = np.random.default_rng(seed)
    # The options draw from a stream of their own, so that a seed's plain cells stay as they are.
    for_options = np.random.default_rng([seed, 1])

    real = real_counts()
    profiles = {name: _profile(real, label) for name, (_, label) in _TYPES.items()}
    profiles["Doublet"] = profiles["T cell"] + profiles["Monocyte"]
    means = _MOLECULES * np.array(list(profiles.values()))
    shares = [*(share for share, _ in _TYPES.values()), _DOUBLETS]

    types = generator.choice(len(shares), n_cells, p=shares)
    samples = np.arange(n_cells) * n_samples // n_cells
    batch_effects = generator.lognormal(0, _BATCH_SPREAD, (n_samples, real.n_vars))

    is_treated = samples >= n_samples - n_treated
    treated_shares = np.where(np.array(list(profiles)) == "Monocyte", 2, 1) * shares
    treated_shares /= treated_shares.sum()
    types[is_treated] = for_options.choice(len(shares), is_treated.sum(), p=treated_shares)
    is_induced = real.var_names.isin(_INDUCED)
    if other_lab:
        efficiency = for_options.lognormal(0, _LAB_SPREAD, real.n_vars)
        means *= efficiency / efficiency.mean() / 2

    blocks = []
    for cells in np.array_split(np.arange(n_cells), n_cells // 1000 + 1):
        expected = means[types[cells]] * generator.lognormal(0, _DEPTH_SPREAD, (len(cells), 1))
        expected *= generator.lognormal(0, _CELL_SPREAD, expected.shape)
        if n_samples > 1:
            expected *= batch_effects[samples[cells]]
        expected[np.ix_(is_treated[cells], is_induced)] *= _INDUCTION
        blocks.append(sp.csr_matrix(generator.poisson(expected).astype(np.float32)))

    donors = [f"donor{number + 1}" for number in range(n_samples)]
    obs = pd.DataFrame(index=[f"cell{cell}" for cell in range(n_cells)])
    obs["sample"] = pd.Categorical.from_codes(samples, donors)
    obs["label"] = pd.Categorical.from_codes(types, list(profiles))
    if n_treated:
        obs["condition"] = pd.Categorical.from_codes(is_treated.astype(int), ["control", "treated"])

    adata = AnnData(sp.vstack(blocks, "csr"), obs=obs, var=real.var)
    if antibodies:
        _add_antibodies(adata, for_options)
    return adata


def _add_antibodies(adata: AnnData, generator: np.random.Generator) -> None:
    subsets = generator.choice(["CD4 T cell", "CD8 T cell"], adata.n_obs, p=[0.6, 0.4])
    labels = np.where(adata.obs["label"] == "T cell", subsets, adata.obs["label"].astype(str))
    is_bound = np.column_stack([np.isin(labels, types) for types in _ANTIBODIES.values()])
    expected = np.where(is_bound, _BOUND, _BACKGROUND)
    counts = generator.poisson(expected * generator.lognormal(0, _CELL_SPREAD, expected.shape))

    adata.obs["label_fine"] = pd.Categorical(labels)
    adata.obsm["protein"] = pd.DataFrame(counts, adata.obs_names, list(_ANTIBODIES))


def real_counts() -> AnnData:
    """Recover the counts of scanpy's 700 blood cells from their logarithms, with their UMAP."""
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The file has an old layout.
        stored = sc.datasets.pbmc68k_reduced()

    # The smallest value of each cell stands for one molecule.
    normalised = np.expm1(stored.raw.X.toarray())
    units = np.where(normalised > 0, normalised, np.inf).min(axis=1, keepdims=True)
    counts = sp.csr_matrix(np.rint(normalised / units), dtype=np.float32)
    return AnnData(
        counts,
        obs=stored.obs[["bulk_labels"]].copy(),
        var=stored.raw.var[[]].rename_axis(None),
        obsm={"X_umap": stored.obsm["X_umap"]},
    )


def _profile(real: AnnData, label: str) -> Array:
    totals = (real.obs["bulk_labels"] == label).to_numpy(np.float64) @ real.X
    return totals / totals.sum()
