"""Rare types: real ones that are thinned out, a second measurement, and a million cells."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData
from common import KEY, best_f1, has_counts, labelled, leiden, neighbors, report, seconds
from simulation import N_GENES, draw_counts, type_profiles
from sklearn.metrics import roc_auc_score

import ffc

REFINED = f"{KEY}_refined"
_CELLS = 4000
_FOUND = 0.7
_OWN_GENES = 20


def thinned(folder: Path) -> None:
    """Thin three distinct types of each set at a time, and count those that a cluster matches."""
    rows = []
    for stored in _sets(folder):
        truth = stored.obs["truth"].to_numpy()
        distinct = _distinct_types(stored)
        for kinds in filter(None, (distinct[0:6:2], distinct[1:6:2])):
            for size in (5, 10, 20):
                rng = np.random.default_rng(size + 1)
                is_kept = ~np.isin(truth, kinds)
                for kind in kinds:
                    is_kept[rng.choice(np.flatnonzero(truth == kind), size, replace=False)] = True

                for method, labels in _clusterings(stored[is_kept]).items():
                    table = pd.crosstab(truth[is_kept], labels)
                    scores = pd.Series(best_f1(table.to_numpy()), table.index)[kinds]
                    rows += [(method, size, f1 >= _FOUND, table.shape[1]) for f1 in scores]
    table = pd.DataFrame(rows, columns=["method", "size", "found", "clusters"])
    by_size = table.pivot_table("found", "method", "size")
    by_method = table.groupby("method")["clusters"]
    report("rare", by_size.assign(clusters=by_method.mean(), types=by_method.size() / 3))


def _sets(folder: Path) -> Iterator[AnnData]:
    for _, stored in labelled(folder, "labels|ingest"):
        if has_counts(stored) and stored.n_vars >= 400 and stored.obs["truth"].max() >= 4:
            yield stored[stored.obs["truth"] >= 0][:_CELLS]


def _distinct_types(stored: AnnData) -> list[int]:
    """List the types, but the largest, that a vote of neighbours tells apart while common."""
    truth = stored.obs["truth"].to_numpy()
    sizes = np.bincount(truth)
    voted = (neighbors(stored.obsm["X_pca"]) @ np.eye(len(sizes))[truth]).argmax(axis=1)
    n_right = np.bincount(truth[voted == truth], minlength=len(sizes))
    f1 = 2 * n_right / np.maximum(sizes + np.bincount(voted, minlength=len(sizes)), 1)
    return [kind for kind in np.argsort(-sizes)[1:] if sizes[kind] >= 20 and f1[kind] >= 0.9]


def _clusterings(stored: AnnData) -> dict[str, np.ndarray]:
    adata = _refined(stored.X, stored.var_names)
    graph = adata.obsp["connectivities"]
    found = {key: adata.obs[key].cat.codes.to_numpy() for key in (KEY, REFINED)}
    found |= {f"leiden {level}": leiden(graph, level) for level in (1, 3)}
    if find_spec("giniclust3"):
        found["GiniClust3"] = _gini_clusters(stored)
    return found


def _refined(counts: sp.csr_matrix, genes: pd.Index) -> AnnData:
    adata = AnnData(sp.csr_matrix(counts, dtype=np.float32), var=pd.DataFrame(index=genes))
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.refine(adata)
    return adata


def _gini_clusters(stored: AnnData) -> np.ndarray:
    """Run the half of GiniClust3 (Dong and Yuan 2020) that seeks rare types, with its defaults."""
    from giniclust3 import gini

    adata = AnnData(sp.csr_matrix(stored.X).toarray().astype(np.float32))
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    try:
        gini.calGini(adata)
    except SystemExit:  # It found under two genes.
        return np.zeros(adata.n_obs, int)
    gini.clusterGini(adata)
    return pd.factorize(np.asarray(adata.obs["rare"]))[0]


def replicate(folder: Path) -> None:
    """Find rare types in half of each cell's molecules, and look for them in the other half."""
    types, cells = [], []
    for stored in _sets(folder):
        counts = sp.csr_matrix(stored.X, dtype=np.float32)
        half = counts.copy()
        half.data = np.random.default_rng(0).binomial(half.data.astype(int), 0.5).astype(half.dtype)
        half.eliminate_zeros()
        first = _refined(half, stored.var_names)
        second = sc.pp.log1p(sc.pp.normalize_total(AnnData(counts - half), copy=True), copy=True).X

        markers = ffc.get.markers(first, REFINED, 10).groupby("cluster")["var_name"].agg(list)
        for name in [name for name in markers.index if ",rare" in name]:
            is_member = (first.obs[REFINED] == name).to_numpy()
            scores = second[:, first.var_names.get_indexer(markers[name])].sum(axis=1).A1
            size = is_member.sum()
            types.append(
                ("under 10" if size < 10 else "10 or more", roc_auc_score(is_member, scores))
            )

            # A cell moves if it is then nearer to the other cells' score than to its type's.
            middle = (np.median(scores[is_member]) + np.median(scores[~is_member])) / 2
            pep = first.obs[f"{REFINED}_pep"][is_member]
            cells += zip(pep, scores[is_member] < middle, strict=True)

    by_size = pd.DataFrame(types, columns=["cells", "auroc"]).groupby("cells")["auroc"]
    shown = by_size.agg(lambda auroc: np.mean(auroc > 0.9))
    report("rare_replicate", pd.DataFrame({"types": by_size.size(), "shown again": shown}))
    table = pd.DataFrame(cells, columns=["pep", "moved"])
    by_pep = table.groupby(pd.cut(table["pep"], [0, 0.1, 0.25, 1], include_lowest=True))
    report("rare_pep", by_pep.mean().assign(cells=by_pep.size()))


