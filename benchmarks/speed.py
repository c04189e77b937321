"""Time and memory, on graphs that are built already. Peak memory is read from Linux's /proc."""

import gc
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import scanpy as sc
import scipy.sparse as sp
from common import KEY, bare, fire, labelled, leiden, neighbors, report, seconds, simulated

import ffc


def peers(folder: Path | None) -> None:
    """Time whole calls beside igraph, NetworKit (its faster method, less graph conversion) and the authors' code."""
    import networkit as nk
    from forest_fire_clustering.forest_fire_clustering import FFC

    small = simulated(10_000).astype(np.float64)
    fire(small)
    authors = FFC()
    authors.A, authors.Dinv = small, 1 / small.sum(1).A1
    ours, theirs = (
        seconds(fire, small, fire_temp=20, flavor="paper", n_trials=0, repeats=3),
        seconds(authors.fit, fire_temp=20),
    )
    report("authors", {"simulated 10,000": {"ffc_s": ours, "authors_s": theirs, "ratio": theirs / ours}})

    graphs = {name: neighbors(adata.obsm["X_pca"]) for name, adata in labelled(folder, "speed")} if folder else {}
    rows = {}
    for name, graph in (graphs | {"simulated 1,000,000": simulated(1_000_000)}).items():
        half, adata = sp.triu(graph).tocoo(), bare(graph)
        ends = half.row.astype(np.uint64), half.col.astype(np.uint64)
        converted = nk.GraphFromCoo((half.data.astype(float), ends), n=graph.shape[0], weighted=True)
        row = rows[name] = {
            "labels_s": seconds(ffc.tl.forest_fire, adata, n_trials=0, repeats=3),
            "whole_s": seconds(ffc.tl.forest_fire, adata),
            "networkit_s": min(
                seconds(method(converted).run) for method in (nk.community.PLM, nk.community.ParallelLeiden)
            ),
            "leiden_s": seconds(leiden, graph),
            "sweep_s": seconds(ffc.tl.sweep, adata),
        }
        row["leiden/labels"], row["leiden/whole"] = row["leiden_s"] / row["labels_s"], row["leiden_s"] / row["whole_s"]
        row["networkit/labels"] = row["networkit_s"] / row["labels_s"]
    report("peers", rows)


def scale(sizes: list[int]) -> None:
    """Measure time, peak memory and the gain from a second thread, as the graph grows."""
    fire(simulated(60_000))
    rows, threads = {}, {}
    for size in sizes:
        graph = simulated(size)
        calls: dict[str, dict[str, Any]] = {"labels": {"n_trials": 0}, "whole": {}}
        if size <= 1_000_000:
            calls["whole, too cool to spread"] = {"resolution": 1e6}
            calls["whole, most cells alone"] = {"resolution": 2.5 * size ** (1 / 3)}
        for name, options in calls.items():
            rows[size, name] = _measure(graph, options)
            print(size, name, rows[size, name], flush=True)
        if size == 1_000_000:
            adata = ffc.tl.forest_fire(bare(graph), n_trials=0, copy=True)
            for trials in (1, 24_000):  # The difference is the trials alone.
                threads[trials] = {
                    jobs: seconds(ffc.tl.validate, adata, KEY, n_trials=trials, n_jobs=jobs) for jobs in (1, 2)
                }
    report("scale", rows)
    if threads:
        one, two = (threads[24_000][jobs] - threads[1][jobs] for jobs in (1, 2))
        report("threads", {"24,000 trials": {"one_s": one, "two_s": two, "ratio": one / two}})


def _measure(graph: sp.csr_matrix, options: dict[str, Any]) -> dict[str, float]:
    def memory(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    def size(matrix: sp.csr_matrix) -> int:
        return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes

    adata = bare(graph)
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    before, took = memory("VmRSS"), seconds(ffc.tl.forest_fire, adata, **options)
    peak = memory("VmHWM") - before
    results = adata.obs.memory_usage(index=False, deep=True).sum() + sum(map(size, adata.obsm.values()))
    return {
        "seconds": took,
        "clusters": adata.obs[KEY].cat.categories.size,
        "graph_mb": size(graph) / 1e6,
        "peak_mb": peak / 1e6,
        "results_mb": results / 1e6,
        "(peak-results)/graph": (peak - results) / size(graph),
    }


def startup() -> None:
    """Time the import and the first call, with an empty cache and then a full one."""
    script = """
import time, scanpy, numpy, anndata
start = time.perf_counter()
import ffc
imported = time.perf_counter()
graph = numpy.kron(numpy.eye(3), numpy.ones((30, 30)))
ffc.tl.forest_fire(anndata.AnnData(shape=(90, 0)), adjacency=graph)
print(imported - start, time.perf_counter() - imported)
"""
    rows = {}
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty cache", "full cache"):
            output = subprocess.check_output(
                [sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}, stderr=subprocess.DEVNULL
            )
            rows[state] = dict(zip(("import_s", "first_call_s"), map(float, output.split()), strict=True))
    report("startup", rows)


def ingest() -> None:
    """Map 1,000 cells onto 200,000, with 30 simulated genes and as many dimensions."""
    rng = np.random.default_rng(0)
    truth = rng.integers(20, size=201_000)
    everyone = ad.AnnData((2 * rng.normal(size=(20, 30))[truth] + rng.normal(size=(201_000, 30))).astype(np.float32))
    everyone.obs["label"] = truth.astype(str)
    everyone.obs["label"] = everyone.obs["label"].astype("category")
    reference, query = everyone[1000:].copy(), everyone[:1000].copy()
    sc.pp.pca(reference, 29)
    sc.pp.neighbors(reference, use_rep="X_pca")  # This also compiles scanpy's search for the timings below.
    ffc.tl.forest_fire(reference)
    row = {"ffc_s": seconds(ffc.tl.ingest, query, reference, obs="label")}
    row["accuracy"] = np.mean(query.obs["label"].astype(str) == truth[:1000].astype(str))
    row["scanpy_ingest_s"] = seconds(sc.tl.ingest, query, reference, obs="label", embedding_method="pca")
    row["rebuild_s"] = seconds(lambda: leiden(neighbors(everyone.X)))
    report("ingest", {"1,000 onto 200,000": row | {"rebuild/ffc": row["rebuild_s"] / row["ffc_s"]}})
