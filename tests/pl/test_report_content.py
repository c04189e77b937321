"""The values that the page holds belong to the cells at whose places they are drawn."""

import numpy as np
import pytest
from helpers import KEY, page_content, typed_counts, unpacked

import ffc


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The cells in the order in which the page holds them, and what it holds of them."""
    adata = typed_counts([150, 100, 50])
    truth = adata.obs.pop("truth").cat.codes.to_numpy()
    rng = np.random.default_rng(0)
    adata.obsm["X_pca"] = 4 * np.eye(3, 5)[truth] + rng.normal(size=(300, 5))
    adata.obsm["X_umap"] = np.column_stack([np.arange(300.0), rng.random(300)])
    adata.obs["score"] = rng.random(300)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)

    path = tmp_path_factory.mktemp("page") / "cells.html"
    ffc.pl.report(adata, path)
    cells = page_content(path)["cells"]
    x = unpacked(cells["places"], "<u2")[::2]
    return adata[x.argsort().argsort()], cells


def assert_shown(packed, values):
    low, high = packed["bounds"]
    shown = low + unpacked(packed["values"], np.uint8) / 254 * (high - low)
    np.testing.assert_allclose(shown, np.clip(values, low, high), atol=(high - low) / 254)


def test_clusters_pep_and_columns(drawn):
    adata, cells = drawn
    assert unpacked(cells["clusters"], "<i4").tolist() == adata.obs[KEY].cat.codes.to_list()
    assert_shown(cells["pep"], adata.obs[f"{KEY}_pep"])
    assert_shown(cells["columns"][0], adata.obs["score"])


def test_genes(drawn):
    adata, cells = drawn
    counts = adata.to_df()
    logs = np.log1p(256 * counts.div(counts.sum(axis=1), axis=0))
    assert len(cells["genes"]) > 20
    for gene in cells["genes"]:
        assert_shown(gene, logs[gene["name"]])


def test_a_colour_scale_cuts_off_only_the_highest_hundredth(drawn):
    adata, cells = drawn
    _, high = cells["columns"][0]["bounds"]
    assert (adata.obs["score"] > high).sum() == 3
