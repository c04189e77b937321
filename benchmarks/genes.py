"""`refine` on sets of counts: against their finest labels, and against a second measurement."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from common import KEY, ari, halves, has_counts, labelled, leiden, neighbors, report, with_mean
from confidence import gap
from quality import named_f1
from sklearn.metrics import roc_auc_score

import ffc
from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._genes.opening import own_points
from ffc._runtime.threads import Work

REFINED = f"{KEY}_refined"


def refine(folder: Path) -> None:
    """Go from the counts to clusters, beside Leiden on the usual PCA and on ours."""
    rows = {}
    for name, stored in labelled(folder, "labels|ingest"):
        if not has_counts(stored):
            continue
        truth = pd.Categorical(stored.obs.get("label_fine", stored.obs["label"])).codes
        adata = AnnData(stored.X, var=stored.var[[]])
        _cluster_and_refine(adata)

        runs = {key: adata.obs[key].cat.codes.to_numpy() for key in (KEY, REFINED)}
        for pca, holder in {"usual": stored, "ours": adata}.items():
            graph = neighbors(holder.obsm["X_pca"])
            runs |= {f"leiden {level}, {pca} PCA": leiden(graph, level) for level in (1, 2)}
        for method, labels in runs.items():
            rows[method, name] = {
                "named_f1": named_f1(pd.crosstab(truth[truth >= 0], labels[truth >= 0]).to_numpy()),
                "ari": ari(truth, labels),
                "clusters": labels.max() + 1,
            }
    table = pd.DataFrame(rows).T
    report("refine_sets", table.loc[[KEY, REFINED, "leiden 1, usual PCA"]].unstack(0))
    report("refine", table.groupby(level=0).mean())


def _cluster_and_refine(adata: AnnData) -> None:
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.refine(adata)


def replicate(folder: Path) -> None:
    """Refine half of each cell's molecules, and see where the other half lands."""
    rows = {}
    for name, adata in labelled(folder, "labels|ingest"):
        if (pair := halves(adata)) is None:
            continue
        first, second = pair
        ffc.tl.forest_fire(first)
        ffc.tl.refine(first)
        # A join across parents, such as "3,1+5", is a cluster of the whole graph.
        names = first.obs[REFINED].astype(str).str.replace(r",(?=.*\+)|(?<=\+\d),", ".", regex=True)
        moved = _moved(second, names.str.split(",", expand=True))
        pep = first.obs[f"{REFINED}_pep"].fillna(1).to_numpy()
        if moved.sum() >= 10:
            rows[name] = {
                "moved": moved.mean(),
                "pep": pep.mean(),
                "gap": gap(pep, moved),
                "confident": np.mean(pep < 0.1),
                "moved_confident": moved[pep < 0.1].mean(),
                "auroc": roc_auc_score(moved, pep),
            }
    report("refine_replicate", with_mean(rows))


def _moved(second: AnnData, paths: pd.DataFrame) -> np.ndarray:
    """Let neighbours vote in the second half's whole graph, and then in each opened cluster."""

    def outvoted(graph: object, labels: pd.Series) -> np.ndarray:
        codes = pd.factorize(labels)[0]
        return (graph @ np.eye(codes.max() + 1)[codes]).argmax(axis=1) != codes

    genes = find_genes(Handle(second), GeneArguments(), Work()).genes
    batches = np.zeros(second.n_obs, int)
    moved = outvoted(second.obsp["connectivities"], paths[0])
    for level in paths.columns[1:]:
        opened = paths.reset_index(drop=True).dropna(subset=level)
        for _, part in opened.groupby(list(range(level))):
            [points] = own_points(genes, [cells := part.index.to_numpy()], batches, Work())
            moved[cells] |= outvoted(neighbors(points), part[level])
    return moved
