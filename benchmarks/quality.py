"""Labels and confidence beside Leiden, on a folder of labelled h5ad files."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from common import KEY, ari, fire, labelled, leiden, neighbors, report
from scipy.stats import spearmanr
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import ffc

RESOLUTIONS = (0.1, 0.2, 0.3, 0.5, 1.0)


def labels(folder: Path) -> None:
    """Score three runs, each with its own seed and without its own 2% of the edges; and one whole default run."""
    rows, trust = {}, {}
    for name, adata in labelled(folder, "labels"):
        truth, graph = adata.obs["truth"].to_numpy(), neighbors(adata.obsm["X_pca"])
        thinned = [_thinned(graph, seed) for seed in range(3)]
        for flavor in ("warming", "paper"):
            runs = [fire(part, flavor=flavor, n_trials=0, rng=seed)["labels"] for seed, part in enumerate(thinned)]
            rows[flavor, name] = _scores(truth, [run.to_numpy() for run in runs])
        for resolution in RESOLUTIONS:
            runs = [leiden(part, resolution, seed) for seed, part in enumerate(thinned)]
            rows[f"leiden {resolution}", name] = _scores(truth, runs)
        trust[name] = _confidence(truth, graph, fire(graph))
    table = pd.DataFrame(rows).T
    by_set = table["ari"].unstack(0)
    by_set["leiden tuned"] = by_set.filter(like="leiden").max(axis=1)
    report("ari", _with_mean(by_set))
    report("labels", table.groupby(level=0).mean())
    report("confidence", _with_mean(pd.DataFrame(trust).T))


def entropy(folder: Path) -> None:
    """Correlate entropy with `obs["time"]`, where a set has it."""
    rows = {}
    for name, adata in labelled(folder, "entropy"):
        if "time" in adata.obs:
            graph = neighbors(adata.obsm["X_pca"])
            rows[name] = {
                f"seed {seed}": spearmanr(fire(graph, rng=seed)["entropy"], adata.obs["time"], nan_policy="omit")[0]
                for seed in range(3)
            }
    report("entropy", _with_mean(pd.DataFrame(rows).T))


def graphs(folder: Path) -> None:
    """Compare mean ARI on other kinds of graph, over the sets of up to 7,000 cells."""
    rows = {}
    for name, adata in labelled(folder, "labels"):
        if adata.n_obs <= 7000:
            points, truth = adata.obsm["X_pca"], adata.obs["truth"]
            kinds = {f"scanpy {k:3}": neighbors(points, k) for k in (5, 15, 50, 100)} | {"Seurat SNN": _snn(points)}
            for kind, graph in kinds.items():
                peers = {f"leiden {resolution}": ari(truth, leiden(graph, resolution)) for resolution in (0.3, 1.0)}
                rows[kind, name] = {"warming": ari(truth, fire(graph, n_trials=0)["labels"]), **peers}
    report("graphs", pd.DataFrame(rows).T.groupby(level=0).mean())


def mapping(folder: Path) -> None:
    """Map each set's smallest `obs["batch"]` onto the rest; then leave each type of 30 cells or more out in turn."""
    rows = {}
    for name, adata in labelled(folder, "ingest"):
        if "batch" not in adata.obs:
            continue
        adata = adata[adata.obs["truth"] >= 0]
        new = adata.obs["batch"] == adata.obs["batch"].value_counts().index[-1]
        reference, query = adata[~new], adata[new]
        truth = query.obs["label"].astype(str)
        seen, result = truth.isin(reference.obs["label"].astype(str)), _ingested(query, reference)
        voter = KNeighborsClassifier(15).fit(reference.obsm["X_pca"], reference.obs["label"].astype(str))
        f1 = [
            f1_score(
                truth[seen] == kind,
                _ingested(query, reference[reference.obs["label"].astype(str) != kind])[f"{KEY}_novel"][seen],
            )
            for kind, count in truth[seen].value_counts().items()
            if count >= 30
        ]
        rows[name] = {
            "accuracy": (result["label"].astype(str) == truth)[seen].mean(),
            "uncorrected_vote": (voter.predict(query.obsm["X_pca"]) == truth)[seen].mean(),
            "false_novel": result[f"{KEY}_novel"][seen].mean(),
            "novel_f1": np.mean(f1),
        }
    report("mapping", _with_mean(pd.DataFrame(rows).T))


def _ingested(query: AnnData, reference: AnnData) -> pd.DataFrame:
    reference = ffc.tl.forest_fire(reference, adjacency=neighbors(reference.obsm["X_pca"]), copy=True)
    return ffc.tl.ingest(query, reference, obs="label", use_rep="X_pca", copy=True).obs


def _with_mean(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, table.mean().to_frame("mean").T])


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
    """Give each type the F1 of its best cluster. A rare type has 10 cells or more, and under 3% of all."""
    known = truth >= 0
    tables = [pd.crosstab(truth[known], run[known]) for run in runs]
    sizes = tables[0].sum(axis=1)
    f1 = sum((2 * table / np.add.outer(sizes.to_numpy(), table.sum().to_numpy())).max(axis=1) for table in tables)
    return {
        "ari": np.mean([ari(truth, run) for run in runs]),
        "type_f1": f1.mean() / len(runs),
        "rare_f1": f1[(sizes >= 10) & (sizes < 0.03 * known.sum())].mean() / len(runs),
        "stability": np.mean([ari(run, runs[place - 1]) for place, run in enumerate(runs)]),
    }


def _confidence(truth: np.ndarray, graph: sp.csr_matrix, result: pd.DataFrame) -> dict[str, float]:
    """Ask how well PEP finds the cells that are not of their cluster's majority type."""
    found, pep, known = result["labels"].to_numpy(), result["pep"].fillna(1).to_numpy(), truth >= 0
    wrong = pd.crosstab(found[known], truth[known]).idxmax(axis=1)[found[known]].to_numpy() != truth[known]
    edges = graph.tocoo()
    vote = np.bincount(edges.row, edges.data * (found[edges.row] != found[edges.col]), len(found)) / graph.sum(1).A1
    sure = pep < 0.1
    row = {"ari": ari(truth, found), "ari_confident": ari(truth[sure], found[sure]), "confident": sure.mean()}
    if wrong.sum() >= 10:
        row |= {"auroc_pep": roc_auc_score(wrong, pep[known]), "auroc_vote": roc_auc_score(wrong, vote[known])}
    return row
