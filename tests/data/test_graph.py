"""Finding the graph, and graphs of each kind."""

import sys

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, assert_same, cells, codes
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import ffc

POINTS, TRUTH = make_blobs([300, 200, 100, 40], 20, cluster_std=3, random_state=0)
NN = sp.csr_matrix(kneighbors_graph(POINTS, 20, include_self=True))
SNN = NN @ NN.T
SNN.data /= 40 - SNN.data
SNN.data[SNN.data < 1 / 15] = 0


def embedded(neighbors=ffc.pp.neighbors, **options):
    adata = cells(len(POINTS), obsm={"X_pca": POINTS})
    neighbors(adata, use_rep="X_pca", **options)
    return adata


def assert_finds_types(adata, **options):
    ffc.tl.forest_fire(adata, **options)
    assert adjusted_rand_score(TRUTH, codes(adata)) > 0.95


@pytest.mark.parametrize("n_neighbors", [8, 15, 35])
@pytest.mark.parametrize("method", ["gauss", pytest.param("umap", marks=pytest.mark.slow)])
def test_scanpy_graphs(method, n_neighbors):
    """Importing umap compiles for a minute."""
    assert_finds_types(embedded(sc.pp.neighbors, method=method, n_neighbors=n_neighbors))


@pytest.mark.parametrize(
    "graph", [SNN, NN, 1e-4 * SNN], ids=["jaccard", "directed and binary", "faint"]
)
def test_other_weight_scales(graph):
    assert_finds_types(cells(640), adjacency=graph)


def test_a_tiny_graph_of_wide_neighbourhoods_is_still_split():
    truth = np.arange(80) % 2
    adata = cells(80)
    ffc.tl.forest_fire(adata, adjacency=np.where(truth[:, None] == truth, 1, 0.3))
    assert adjusted_rand_score(truth, codes(adata)) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="compiles for minutes, for a fault of 3.11")
def test_approximate_search_works():
    """On Python 3.11 this fails with pynndescent 0.7, which pyproject.toml rules out."""
    points, truth = make_blobs(9000, 10, centers=4, random_state=0)
    adata = cells(9000, obsm={"X_pca": points.astype(np.float32)})
    sc.pp.neighbors(adata, use_rep="X_pca")
    assert (
        adjusted_rand_score(truth, codes(ffc.tl.forest_fire(adata, n_trials=0, copy=True))) > 0.99
    )


def test_a_graph_under_another_key():
    adata = embedded(key_added="other")
    assert_finds_types(adata, neighbors_key="other")
    assert_finds_types(adata, obsp="other_connectivities")
    with pytest.raises(ValueError, match=r"sc\.pp\.neighbors.*other_connectivities"):
        ffc.tl.forest_fire(adata)
    for options in ({"obsp": "absent"}, {"neighbors_key": "absent"}):
        with pytest.raises(KeyError, match="other_connectivities"):
            ffc.tl.forest_fire(adata, **options)


@pytest.mark.parametrize("options", [{}, {"obsp": "distances"}])
def test_distances_are_never_weights(options):
    adata = embedded()
    del adata.obsp["connectivities"]
    adata.uns["neighbors"]["params"]["method"] = np.array(["snn"], dtype=object)
    with pytest.raises(ValueError, match=r"sc\.pp\.neighbors"):
        ffc.tl.forest_fire(adata, **options)


@pytest.mark.parametrize("layout", ["seuratdisk", "old seuratdisk", "anndatar"])
def test_seurat_layouts_with_a_graph(layout, monkeypatch):
    said = []
    monkeypatch.setattr(sc.logging, "warning", said.append)
    adata, record = (
        cells(640),
        {"params": {"method": np.array(["snn"], dtype=object), "n_neighbors": np.array([20.0])}},
    )
    if layout == "anndatar":
        adata.obsp["nn"], adata.obsp["snn"], adata.obsm["pca"] = NN, SNN, POINTS
    else:
        adata.uns["neighbors"] = record
        (adata.obsp if layout == "seuratdisk" else record)["distances"] = SNN
    assert_finds_types(adata)
    assert_same(adata.obs, ffc.tl.forest_fire(cells(640), adjacency=SNN, copy=True).obs)
    assert any("SNN" in message for message in said) == ("seuratdisk" in layout)
    ffc.tl.validate(adata, KEY)
    assert adata.obs[f"{KEY}_pep"].median() < 0.1
    assert ffc.tl.sweep(adata, resolutions=[1])["n_clusters"].item() == 4


@pytest.mark.parametrize("key", ["X_pca", "PCA"], ids=["sceasy", "zellkonverter"])
def test_the_error_gives_the_line_that_is_missing(key):
    adata = cells(640)
    adata.obsm[key] = (
        pd.DataFrame(POINTS, adata.obs_names).add_prefix("PC_") if key == "PCA" else POINTS
    )
    with pytest.raises(ValueError, match=rf'sc\.pp\.neighbors\(adata, use_rep="{key}"\)'):
        ffc.tl.forest_fire(adata)
    sc.pp.neighbors(adata, use_rep=key, method="gauss")
    assert_finds_types(adata)


def test_cells_subset_after_neighbors():
    with pytest.warns(UserWarning, match="subset after"):
        ffc.tl.forest_fire(embedded()[np.arange(640) % 3 > 0].copy())
    whole_types = embedded()[TRUTH < 2].copy()
    assert ffc.tl.forest_fire(whole_types, copy=True).obs[KEY].nunique() == 2


def test_a_few_extreme_cells_do_not_make_the_others_identical():
    adata = cells(640, obsm={"X_pca": POINTS * np.where(np.arange(640) % 40, 1, 1e8)[:, None]})
    ffc.pp.neighbors(adata)
    assert ffc.tl.forest_fire(adata, copy=True).obs[KEY].nunique() > 1


def test_identical_cells():
    adata = cells(200, obsm={"X_pca": np.repeat(POINTS[:4], 50, axis=0)})
    ffc.pp.neighbors(adata, use_rep="X_pca")
    with pytest.warns(UserWarning, match="identical"):
        ffc.tl.forest_fire(adata)
    assert np.isfinite(adata.obs[f"{KEY}_heat"]).all()
