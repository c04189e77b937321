"""What PEP is worth, beside smoothing of the labels and a vote of the neighbours."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import KEY, RESULTS, ari, fire, halves, labelled, neighbors, report
from sklearn.metrics import roc_auc_score

import ffc


def doubts(graph: sp.csr_matrix, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Give the share of other labels around each cell, after one smoothing step and after four."""
    walk, shares, found = (
        sp.diags(1 / graph.sum(1).A1) @ graph,
        np.eye(labels.max() + 1)[labels],
        [],
    )
    for _ in range(4):
        shares = walk @ shares
        found.append(1 - shares[np.arange(len(labels)), labels])
    return {"vote": found[0], "smoothing": found[-1]}


def gap(doubt: np.ndarray, happened: np.ndarray) -> float:
    """Average the distance between a chance and the measured rate, by tenths of the cells."""
    tenths = np.array_split(np.argsort(doubt, kind="stable"), 10)
    return sum(abs(np.sum(doubt[part] - happened[part])) for part in tenths) / len(doubt)


def replicate(folder: Path) -> None:
    """Cluster half of each cell's molecules, and see where the other half's neighbours lie."""
    rows, curves = {}, {}
    for name, adata in labelled(folder, ""):
        if (pair := halves(adata)) is None:
            continue
        first, second = pair
        ffc.tl.forest_fire(first)
        labels = first.obs[KEY].cat.codes.to_numpy()
        landed = (second.obsp["connectivities"] @ np.eye(labels.max() + 1)[labels]).argmax(axis=1)
        if (moved := landed != labels).sum() < 10:
            continue
        alone = ffc.tl.validate(first, KEY, use_rep=False, copy=True)
        peps = {
            "PEP": first.obs[f"{KEY}_pep"].fillna(1),
            "graph alone": alone.obs[f"{KEY}_pep"].fillna(1),
        }
        for method, values in (peps | doubts(first.obsp["connectivities"], labels)).items():
            doubt = np.asarray(values)
            rows[method, name] = {
                "moved": moved.mean(),
                "mean": doubt.mean(),
                "gap": gap(doubt, moved),
                "confident": np.mean(doubt < 0.1),
                "moved_confident": moved[doubt < 0.1].mean(),
                "auroc": roc_auc_score(moved, doubt),
            }
        sets = ffc.get.candidates(first).astype(str).str.split("|")
        covered = np.mean([str(label) in own for label, own in zip(landed, sets, strict=True)])
        rows["PEP", name] |= {"covered": covered, "candidates": sets.str.len().mean()}
        curves[name] = pd.DataFrame({"pep": peps["PEP"].to_numpy(), "moved": moved})
    report("replicate", pd.DataFrame(rows).T.groupby(level=0).mean().assign(sets=len(curves)))
    _draw(curves)


def _draw(curves: dict[str, pd.DataFrame]) -> None:
    def binned(cells: pd.DataFrame) -> np.ndarray:
        groups = cells.groupby(
            pd.cut(cells["pep"], [-1, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 1]), observed=True
        )
        return groups.mean()[groups.size() >= 30].to_numpy().T

    figure, ax = plt.subplots(figsize=(4.6, 4.2), layout="constrained")
    ax.plot([0, 0.8], [0, 0.8], "k--", linewidth=0.8, label="Equal")
    for number, cells in enumerate(curves.values()):
        ax.plot(*binned(cells), color="silver", linewidth=0.8, label=None if number else "One set")
    ax.plot(*binned(pd.concat(curves.values())), "o-", label=f"All {len(curves)} sets")
    ax.set(
        xlabel="PEP, from half of the molecules",
        ylabel="Share of cells whose other half lands elsewhere",
    )
    ax.legend(frameon=False)
    figure.savefig(RESULTS / "pep.png", dpi=100)


def types(folder: Path) -> None:
    """Ask how well PEP finds cells of another type than their cluster, and what it erases."""
    rows = {}
    for name, adata in labelled(folder, "labels"):
        graph, truth = neighbors(points := adata.obsm["X_pca"]), adata.obs["truth"].to_numpy()
        result, known = fire(graph, points), truth >= 0
        labels, table = (
            result["labels"].to_numpy(),
            pd.crosstab(truth[known], result["labels"].to_numpy()[known]),
        )
        wrong, sizes = table.idxmax()[labels[known]].to_numpy() != truth[known], table.sum(axis=1)
        f1 = (2 * table / np.add.outer(sizes.to_numpy(), table.sum().to_numpy())).max(axis=1)
        recovered = table.index[(f1 >= 0.7) & (sizes >= 20)]
        for method, doubt in (
            {"PEP": result["pep"].fillna(1).to_numpy()} | doubts(graph, labels)
        ).items():
            sure = doubt < 0.1
            rows[method, name] = {
                "confident": sure.mean(),
                "wrong": wrong.mean(),
                "wrong_confident": wrong[sure[known]].mean(),
                "ari": ari(truth, labels),
                "ari_confident": ari(truth[sure], labels[sure]),
                "auroc": roc_auc_score(wrong, doubt[known]) if wrong.sum() >= 10 else np.nan,
                "recovered": len(recovered),
                "erased": sum(sure[truth == kind].mean() < 0.2 for kind in recovered),
            }
    groups = pd.DataFrame(rows).T.groupby(level=0)
    report("confidence", groups.mean().assign(**groups[["recovered", "erased"]].sum()))
