"""From a PCA to labels, a tree and new cells, beside scanpy."""

import numpy as np
import scanpy as sc
from anndata import AnnData
from common import embedded, leiden, matrix_bytes, peak_bytes, report, seconds

import ffc
from ffc._graph.search import Index
from ffc._runtime.threads import new_work


def atlas(n_cells: int, seed: int = 0) -> AnnData:
    """Draw 20 types of Zipf sizes in 50 PCs, each a Gaussian with variances of 1 / rank."""
    model, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    shares, spread = 1 / np.arange(1, 21), 1 / np.sqrt(np.arange(1, 51))
    truth, points = (
        rng.choice(20, n_cells, p=shares / shares.sum()),
        np.empty((n_cells, 50), np.float32),
    )
    for kind in range(20):
        axes = np.linalg.qr(model.normal(size=(50, 50)))[0] * spread[:, None]
        points[truth == kind] = (
            2 * spread * model.normal(size=50) + rng.normal(size=(np.sum(truth == kind), 50)) @ axes
        )
    adata = embedded(points)
    adata.obs["type"] = truth.astype(str)
    return adata


def run(sizes: tuple[int, ...] = (200_000,)) -> None:
    """Time each step, with all code compiled."""
    warm = atlas(30_000)
    sc.pp.neighbors(warm, use_rep="X_pca")
    _ours(warm, {})
    report("pipeline", {size: _row(size) for size in sizes})


def _row(size: int) -> dict[str, float]:
    adata, row = atlas(size), {}
    points = adata.obsm["X_pca"]
    row["peak_mb"] = peak_bytes(lambda: _ours(adata, row)) / 1e6
    row["input_and_graph_mb"] = (points.nbytes + sum(map(matrix_bytes, adata.obsp.values()))) / 1e6
    row["tree_s"], row["cut_s"] = seconds(ffc.tl.tree, adata), seconds(ffc.tl.cut, adata, 40)
    query = atlas(size // 10, 1)
    row["ingest_tenth_s"] = seconds(ffc.tl.ingest, query, adata, obs="type", use_rep="X_pca")
    row["ingest_accuracy"] = np.mean(query.obs["type"].astype(str) == query.obs["type_original"])

    prepared, few = ffc.tl.reference(adata, obs="type"), atlas(100, 2)
    row["reference_s"] = seconds(ffc.tl.reference, adata, obs="type")
    row["ingest_100_s"] = seconds(
        ffc.tl.ingest, few, prepared, use_rep="X_pca", copy=True, repeats=3
    )

    sample = np.arange(0, size, size // 1000)
    exact = Index(points, new_work(None), recall=1).nearest_others(14, sample).indices
    theirs = embedded(points)
    row["scanpy_s"] = seconds(sc.pp.neighbors, theirs, use_rep="X_pca")
    row["leiden_s"] = seconds(leiden, theirs.obsp["connectivities"])
    for name, result in (("recall", adata), ("recall_scanpy", theirs)):
        row[name] = np.mean(
            [
                np.isin(near, found.indices).mean()
                for near, found in zip(exact, result.obsp["distances"][sample], strict=True)
            ]
        )
    return row


def _ours(adata: AnnData, row: dict[str, float]) -> None:
    row["neighbors_s"], row["forest_fire_s"] = (
        seconds(ffc.pp.neighbors, adata),
        seconds(ffc.tl.forest_fire, adata),
    )
