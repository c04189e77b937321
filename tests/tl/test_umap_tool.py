import numpy as np
import pytest
from helpers import blobs, page_content
from sklearn.neighbors import KNeighborsClassifier

import ffc


def test_types_lie_apart_whatever_the_threads():
    adata = blobs([6000, 5000, 4000])  # Enough for several blocks
    ffc.tl.umap(adata, n_jobs=1)
    layout, truth = adata.obsm["X_umap"], adata.obs["truth"]

    assert KNeighborsClassifier().fit(layout[::2], truth[::2]).score(layout, truth) > 0.99
    np.testing.assert_array_equal(ffc.tl.umap(adata, n_jobs=3, copy=True).obsm["X_umap"], layout)


def test_only_a_layout_of_another_tool_is_kept():
    adata = blobs([60, 50])
    ffc.tl.umap(adata)
    ffc.tl.umap(adata, rng=1)
    assert "X_umap_original" not in adata.obsm

    adata.obsm["X_umap"] = theirs = adata.obsm["X_pca"][:, :2].copy()
    ffc.tl.umap(adata)
    np.testing.assert_array_equal(adata.obsm["X_umap_original"], theirs)


def test_the_page_draws_the_same_map_and_plots_name_the_tool(tmp_path):
    adata = blobs([60, 50])
    ffc.tl.forest_fire(adata)
    with pytest.raises(KeyError, match=r"ffc\.tl\.umap"):
        ffc.pl.pep(adata)

    ffc.pl.report(adata, tmp_path / "a.html")
    ffc.pl.report(ffc.tl.umap(adata, copy=True), tmp_path / "b.html")

    before, after = (page_content(tmp_path / f"{name}.html")["cells"] for name in "ab")
    assert before["places"] == after["places"]
