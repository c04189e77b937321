"""How many labels move when a few cells are dropped."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from common import KEY, has_counts, labelled, leiden, report, with_mean
from scipy.optimize import linear_sum_assignment

import ffc

_CELLS = 3000
_KEPT = 0.98


def run(folder: Path) -> None:
    """Go from the counts to clusters twice, the second time without a random 2% of the cells."""
    rng = np.random.default_rng(0)
    rows = {}
    for name, stored in labelled(folder, "labels|ingest"):
        if not has_counts(stored):
            continue
        adata = AnnData(stored.X, var=stored.var[[]])[:_CELLS]
        is_kept = rng.random(adata.n_obs) < _KEPT
        first = _clusters(adata.copy())[is_kept]
        second = _clusters(adata[is_kept].copy())
        rows[name] = {method: _moved(first[method], second[method]) for method in first}
    report("steadiness", with_mean(pd.DataFrame(rows).T))


def _clusters(adata: AnnData) -> pd.DataFrame:
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata, n_trials=0)
    ffc.tl.refine(adata, n_trials=0)
    return adata.obs[[KEY, f"{KEY}_refined"]].assign(leiden=leiden(adata.obsp["connectivities"]))


def _moved(first: pd.Series, second: pd.Series) -> float:
    """Give the share of cells that change cluster, under the best matching of the clusters."""
    table = pd.crosstab(first.to_numpy(), second.to_numpy()).to_numpy()
    return 1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(first)
