"""New cells: each set's smallest batch of 200 cells or more, mapped onto the rest."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from common import KEY, labelled, report, with_mean
from sklearn.metrics import f1_score
from sklearn.neighbors import KNeighborsClassifier

import ffc


def run(folder: Path) -> None:
    """Map the whole batch; then leave up to five of its types out of the reference, and map each type alone."""
    rows = {}
    for name, adata in labelled(folder, "ingest"):
        adata = AnnData(obs=adata.obs, obsm={"X_pca": adata.obsm["X_pca"]})[adata.obs["truth"] >= 0]
        sizes = adata.obs["batch"].value_counts()
        new = adata.obs["batch"] == sizes[sizes >= min(200, sizes.max())].index[-1]
        reference, query = _clustered(adata[~new][:6000]), adata[new][:2000].copy()
        truth, known = query.obs["label"].astype(str), reference.obs["label"].astype(str)
        seen, result = truth.isin(known), _mapped(query, reference)
        wrong, pep = (result["label"].astype(str) != truth)[seen], result["label_pep"][seen]
        vote = KNeighborsClassifier(15).fit(reference.obsm["X_pca"], known).predict(query.obsm["X_pca"]) == truth
        common = truth[seen].value_counts().loc[lambda count: count >= 30].index
        trials = []
        for kind in common[np.unique(np.linspace(0, len(common) - 1, 5).round().astype(int))]:
            lacking, its = _clustered(reference[known != kind]), query[truth == kind]
            alone, unseen = _mapped(its, reference), _mapped(its, lacking)
            trials.append(
                {
                    "novel_f1": f1_score(truth[seen] == kind, _mapped(query, lacking)[f"{KEY}_novel"][seen]),
                    "alone_right": np.mean(alone["label"] == kind),
                    "alone_confident": np.mean((alone["label_pep"] < 0.1) & ~alone[f"{KEY}_novel"]),
                    "unseen_confident": np.mean((unseen["label_pep"] < 0.1) & ~unseen[f"{KEY}_novel"]),
                }
            )
        rows[name] = {
            "accuracy": 1 - wrong.mean(),
            "vote": vote[seen].mean(),
            "calibration": (pep - wrong)
            .groupby(pd.qcut(pep.rank(method="first"), 10), observed=True)
            .mean()
            .abs()
            .mean(),
            "wrong_confident": wrong[pep < 0.1].mean(),
            "false_novel": result[f"{KEY}_novel"][seen].mean(),
            **pd.DataFrame(trials).mean(),
        }
    report("mapping", with_mean(rows))


def _clustered(cells: AnnData) -> AnnData:
    return ffc.tl.forest_fire(ffc.pp.neighbors(cells, copy=True), n_trials=0, copy=True)


def _mapped(query: AnnData, reference: AnnData) -> pd.DataFrame:
    return ffc.tl.ingest(query, reference, obs="label", use_rep="X_pca", copy=True).obs
