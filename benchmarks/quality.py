"""Labels beside Leiden, on a folder of labelled h5ad files."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import ari, best_f1, fire, labelled, leiden, neighbors, report, with_mean
from sklearn.neighbors import kneighbors_graph

RESOLUTIONS = (0.1, 0.2, 0.3, 0.5, 1.0)


def labels(folder: Path, use: str = "labels") -> None:
    """Score three runs, each with its own seed and without its own 2% of the edges."""
    rows = {}
    for name, adata in labelled(folder, use):
        truth, points = adata.obs["truth"].to_numpy(), adata.obsm["X_pca"]
        graph = neighbors(points)
        thinned = [_thinned(graph, seed) for seed in range(3)]
        for row, options in {
            "ffc": {},
            "graph alone": {"use_rep": False},
            "paper": {"flavor": "paper"},
        }.items():
            runs = [
                fire(part, points, n_trials=0, rng=seed, **options)["labels"]
                for seed, part in enumerate(thinned)
            ]
            rows[row, name] = _scores(truth, [run.to_numpy() for run in runs])
        for resolution in RESOLUTIONS:
            runs = [leiden(part, resolution, seed) for seed, part in enumerate(thinned)]
            rows[f"leiden {resolution}", name] = _scores(truth, runs)
    table = pd.DataFrame(rows).T
    by_set = table["ari"].unstack(0)
    by_set["leiden tuned"] = by_set.filter(like="leiden").max(axis=1)
    report("ari", with_mean(by_set))
    report("named_f1", table["named_f1"].unstack(0)[["ffc", "graph alone", "leiden 1.0"]])
    report("labels", table.groupby(level=0).mean())


def graphs(folder: Path) -> None:
    """Compare mean ARI on other kinds of graph, over the sets of up to 7,000 cells."""
    rows = {}
    for name, adata in labelled(folder, "labels"):
        if adata.n_obs <= 7000:
            points, truth = adata.obsm["X_pca"], adata.obs["truth"]
            kinds = {f"scanpy {k:3}": neighbors(points, k) for k in (5, 15, 50)} | {
                "Seurat SNN": _snn(points)
            }
            for kind, graph in kinds.items():
                peers = {
                    f"leiden {resolution}": ari(truth, leiden(graph, resolution))
                    for resolution in (0.3, 1.0)
                }
                rows[kind, name] = {
                    "ffc": ari(truth, fire(graph, points, n_trials=0)["labels"]),
                    **peers,
                }
    report("graphs", pd.DataFrame(rows).T.groupby(level=0).mean())


def _thinned(graph: sp.csr_matrix, seed: int) -> sp.csr_matrix:
    half = sp.triu(graph, format="csr")
    half.data[np.random.default_rng(seed).random(half.nnz) <= 0.02] = 0
    return half + half.T


def _snn(points: np.ndarray, k: int = 20) -> sp.csr_matrix:
    near = kneighbors_graph(points, k, include_self=True)
    shared = sp.csr_matrix(near @ near.T)
    shared.data /= 2 * k - shared.data
    shared.data[shared.data < 1 / 15] = 0
    shared.setdiag(0)
    shared.eliminate_zeros()
    return shared


def _scores(truth: np.ndarray, runs: list[np.ndarray]) -> dict[str, float]:
    """Give each type the F1 of its best cluster. A rare type has from 10 cells to 3% of all."""
    known = truth >= 0
    tables = [pd.crosstab(truth[known], run[known]) for run in runs]
    sizes = tables[0].sum(axis=1)
    f1 = sum(best_f1(table.to_numpy()) for table in tables)
    return {
        "ari": np.mean([ari(truth, run) for run in runs]),
        "named_f1": np.mean([named_f1(table.to_numpy()) for table in tables]),
        "clusters": np.mean([len(np.unique(run)) for run in runs]),
        "rare_f1": f1[(sizes >= 10) & (sizes < 0.03 * known.sum())].mean() / len(runs),
        "stability": np.mean([ari(run, runs[place - 1]) for place, run in enumerate(runs)]),
    }


def named_f1(table: np.ndarray) -> float:
    """Name each cluster after its commonest type, and average the F1 of types from 10 cells up."""
    called, sizes = table.argmax(axis=0), table.sum(axis=1)
    right, given = (
        np.bincount(called, counts, len(table)) for counts in (table.max(axis=0), table.sum(axis=0))
    )
    return (2 * right / (sizes + given))[sizes >= 10].mean()
