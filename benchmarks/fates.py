"""Fates: entropy against time on real trajectories, and the cost of a million cells."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import KEY, embedded, matrix_bytes, peak_bytes, report, seconds
from scipy.stats import entropy, spearmanr

import ffc

# Model-labelled, from the authors' types.
ENDS = {
    "packer_neurons": ["ADL", "ASG", "AWA", "AWB", "AWC"],
    "pancreas_endocrine": ["Alpha", "Beta", "Delta", "Epsilon"],
    "buenrostro_atac": ["CLP", "GMP", "MEP", "pDC"],
    "paul15": ["Basophils", "Erythrocyte", "Megakaryocytes", "Monocytes", "Neutrophils"],
}
_N_ENDS = 10


def with_time(folder: Path) -> None:
    """Correlate both entropies with `obs["time"]`, among the cells that are in no end."""
    rows = {}
    for name, ends in ENDS.items():
        stored = ad.read_h5ad(folder / f"{name}.h5ad")
        points = stored.obsm["X_pca"]
        adata = ad.AnnData(points, obs=stored.obs, obsm={"X_pca": points})  # The peers need an X.
        ffc.pp.neighbors(adata, use_rep="X_pca")
        ffc.tl.forest_fire(adata)
        ffc.tl.fates(adata, ends, "label")

        entropies = {key: adata.obs[f"{key}_entropy"].to_numpy() for key in (KEY, "fate")}
        for peer, compute in {"cellrank": _cellrank, "palantir": _palantir}.items():
            if find_spec(peer):
                entropies[peer] = compute(adata.copy(), ends)

        before = ~adata.obs["label"].isin(ends).to_numpy()
        rows[name] = {
            key: spearmanr(values[before], adata.obs["time"][before], nan_policy="omit")[0]
            for key, values in entropies.items()
        }
    report("fates", rows)


def _cellrank(adata: ad.AnnData, ends: list[str]) -> np.ndarray:
    """Give CellRank the same graph and ends, with no direction."""
    import cellrank

    kernel = cellrank.kernels.ConnectivityKernel(adata).compute_transition_matrix()
    estimator = cellrank.estimators.GPCCA(kernel)
    estimator.set_terminal_states({end: adata.obs_names[adata.obs["label"] == end] for end in ends})
    estimator.compute_fate_probabilities(solver="direct", use_petsc=False, show_progress_bar=False)
    return entropy(np.asarray(estimator.fate_probabilities).clip(0), axis=1)


def _palantir(adata: ad.AnnData, ends: list[str]) -> np.ndarray:
    """Give Palantir the root that it needs, a typical earliest cell, and each end's furthest."""
    import palantir

    palantir.utils.run_diffusion_maps(adata)
    space = palantir.utils.determine_multiscale_space(adata)
    earliest = space[(adata.obs["time"] <= adata.obs["time"].quantile(0.02)).to_numpy()]
    root = np.square(earliest - earliest.median()).sum(axis=1).idxmin()
    distance = np.square(space - space.loc[root]).sum(axis=1)
    tips = [distance[(adata.obs["label"] == end).to_numpy()].idxmax() for end in ends]

    palantir.core.run_palantir(adata, root, terminal_states=tips, use_early_cell_as_start=True)
    return adata.obs["palantir_entropy"].to_numpy()


def scale(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> None:
    """Time `fates` beside `forest_fire`, on thick branches and on thin ones."""
    rows = {}
    for size in (20_000, *sizes):  # The first only compiles.
        for noise in (0.1, 0.01):
            adata = _branches(size, noise)
            fates = partial(ffc.tl.fates, adata, range(_N_ENDS), "end")
            rows[size, noise] = {
                "forest_fire_s": seconds(ffc.tl.forest_fire, adata),
                "fates_s": seconds(fates),
                "peak_mb": peak_bytes(fates) / 1e6,
                "graph_mb": matrix_bytes(adata.obsp["connectivities"]) / 1e6,
                "unreached": adata.obs["fate"].isna().mean(),
            }
    report("fates_scale", pd.DataFrame(rows).T.drop(20_000, level=0))


def _branches(n_cells: int, noise: float) -> ad.AnnData:
    """Draw straight branches of length 1 out of one state. The last tenth of each is an end."""
    rng = np.random.default_rng(0)
    branch = rng.integers(_N_ENDS, size=n_cells)
    time = rng.random(n_cells)
    points = noise * rng.standard_normal((n_cells, 20), np.float32)
    points[np.arange(n_cells), branch] += time

    adata = embedded(points)
    adata.obs["end"] = pd.Categorical.from_codes(np.where(time > 0.9, branch, -1), range(_N_ENDS))
    ffc.pp.neighbors(adata)
    return adata
