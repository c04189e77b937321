"""The size of the page for a million cells in 150 clusters, and the time that it takes to open."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from common import report, seconds
from playwright.sync_api import sync_playwright
from simulation import draw_counts, type_profiles

import ffc


def run(n_cells: int = 1_000_000, n_clusters: int = 150) -> None:
    """Write the page with its tree, markers and UMAP, and open it in Chromium."""
    adata = _cells(n_cells, n_clusters)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells.html"
        row = {"write_s": seconds(ffc.pl.report, adata, path, "type")}
        row["mb"] = path.stat().st_size / 1e6
        row["open_s"] = _seconds_to_open(path)
    report("page", {n_cells: row})


def _cells(n_cells: int, n_clusters: int) -> AnnData:
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, n_clusters + 1)
    types = rng.choice(n_clusters, n_cells, p=shares / shares.sum())
    centres = 3 * rng.standard_normal((n_clusters, 20), np.float32)

    adata = AnnData(draw_counts(type_profiles(n_clusters), types, rng))
    adata.obsm["X_pca"] = centres[types] + rng.standard_normal((n_cells, 20), np.float32)
    adata.obs["type"] = pd.Categorical(types.astype(str))
    adata.obs["sample"] = pd.Categorical(rng.integers(24, size=n_cells).astype(str))
    ffc.pp.neighbors(adata)
    return adata


def _seconds_to_open(path: Path) -> float:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True).new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return time.perf_counter() - start
