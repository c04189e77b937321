"""From simulated counts on disk to the page: the time and the memory of each step."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import KEY, matrix_bytes, memory, peak_bytes, report, seconds
from simulation import draw_counts, type_profiles

import ffc

REFINED = f"{KEY}_refined"
_N_TYPES = 20


def run(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> None:
    """Run each size with the matrix in memory, and backed. Each run has a process of its own."""
    tables = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "counts.h5ad"
        for size in sizes:
            x_mb = pool.submit(_write_counts, path, size).result() / 1e6
            for backed in (None, "r"):
                table = pool.submit(_measure, path, backed).result()
                tables[size, "backed" if backed else "in memory"] = table.assign(x_mb=x_mb)
    report("whole_job", pd.concat(tables))


def beside_scanpy(n_cells: int = 100_000) -> None:
    """Time the way from counts in memory to each goal, by scanpy's usual steps and by ours."""

    def usual_pca(adata: ad.AnnData) -> None:
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.pca(adata, 50)

    def usual_clusters(adata: ad.AnnData) -> None:
        sc.pp.neighbors(adata)
        sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
        sc.tl.rank_genes_groups(adata, "leiden", method="t-test")

    with tempfile.TemporaryDirectory() as folder:
        for size in (12_000, n_cells):  # The first only compiles.
            adata = simulated_counts(size)
            ours = {name: seconds(step, adata) for name, step in _steps(Path(folder)).items()}
            adata = simulated_counts(size)
            theirs = [seconds(step, adata) for step in (usual_pca, usual_clusters, sc.tl.umap)]

    clusters = ours["pca"] + ours["neighbors"] + ours["forest_fire"]
    rows = {
        "PCA": (ours["pca"], theirs[0]),
        "markers": (clusters + ours["explain"], sum(theirs[:2])),
        "refined": (clusters + ours["refine"], sum(theirs[:2])),
        "page": (clusters + ours["refine"] + ours["report"], sum(theirs)),
    }
    report("beside_scanpy", pd.DataFrame(rows, ["ffc_s", "scanpy_s"]).T)


def _steps(folder: Path) -> dict[str, Callable[[ad.AnnData], object]]:
    return {
        "pca": ffc.pp.pca,
        "neighbors": ffc.pp.neighbors,
        "forest_fire": ffc.tl.forest_fire,
        "explain": ffc.tl.explain,
        "refine": ffc.tl.refine,
        "report": partial(ffc.pl.report, path=folder / "cells.html", key=REFINED),
    }


def on_cluster(n_cells: int = 100_000) -> None:
    """Read the genes on two worker processes, and compare the results with those in memory."""
    import h5py
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.h5ad"
        _write_counts(path, n_cells)
        here = ad.read_h5ad(path)
        _analyse(here, None)

        cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
        with cluster, Client(cluster) as client, h5py.File(path) as file:
            there = ad.AnnData(ad.experimental.read_elem_lazy(file["X"], chunks=(5000, -1)))
            row = {"seconds": seconds(_analyse, there, client)}

    markers = [ffc.get.markers(adata, REFINED) for adata in (here, there)]
    peps = [adata.obs[f"{REFINED}_pep"].to_numpy() for adata in (here, there)]
    row["pca_difference"] = np.abs(here.obsm["X_pca"] - there.obsm["X_pca"]).max()
    row["other_labels"] = np.sum(here.obs[REFINED].to_numpy() != there.obs[REFINED].to_numpy())
    row["pep_difference"] = np.abs(peps[0] - peps[1]).max()
    row["other_markers"] = np.sum(markers[0]["gene"] != markers[1]["gene"])
    report("on_cluster", {n_cells: row})


def _analyse(adata: ad.AnnData, client: object) -> None:
    ffc.pp.pca(adata, client=client)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.refine(adata, client=client)


def simulated_counts(n_cells: int) -> ad.AnnData:
    """Draw types of Zipf sizes, each with two subtypes."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, _N_TYPES + 1)
    types = rng.choice(_N_TYPES, n_cells, p=shares / shares.sum())
    subtypes = 2 * types + rng.integers(2, size=n_cells)
    return ad.AnnData(draw_counts(type_profiles(_N_TYPES, 2), subtypes, rng))


def _write_counts(path: Path, n_cells: int) -> int:
    adata = simulated_counts(n_cells)
    adata.write_h5ad(path)
    return matrix_bytes(adata.X)


def _measure(path: Path, backed: str | None) -> pd.DataFrame:
    """Take each step. Memory is the most that the whole process holds during it."""
    steps = _steps(path.parent)
    few = simulated_counts(10_000)
    for step in steps.values():  # This only compiles.
        step(few)
    del few

    rows = {}

    def take(name: str, call: Callable[[], object]) -> None:
        times = []
        peak_bytes(lambda: times.append(seconds(call)))
        rows[name] = {"seconds": times[0], "peak_mb": memory("VmHWM") / 1e6}

    opened = []
    take("read", lambda: opened.append(ad.read_h5ad(path, backed=backed)))
    [adata] = opened
    for name, step in steps.items():
        take(name, partial(step, adata))
    return pd.DataFrame(rows).T.assign(clusters=adata.obs[REFINED].nunique())
