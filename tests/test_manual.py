"""The recipes of the manual run, and do what it says."""

import re
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import mudata as md
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import ffc

DOCS = Path(__file__).parents[1] / "docs"
# What scanpy and muon warn of is not ours to test.
pytestmark = pytest.mark.filterwarnings("ignore")


def run_recipe(page, word, **given):
    recipes = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
    [recipe] = [code for code in recipes if word in code]
    exec(recipe, {"ffc": ffc, "sc": sc, **given})


@pytest.fixture(scope="module")
def blood():
    adata = ffc.datasets.blood(800, n_samples=2)
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.tree(adata)
    ffc.tl.explain(adata)
    return adata


def test_the_dot_plot_shows_the_markers_and_leaves_the_counts(blood):
    counts = blood.X.copy()
    run_recipe("markers.md", "dotplot", adata=blood)
    shown = {label.get_text() for ax in plt.gcf().axes for label in ax.get_xticklabels()}
    plt.close("all")
    assert {"CD3D", "GNLY"} <= shown
    assert (counts != blood.X).nnz == 0


def test_the_table_of_the_summary_lists_every_column(blood):
    rows = re.findall(r"^\| (`.*?) \|", (DOCS / "markers.md").read_text("utf-8"), re.M)
    listed = set(re.findall(r"`(\w+)`", " ".join(rows)))

    query = ffc.tl.ingest(ffc.datasets.blood(300, rng=1), blood, copy=True)
    assert listed == {*ffc.get.summary(blood), *ffc.get.summary(query)}


@pytest.mark.slow
def test_peaks_are_clustered_through_muon():
    rng = np.random.default_rng(0)
    types = rng.integers(4, size=1000)
    rates = rng.gamma(0.5, 0.1, 6000) * np.where(rng.random((4, 6000)) < 0.1, 5, 1)
    counts = rng.poisson(rates[types] * rng.lognormal(0, 0.6, (len(types), 1)))
    peaks = pd.DataFrame(index=[f"chr1:{start}000-{start}500" for start in range(1, 6001)])
    atac = ad.AnnData(sp.csr_matrix(counts, dtype=np.float32), var=peaks)

    run_recipe("modalities.md", "tfidf", atac=atac)
    assert adjusted_rand_score(types, atac.obs["forest_fire"]) > 0.85
    assert ffc.get.summary(atac)["markers"].str.startswith("chr1:").all()


@pytest.mark.slow
def test_antibodies_part_cd4_from_cd8_through_muon():
    rna = ffc.datasets.blood(1000, antibodies=True)
    antibodies = rna.obsm.pop("protein").add_suffix("_ADT").astype("float32")
    mdata = md.MuData({"rna": rna, "prot": ad.AnnData(antibodies).copy()})

    run_recipe("modalities.md", "clr", mdata=mdata)
    clusters = mdata.obs["forest_fire_refined"]
    assert adjusted_rand_score(rna.obs["label_fine"], clusters) > 0.95

    cd8_cluster = clusters[rna.obs["label_fine"] == "CD8 T cell"].mode()[0]
    summary = ffc.get.summary(mdata, "forest_fire_refined", mod="prot")
    assert summary.loc[cd8_cluster, "markers"].startswith("CD8_ADT")
