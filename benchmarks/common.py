"""What the benchmarks share: data, peers, timing and reporting."""

import gc
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

import ffc

RESULTS = Path(__file__).parent / "results"
KEY = "forest_fire"
warnings.simplefilter("ignore")
sc.settings.verbosity = "error"


def labelled(folder: Path, use: str) -> Iterator[tuple[str, ad.AnnData]]:
    """Read each h5ad with `obs["label"]` and `obsm["X_pca"]`, shuffled.

    A manifest.tsv may say which serve `use`.
    """
    paths = sorted(folder.glob("*.h5ad"))
    if (folder / "manifest.tsv").exists():
        manifest = pd.read_csv(folder / "manifest.tsv", sep="\t")
        paths = [
            folder / f"{name}.h5ad"
            for name in manifest["name"][manifest["use"].str.contains(use, regex=True)]
        ]
    for path in paths:
        adata = ad.read_h5ad(path)
        adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
        adata.obs["truth"] = pd.Categorical(adata.obs["label"]).codes
        yield path.stem, adata


def has_counts(adata: ad.AnnData) -> bool:
    """Test for whole numbers in `X`."""
    return adata.n_vars > 0 and not (sp.csr_matrix(adata.X).data % 1).any()


def processed(counts: sp.csr_matrix) -> ad.AnnData:
    """Take counts through scanpy's usual steps to a graph, keeping them in `X`."""
    adata, scaled = ad.AnnData(counts.astype(np.float32)), ad.AnnData(counts.astype(np.float32))
    sc.pp.filter_genes(scaled, min_cells=3)
    sc.pp.normalize_total(scaled, target_sum=1e4)
    sc.pp.log1p(scaled)
    sc.pp.highly_variable_genes(scaled, n_top_genes=min(2000, scaled.n_vars), subset=True)
    sc.pp.scale(scaled, max_value=10)
    adata.obsm["X_pca"] = sc.pp.pca(scaled.X, min(30, scaled.n_vars - 1))
    return ffc.pp.neighbors(adata, use_rep="X_pca", copy=True)


def halves(adata: ad.AnnData) -> tuple[ad.AnnData, ad.AnnData] | None:
    """Split each cell's molecules in two, and process both halves. `None` without counts."""
    if not has_counts(adata):
        return None
    half = (counts := sp.csr_matrix(adata.X)).copy()
    half.data = np.random.default_rng(0).binomial(half.data.astype(int), 0.5).astype(half.dtype)
    half.eliminate_zeros()
    return processed(half), processed(counts - half)


def neighbors(points: np.ndarray, k: int = 15) -> sp.csr_matrix:
    """Build scanpy's graph."""
    adata = ad.AnnData(obsm={"points": points}, shape=(len(points), 0))
    sc.pp.neighbors(adata, k, use_rep="points")
    return sp.csr_matrix(adata.obsp["connectivities"])


def bare(graph: sp.csr_matrix, points: np.ndarray | None = None) -> ad.AnnData:
    """Wrap a graph, alone or with its embedding."""
    obsm = {} if points is None else {"X_pca": points}
    return ad.AnnData(obsp={"connectivities": graph}, obsm=obsm, shape=(graph.shape[0], 0))


def embedded(points: np.ndarray) -> ad.AnnData:
    """Wrap an embedding."""
    return ad.AnnData(obsm={"X_pca": points}, shape=(len(points), 0))


def fire(graph: sp.csr_matrix, points: np.ndarray | None = None, **options: Any) -> pd.DataFrame:
    """Run ffc, and return its columns under short names, with the labels as numbers."""
    adata = bare(graph, points)
    ffc.tl.forest_fire(adata, **options)
    return adata.obs.rename(columns=lambda name: name.removeprefix(f"{KEY}_")).assign(
        labels=adata.obs[KEY].cat.codes
    )


def leiden(graph: sp.csr_matrix, resolution: float = 1.0, seed: int = 0) -> np.ndarray:
    """Run scanpy's recommended Leiden."""
    adata = bare(graph)
    sc.tl.leiden(
        adata, resolution, adjacency=graph, flavor="igraph", n_iterations=2, random_state=seed
    )
    return adata.obs["leiden"].cat.codes.to_numpy()


def ari(truth: Any, labels: Any) -> float:
    """Compute the adjusted Rand index over the labelled cells."""
    truth, labels = np.asarray(truth), np.asarray(labels)
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def best_f1(table: np.ndarray) -> np.ndarray:
    """Give each type the F1 of its best cluster, from the cells of types x clusters."""
    sizes = np.add.outer(table.sum(axis=1), table.sum(axis=0))
    return (2 * table / sizes).max(axis=1)


def purity(truth: Any, labels: Any) -> float:
    """Compute the share of cells that have their cluster's majority type."""
    return pd.crosstab(np.asarray(labels), np.asarray(truth)).max(axis=1).sum() / len(truth)


def simulated(n_cells: int) -> sp.csr_matrix:
    """Make 40 types of Zipf sizes, each a 6-D graph of 14 neighbours, with 1% stray edges."""
    rng, k = np.random.default_rng(0), 14
    sizes = rng.multinomial(n_cells, 1 / np.arange(1, 41) / np.sum(1 / np.arange(1, 41)))
    near = np.empty((n_cells, k), np.int32)
    for cells in np.split(rng.permutation(n_cells), np.cumsum(sizes)[:-1]):
        points = rng.normal(size=(len(cells), 6))
        points = points[KDTree(points).indices]  # Neighbours in memory are found much sooner.
        near[cells] = cells[KDTree(points).query(points, k + 1, eps=2, workers=-1)[1][:, 1:]]
    strays = rng.choice(near.size, near.size // 100)
    near.flat[strays] = rng.integers(n_cells, size=len(strays))
    weights = np.tile(np.exp(-np.arange(k, dtype=np.float32) / 3.5), n_cells)
    graph = sp.csr_matrix((weights, near.ravel(), np.arange(n_cells + 1) * k), (n_cells, n_cells))
    graph.sum_duplicates()
    graph.data[
        graph.indices == np.repeat(np.arange(n_cells, dtype=np.int32), np.diff(graph.indptr))
    ] = 0
    graph.data = np.minimum(graph.data, 1)
    return graph.maximum(graph.T)


def seconds(call: Callable[..., Any], *args: Any, repeats: int = 1, **options: Any) -> float:
    """Time a call, keeping the best of `repeats`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call(*args, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def memory(field: str) -> int:
    """Read the bytes that this process holds (VmRSS) or has held (VmHWM), from Linux's /proc."""
    [kilobytes] = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)


def peak_bytes(call: Callable[[], Any]) -> int:
    """Measure how far a call raises resident memory."""
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    call()
    return memory("VmHWM") - before


def matrix_bytes(matrix: Any) -> int:
    """Measure a dense or CSR matrix."""
    return (
        matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        if sp.issparse(matrix)
        else matrix.nbytes
    )


def with_mean(rows: dict[Any, Any] | pd.DataFrame) -> pd.DataFrame:
    """Add a row of means to a table."""
    table = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows).T
    return pd.concat([table, table.mean().to_frame("mean").T])


def report(name: str, rows: dict[Any, Any] | pd.DataFrame) -> None:
    """Print a table, and keep it in results/."""
    table = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows).T
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv")
    print(f"\n== {name}\n{table.round(3).to_string()}", flush=True)
