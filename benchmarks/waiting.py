"""What a user waits for: the first run after an install, later runs, and more and more cells."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from common import KEY, ari, best_f1, memory, report, seconds
from pipeline import atlas
from simulation import draw_counts, type_profiles

import ffc
from ffc._graph.search import Index
from ffc._runtime.threads import new_work

# Each rare type is cut from a common one, and moved this far. A cell is about 2 from its centre.
_RARE_SIZES = (50, 100, 200, 500, 1000, 2000)
_RARE_DISTANCE = 3.0

_TO_CLUSTERS = """
import anndata, ffc
adata = anndata.read_h5ad("counts.h5ad")
ffc.pp.pca(adata)
ffc.pp.neighbors(adata)
ffc.tl.forest_fire(adata)
"""
_TO_A_PAGE = f"""{_TO_CLUSTERS}
ffc.tl.refine(adata)
ffc.pl.report(adata, "cells.html", "forest_fire_refined")
"""
_SCANPY_TO_CLUSTERS = """
import scanpy as sc
adata = sc.read_h5ad("counts.h5ad")
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
sc.pp.highly_variable_genes(adata, n_top_genes=2000)
sc.pp.pca(adata)
sc.pp.neighbors(adata)
sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
"""
_PEAK = """
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def startup(n_cells: int = 4000) -> None:
    """Time whole processes, with an empty cache of compiled code and then with a full one."""
    rng = np.random.default_rng(0)
    counts = AnnData(draw_counts(type_profiles(10), rng.integers(10, size=n_cells), rng))
    scripts = {"clusters": _TO_CLUSTERS, "page": _TO_A_PAGE, "scanpy": _SCANPY_TO_CLUSTERS}
    rows = {}
    for job, script in scripts.items():
        with tempfile.TemporaryDirectory() as folder:
            counts.write_h5ad(Path(folder) / "counts.h5ad")
            for run in ("first", "later"):
                start = time.perf_counter()
                kilobytes = subprocess.check_output(
                    [sys.executable, "-c", script + _PEAK],
                    cwd=folder,
                    env=os.environ | {"NUMBA_CACHE_DIR": folder},
                    stderr=subprocess.DEVNULL,
                )
                took = time.perf_counter() - start
                rows[job, run] = {"seconds": took, "peak_mb": int(kilobytes) / 1000}
    report("startup", rows)


def growth(sizes: tuple[int, ...] = (100_000, 1_000_000, 10_000_000)) -> None:
    """Go from a PCA to PEP. Each size has a process of its own, whose peak memory counts."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        report("growth", {size: pool.submit(_grow, size).result() for size in sizes})


def _grow(n_cells: int) -> dict[str, float]:
    few = atlas(30_000)  # This only compiles.
    ffc.tl.forest_fire(ffc.pp.neighbors(few, copy=True))

    adata = atlas(n_cells)
    truth = adata.obs.pop("type").astype(int).to_numpy()
    row = {
        "neighbors_s": seconds(ffc.pp.neighbors, adata),
        "forest_fire_s": seconds(ffc.tl.forest_fire, adata),
        "peak_gb": memory("VmHWM") / 1e9,
        "ari": ari(truth, adata.obs[KEY].cat.codes),
    }

    rows = np.arange(0, n_cells, n_cells // 500)
    true = Index(adata.obsm["X_pca"], new_work(None), recall=1).nearest_others(14, rows).indices
    found = adata.obsp["distances"][rows].indices.reshape(true.shape)
    return row | {"recall": (true[:, :, None] == found[:, None]).any(axis=2).mean()}


def capped(n_cells: int = 1_000_000) -> None:
    """Compare the capped search with a full one, among rare types that lie close to common ones."""
    adata = atlas(n_cells)
    truth = adata.obs.pop("type").astype(int).to_numpy(copy=True)
    rng = np.random.default_rng(0)
    rare_types = truth.max() + 1 + np.arange(len(_RARE_SIZES))
    for parent, (rare, size) in enumerate(zip(rare_types, _RARE_SIZES, strict=True)):
        cells = rng.choice(np.flatnonzero(truth == parent), size, replace=False)
        direction = rng.standard_normal(adata.obsm["X_pca"].shape[1])
        adata.obsm["X_pca"][cells] += _RARE_DISTANCE * direction / np.linalg.norm(direction)
        truth[cells] = rare

    rows = {}
    for name, recall in {"capped": None, "recall=0.97": 0.97}.items():
        took = seconds(ffc.pp.neighbors, adata, recall=recall)
        ffc.tl.forest_fire(adata)
        labels = adata.obs[KEY].cat.codes.to_numpy()
        table = pd.crosstab(truth, labels).to_numpy()
        f1 = best_f1(table)[rare_types]
        is_wrong = table.argmax(axis=0)[labels] != truth
        pep = adata.obs[f"{KEY}_pep"].to_numpy()
        rows[name] = {
            "neighbors_s": took,
            "ari": ari(truth, labels),
            "wrong_cells": is_wrong.sum(),
            "pep_sum": pep.sum(),
        }
        for size, score in zip(_RARE_SIZES, f1, strict=True):
            rows[name][f"f1_of_{size}"] = score
    report("capped", rows)
