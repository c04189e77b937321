"""New cells: one batch of each set, mapped onto the rest."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, read_h5ad
from common import KEY, has_counts, labelled, report, with_mean
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.neighbors import KNeighborsClassifier

import ffc


def run(folder: Path) -> None:
    """In one PCA of both, map the smallest batch. Then leave out, or map alone, five types."""
    rows = {}
    for name, adata in labelled(folder, "ingest"):
        adata = AnnData(obs=adata.obs, obsm={"X_pca": adata.obsm["X_pca"]})[adata.obs["truth"] >= 0]
        sizes = adata.obs["batch"].value_counts()
        new = adata.obs["batch"] == sizes[sizes >= min(200, sizes.max())].index[-1]
        reference, query = _clustered(adata[~new][:6000]), adata[new][:2000].copy()
        truth, known = query.obs["label"].astype(str), reference.obs["label"].astype(str)
        seen, result = truth.isin(known), _mapped(query, reference)
        wrong, pep = (result["label"].astype(str) != truth)[seen], result["label_pep"][seen]
        vote = (
            KNeighborsClassifier(15)
            .fit(reference.obsm["X_pca"], known)
            .predict(query.obsm["X_pca"])
            == truth
        )
        common = truth[seen].value_counts().loc[lambda count: count >= 30].index
        trials = []
        for kind in common[np.unique(np.linspace(0, len(common) - 1, 5).round().astype(int))]:
            lacking, its = _clustered(reference[known != kind]), query[truth == kind]
            alone, unseen = _mapped(its, reference), _mapped(its, lacking)
            trials.append(
                {
                    "novel_f1": f1_score(
                        truth[seen] == kind, _mapped(query, lacking)[f"{KEY}_novel"][seen]
                    ),
                    "alone_right": np.mean(alone["label"] == kind),
                    "alone_confident": np.mean((alone["label_pep"] < 0.1) & ~alone[f"{KEY}_novel"]),
                    "unseen_confident": np.mean(
                        (unseen["label_pep"] < 0.1) & ~unseen[f"{KEY}_novel"]
                    ),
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


def from_genes(folder: Path) -> None:
    """Map two batches onto a PCA that never saw them. Then leave two types out in turn."""
    rows = {}
    for name, adata in labelled(folder, "ingest"):
        if not adata.n_vars:
            continue
        cells = AnnData(adata.X, adata.obs[["label", "batch"]], adata.var[[]])[
            adata.obs["truth"] >= 0
        ].copy()
        if has_counts(cells):
            sc.pp.normalize_total(cells, target_sum=1e4)
            sc.pp.log1p(cells)
        sizes = cells.obs["batch"].value_counts()
        for batch in dict.fromkeys(sizes[sizes >= min(200, sizes.max())].index[[-1, 0]]):
            old, query = (
                cells[cells.obs["batch"] != batch][:3000],
                cells[cells.obs["batch"] == batch][:1500].copy(),
            )
            if old.n_obs < 150:
                continue
            truth, reference = query.obs.pop("label").astype(str), _prepared(old)
            seen, result = (
                truth.isin(old.obs["label"]),
                ffc.tl.ingest(query, reference, obs="label", copy=True).obs,
            )
            wrong, sure = (
                (result["label"].astype(str) != truth)[seen],
                (result["label_pep"] < 0.1)[seen],
            )
            common, trials = truth[seen].value_counts().loc[lambda count: count >= 30].index, []
            for kind in dict.fromkeys(common[[0, -1]] if old.obs["label"].nunique() > 2 else ()):
                if (kept := old[old.obs["label"] != kind]).n_obs >= 150:
                    novel = ffc.tl.ingest(query, _prepared(kept), obs="label", copy=True).obs[
                        f"{KEY}_novel"
                    ]
                    trials.append(f1_score(truth[seen] == kind, novel[seen]))
            rows[name, batch] = {
                "ffc": 1 - wrong.mean(),
                **{
                    peer: np.mean((found == truth)[seen])
                    for peer, found in _peers(query, reference).items()
                },
                "confident": sure.mean(),
                "wrong_confident": wrong[sure].mean(),
                "false_novel": result[f"{KEY}_novel"][seen].mean(),
                "novel_f1": np.mean(trials) if trials else np.nan,
            }
    report("mapping_genes", with_mean(pd.DataFrame(rows).T))


def between_studies(folder: Path) -> None:
    """Map each pair of pairs.tsv, by the names of common_types.tsv, on the genes that both have."""
    common = pd.read_csv(folder / "common_types.tsv", sep="\t").set_index(["name", "label"])["type"]

    def read(name: str) -> AnnData:
        source = read_h5ad(folder / f"{name}.h5ad")
        labels = source.obs["label"].astype(object)
        obs = pd.DataFrame({"label": labels.map(common[name]) if name in common else labels})
        obs["batch"] = source.obs.get("batch", "all")
        cells = AnnData(source.X, obs, pd.DataFrame(index=source.var_names.str.upper()))
        cells = cells[obs["label"].notna(), ~cells.var_names.duplicated()]
        return cells[np.random.default_rng(0).permutation(cells.n_obs)[:3000]].copy()

    rows = {}
    for names in pd.read_csv(folder / "pairs.tsv", sep="\t").itertuples(index=False):
        atlas, query = map(read, names)
        truth = query.obs.pop("label").astype(str)
        seen = truth.isin(atlas.obs["label"])
        result = ffc.tl.ingest(query, atlas, obs="label", copy=True).obs
        wrong = (result["label"].astype(str) != truth)[seen]
        sure = (result["label_pep"] < 0.1)[seen]
        by_batch = ffc.tl.ingest(query, atlas, obs="label", batch_key="batch", copy=True).obs

        genes = atlas.var_names.intersection(query.var_names)
        atlas, query = atlas[:, genes].copy(), query[:, genes].copy()
        for side in filter(has_counts, (atlas, query)):
            sc.pp.normalize_total(side, target_sum=1e4)
            sc.pp.log1p(side)
        peers = _peers(query, _prepared(atlas))
        rows[tuple(names)] = {
            "ffc": 1 - wrong.mean(),
            **{peer: np.mean((found == truth)[seen]) for peer, found in peers.items()},
            "pep": result["label_pep"][seen].mean(),
            "confident": sure.mean(),
            "wrong_confident": wrong[sure].mean(),
            "false_novel": result[f"{KEY}_novel"][seen].mean(),
            "ffc_by_batch": np.mean((by_batch["label"].astype(str) == truth)[seen]),
            "false_novel_by_batch": by_batch[f"{KEY}_novel"][seen].mean(),
        }
    report("mapping_studies", with_mean(pd.DataFrame(rows).T))


def _prepared(cells: AnnData) -> AnnData:
    reference = cells.copy()
    reference.raw = reference.copy()
    sc.pp.filter_genes(reference, min_cells=3)
    sc.pp.highly_variable_genes(reference, n_top_genes=min(2000, reference.n_vars), subset=True)
    sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, 30)
    return ffc.tl.forest_fire(ffc.pp.neighbors(reference, copy=True), n_trials=0, copy=True)


def _peers(query: AnnData, reference: AnnData) -> dict[str, np.ndarray]:
    """Label by a vote, a regression and scanpy, and by Symphony and CellTypist if present."""
    known, genes = reference.obs["label"].astype(str), reference.var_names
    scaled = np.clip(
        (query[:, genes].X.toarray() - reference.var["mean"].to_numpy())
        / reference.var["std"].to_numpy(),
        -10,
        10,
    )
    voter = KNeighborsClassifier(15).fit(reference.obsm["X_pca"], known)
    found = {"vote": voter.predict((scaled - reference.X.mean(axis=0)) @ reference.varm["PCs"])}
    found["logistic"] = LogisticRegression(max_iter=300).fit(reference.X, known).predict(scaled)
    sc.pp.neighbors(atlas := reference.copy())
    scaled_query = AnnData(scaled, var=reference.var[[]])
    sc.tl.ingest(scaled_query, atlas, obs="label", embedding_method="pca")
    found["scanpy"] = scaled_query.obs["label"].astype(str).to_numpy()
    if find_spec("symphonypy"):
        import symphonypy

        # Harmony runs even on one batch, or symphonypy 0.2.4 draws the query toward the origin.
        symphonypy.pp.harmony_integrate(atlas := reference.copy(), key="batch")
        symphonypy.tl.map_embedding(mapped := query.copy(), atlas, key=None)
        symphonypy.tl.transfer_labels_kNN(mapped, atlas, "label", 15)
        found["symphony"] = mapped.obs["label"].astype(str).to_numpy()
    if find_spec("celltypist"):
        import celltypist

        old, new = (AnnData(part.X.expm1(), var=part.var[[]]) for part in (reference.raw, query))
        for part in (old, new):  # It requires this total.
            sc.pp.normalize_total(part, target_sum=1e4)
            sc.pp.log1p(part)
        # The default solver of CellTypist 1.7 passes `multi_class`, which scikit-learn has dropped.
        model = celltypist.train(
            old[:, genes].copy(), known.to_numpy(), check_expression=False, use_SGD=True
        )
        labels = celltypist.annotate(new, model).predicted_labels
        found["celltypist"] = labels["predicted_labels"].astype(str).to_numpy()
    return found


def _clustered(cells: AnnData) -> AnnData:
    return ffc.tl.forest_fire(ffc.pp.neighbors(cells, copy=True), n_trials=0, copy=True)


def _mapped(query: AnnData, reference: AnnData) -> pd.DataFrame:
    return ffc.tl.ingest(query, reference, obs="label", use_rep="X_pca", copy=True).obs
