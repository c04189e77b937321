"""A muon WNN graph, on each set that has counts in `X` and antibodies in `obsm["protein"]`."""

from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from common import KEY, ari, labelled, leiden, report

import ffc


def run(folder: Path) -> None:
    """Compare the default call with Leiden on the joint graph."""
    import muon

    rows = {}
    for name, adata in labelled(folder, "labels"):
        if "protein" not in adata.obsm:
            continue
        logged = np.log1p(np.asarray(adata.obsm.pop("protein"), np.float32))
        protein = ad.AnnData(logged - logged.mean(axis=1, keepdims=True), obs=adata.obs[[]])
        protein.var_names = "protein" + protein.var_names
        sc.pp.neighbors(adata, use_rep="X_pca")
        sc.pp.neighbors(protein, use_rep="X")
        mdata = muon.MuData({"rna": adata, "protein": protein})
        muon.pp.neighbors(mdata)
        ffc.tl.forest_fire(mdata)
        truth, graph = adata.obs["truth"], mdata.obsp["connectivities"]
        peers = {
            f"leiden {resolution}": ari(truth, leiden(graph, resolution))
            for resolution in (0.3, 1.0)
        }
        rows[name] = {"warming": ari(truth, mdata.obs[KEY].cat.codes), **peers}
    report("wnn", rows)