def scale(n_cells: int = 1_000_000) -> None:
    """Plant three types each of 10 to 150 cells. A type has 20 genes that the others lack."""
    rng = np.random.default_rng(0)
    sizes = np.repeat([10, 20, 50, 150], 3)
    common = rng.choice(30, n_cells, p=1 / np.arange(1, 31) / np.sum(1 / np.arange(1, 31)))
    planted = np.full(n_cells, -1)
    planted[rng.choice(n_cells, sizes.sum(), replace=False)] = np.repeat(range(len(sizes)), sizes)

    # In its other genes, a rare type's cells are of three common types.
    is_rare = planted >= 0
    common[is_rare] = planted[is_rare] + rng.integers(3, size=is_rare.sum())

    # Each such gene has about 2 of a rare cell's 500 molecules, and is in 1 in 200 other cells.
    own = sp.random(n_cells, len(sizes) * _OWN_GENES, 0.005, "lil", np.float32, rng, np.ones)
    for cell in np.flatnonzero(is_rare):
        start = planted[cell] * _OWN_GENES
        own[cell, start : start + _OWN_GENES] = rng.poisson(2, _OWN_GENES)
    counts = sp.hstack([draw_counts(type_profiles(30), common, rng), own.tocsr()], "csr")
    adata = _refined(counts, pd.RangeIndex(N_GENES + own.shape[1]).map("g{}".format))

    table = pd.crosstab(planted, adata.obs[REFINED]).to_numpy()
    n_clusters = np.count_nonzero(table[1:] > table[0], axis=1)
    found = {"cells": sizes, "f1": best_f1(table)[1:], "clusters": n_clusters}
    report("rare_scale", pd.DataFrame(found))

    times = {"with the search": seconds(ffc.tl.refine, adata)}
    with (
        mock.patch("ffc._genes.refine.leading_cells"),
        mock.patch("ffc._genes.refine.find_rare_types", return_value=[]),
    ):
        times["without"] = seconds(ffc.tl.refine, adata)
    report("rare_time", pd.Series(times, name="seconds").to_frame())
