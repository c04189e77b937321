"""The experiments of Chen et al. (2022). "paper" runs at the paper's own c where it gives one."""

from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from common import KEY, RESULTS, ari, fire, labelled, leiden, neighbors, purity, report
from scipy.stats import spearmanr
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score

import ffc


def run(folder: Path | None) -> None:
    """Run them all. Those on real cells need a folder of labelled sets."""
    _ring()
    _shapes()
    _counts()
    if folder:
        _real(folder)


def _scores(truth: pd.Series, labels: pd.Series) -> dict[str, float]:
    return {
        "clusters": len(set(labels)),
        "ari": ari(truth, labels),
        "purity": purity(truth, labels),
    }


def _means(rows: dict[tuple, dict[str, float]]) -> pd.DataFrame:
    """Average over the last part of each key."""
    table = pd.DataFrame(rows).T
    return table.groupby(level=list(range(table.index.nlevels - 1))).mean()


def _ring() -> None:
    runs = {
        "warming": {},
        "paper c=50": {"flavor": "paper", "fire_temp": 50},
        "paper c=3": {"flavor": "paper", "fire_temp": 3},
    }
    rows, online = {}, {}
    for seed in range(5):
        for sigma in (0.15, 0.2):
            ring = ffc.datasets.ring(sigma=sigma, rng=seed)
            graph = neighbors(ring.X, 50)
            for name, options in runs.items():
                rows[sigma, name, seed] = _scores(
                    ring.obs["label"].cat.codes,
                    fire(graph, ring.X, n_trials=0, **options)["labels"],
                )
        for name, options in (runs | {"paper c=10": {"flavor": "paper", "fire_temp": 10}}).items():
            train, query = (
                ffc.datasets.ring(1000, sigma=0.1, rng=seed),
                ffc.datasets.ring(sigma=0.1, rng=seed + 5),
            )
            train, truth = (
                train[train.obs["label"].cat.codes < 4].copy(),
                query.obs["label"].cat.codes,
            )
            sc.pp.neighbors(train, 50)
            ffc.tl.forest_fire(train, **options)
            ffc.tl.ingest(query, train)
            online[name, seed] = _scores(truth, query.obs[KEY].cat.codes)
    report("paper_ring", _means(rows))
    report("paper_online", _means(online))

    ring, rows = ffc.datasets.ring(), {}
    sc.pp.neighbors(ring, 50)
    figure, axes = plt.subplots(1, 3, figsize=(14, 3), layout="constrained")
    for ax, (name, options) in zip(axes, runs.items(), strict=True):
        ffc.pl.heat_trace(ffc.tl.forest_fire(ring, copy=True, **options), ax=ax).set_title(name)
    figure.savefig(RESULTS / "paper_heat_trace.png", dpi=80)
    for flavor, temperatures in (
        ("paper", [1, 2, 3, 5, 10]),
        ("warming", [10, 30, 100, 1000, 10_000]),
    ):
        for row in ffc.tl.sweep(
            ring, temperatures, flavor=flavor, use_rep="ring", n_trials=0
        ).itertuples():
            peer = KMeans(row.n_clusters, random_state=0).fit_predict(ring.X)
            kmeans = silhouette_score(ring.X, peer) if row.n_clusters > 1 else np.nan
            rows[flavor, row.fire_temp] = {
                "clusters": row.n_clusters,
                "silhouette": row.silhouette,
                "kmeans": kmeans,
            }
    report("paper_temperature", rows)


def _shapes() -> None:
    blobs, kinds = datasets.make_blobs(1000, random_state=170)
    shapes = {
        "circles": datasets.make_circles(1000, factor=0.5, noise=0.05, random_state=0),
        "moons": datasets.make_moons(1000, noise=0.05, random_state=0),
        "blobs": (blobs, kinds),
        "sheared": (blobs @ [[0.6, -0.6], [-0.4, 0.8]], kinds),
        "varied": datasets.make_blobs(1000, cluster_std=[1, 2.5, 0.5], random_state=170),
    }
    rows = {}
    for name, (points, truth) in shapes.items():
        graph = neighbors(points, 50)
        for flavor in ("warming", "paper"):
            for knob, options in (("default", {}), ("n_clusters", {"n_clusters": len(set(truth))})):
                rows[flavor, knob, name] = _scores(
                    truth, fire(graph, points, flavor=flavor, n_trials=0, **options)["labels"]
                )
    report("paper_shapes", rows)


def _embedded(adata: ad.AnnData) -> np.ndarray:
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.scale(adata)
    return sc.pp.pca(adata.X, 30, svd_solver="randomized")


def _counts() -> None:
    rows = {}
    for make, temperature in ((ffc.datasets.groups, 50), (ffc.datasets.paths, 30)):
        for seed in range(10):
            adata = make(rng=seed)
            graph, truth = neighbors(points := _embedded(adata), 50), adata.obs["label"].cat.codes
            rows[make.__name__, "leiden 0.5", seed] = _scores(truth, leiden(graph, 0.5))
            for name, options in (
                ("warming", {}),
                ("paper", {"flavor": "paper", "fire_temp": temperature}),
            ):
                result = fire(graph, points, **options)
                row = rows[make.__name__, name, seed] = _scores(truth, result["labels"])
                if "time" in adata.obs:
                    row["entropy_vs_time"] = spearmanr(
                        result["entropy"], adata.obs["time"], nan_policy="omit"
                    )[0]
    report("paper_counts", _means(rows))


def _real(folder: Path) -> None:
    """Vary the neighbours, cluster a UMAP, and filter on PEP, on sets of up to 4,000 cells."""
    rows = {}
    for name, adata in labelled(folder, "labels"):
        if adata.n_obs > 4000:
            continue
        truth = adata.obs["truth"].to_numpy()
        sc.pp.neighbors(adata, use_rep="X_pca")
        sc.tl.umap(adata)
        graphs = {f"PCA {k:3}": neighbors(adata.obsm["X_pca"], k) for k in (5, 15, 50, 100)}
        for kind, graph in (graphs | {"UMAP 50": neighbors(adata.obsm["X_umap"], 50)}).items():
            for method, options in (
                ("warming", {}),
                ("paper c=20", {"flavor": "paper", "fire_temp": 20}),
            ):
                result = fire(graph, adata.obsm["X_umap" if "UMAP" in kind else "X_pca"], **options)
                sure, labels = (result["pep"] < 0.1).to_numpy(), result["labels"].to_numpy()
                gain = ari(truth[sure], labels[sure]) if sure.sum() >= 20 else np.nan
                rows[method, kind, name] = {
                    "ari": ari(truth, labels),
                    "ari_confident": gain,
                    "confident": sure.mean(),
                }
    report("paper_real", _means(rows))
