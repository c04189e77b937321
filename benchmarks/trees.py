"""The tree: its levels of evidence on simulations, and its cuts beside Leiden."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import ari, bare, embedded, labelled, leiden, report, with_mean

import ffc

RESOLUTIONS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)


def evidence() -> None:
    """Grow trees from one group: 5 samples each of 300 and 1,500 cells in 2, 10 and 30 dims."""
    shapes = {
        "one Gaussian": lambda rng, n: np.zeros(n),
        **{
            f"two, {gap} apart": lambda rng, n, gap=gap: gap * (rng.random(n) < 0.3)
            for gap in (2, 3, 4, 6)
        },
        "trajectory, 12 long": lambda rng, n: rng.uniform(0, 12, n),
    }
    rows = {}
    for name, shape in shapes.items():
        for seed, (n, dims) in enumerate(
            [(n, dims) for n in (300, 1500) for dims in (2, 10, 30)] * 5
        ):
            rng = np.random.default_rng(seed)
            points = rng.normal(size=(n, dims)) / np.arange(1, dims + 1) ** 0.25
            points[:, 0] += shape(rng, n)
            adata = ffc.pp.neighbors(embedded(points), copy=True)
            adata.obs["all"] = "cells"
            levels, alone = (
                ffc.get.tree(ffc.tl.tree(adata, "all", use_rep=rep, copy=True), "all")["evidence"]
                for rep in (None, False)
            )
            rows[name, seed] = {
                **{
                    f"first is {level}": levels[0] == level for level in ("gap", "gradient", "none")
                },
                "any later gap": (levels[1:] == "gap").any(),
                "any later gradient": (levels[1:] == "gradient").any(),
                "graph alone: first is gap": alone[0] == "gap",
                "graph alone: any later gap": (alone[1:] == "gap").any(),
                "default is one cluster": ffc.tl.forest_fire(adata, n_trials=0, copy=True)
                .obs["forest_fire"]
                .nunique()
                == 1,
            }
    report("evidence", pd.DataFrame(rows).T.groupby(level=0, sort=False).mean())


def cuts(folder: Path) -> None:
    """Cut one tree at Leiden's counts for ten resolutions, on the sets of up to 12,000 cells."""
    rows = {}
    for name, cells in labelled(folder, "labels"):
        if cells.n_obs <= 12_000:
            graph = ffc.pp.neighbors(embedded(cells.obsm["X_pca"]), copy=True).obsp[
                "connectivities"
            ]
            adata, theirs = (
                bare(graph, cells.obsm["X_pca"]),
                [leiden(graph, resolution) for resolution in RESOLUTIONS],
            )
            ffc.tl.forest_fire(adata, n_trials=0)
            ffc.tl.tree(adata)
            ours = [
                ffc.tl.cut(adata, run.max() + 1, n_trials=0, copy=True)
                .obs["forest_fire_cut"]
                .cat.codes
                for run in theirs
            ]
            scores = {
                who: [ari(cells.obs["truth"], run) for run in runs]
                for who, runs in (("ffc", ours), ("leiden", theirs))
            }
            rows[name] = {
                f"{pick.__name__} {who}": pick(own)
                for who, own in scores.items()
                for pick in (np.mean, np.max)
            }
    report("cuts", with_mean(rows))
