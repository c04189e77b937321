"""The values that the page holds belong to the cells at whose places they are drawn."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs, page_content, typed_counts, unpacked
from scipy.spatial import KDTree

import ffc
from ffc._genes.follows import Cause
from ffc.pl._report._findings import list_checks
from ffc.pl._report._genes import pack_places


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


@pytest.fixture
def write(tmp_path):
    def content(adata, **options):
        ffc.pl.report(adata, tmp_path / "cells.html", **options)
        return page_content(tmp_path / "cells.html")

    return content


def test_a_new_umap_places_the_cells_outside_its_sample_by_their_neighbours(write, monkeypatch):
    monkeypatch.setattr("ffc.pl._report._layout._LAID_OUT", 100)
    adata = blobs([900, 500, 20], graph=False)
    content = write(adata, key="truth")
    assert "placed the rest by their neighbours" in " ".join(content["notes"])
    assert "X_umap" not in adata.obsm

    places = unpacked(content["cells"]["places"], "<u2").reshape(-1, 2)
    clusters = unpacked(content["cells"]["clusters"], "<i4")
    _, nearest = KDTree(places).query(places, 6)
    assert len(places) == 1420
    assert (clusters[nearest] == clusters[:, None]).mean() > 0.99


def test_an_unknown_gene_is_refused(write, typed):
    with pytest.raises(KeyError, match="CD4"):
        write(typed, genes=["g1", "CD4"])


def test_a_batch_key_of_explain_or_of_the_page_is_heeded(write, typed):
    typed.obs["lot"] = typed.obs.pop("sample").cat.codes
    assert write(typed)["checks"] == []

    ffc.tl.explain(typed)
    assert [check["words"] for check in write(typed, batch_key="lot")["checks"]] == ["one lot"]
    ffc.tl.explain(typed, batch_key="lot")
    assert [check["words"] for check in write(typed)["checks"]] == ["one lot"]


def test_no_column_is_named_anywhere_if_none_is_asked_for(typed, tmp_path):
    typed.obs["clinic"] = typed.obs.pop("sample").cat.rename_categories(lambda name: f"ward_{name}")
    ffc.tl.refine(typed, batch_key="clinic")
    ffc.pl.report(typed, tmp_path / "cells.html", f"{KEY}_refined", obs=[])
    assert not re.search("clinic|ward_", (tmp_path / "cells.html").read_text("utf-8"))


def test_checks_come_in_order_and_one_that_many_share_marks_no_row():
    summary = pd.DataFrame({"between": ["", "0 and 2", *[""] * 7]}, index=list("012345678"))
    summary["rare"] = summary.index == "8"
    causes = {cluster: [Cause("donor", "group")] for cluster in "345678"}
    causes["0"] = [Cause("sex", "genes"), Cause("cell cycle", "genes")]
    causes["1"] = []
    causes["2"] = [Cause("depth", "number")]

    checks = list_checks(summary, causes, is_integrated=False)
    assert [(check["words"], check["marks"]) for check in checks] == [
        ("one donor", False),
        ("depth", True),
        ("mixture", True),
        ("sex genes", True),
        ("rare", True),
    ]


def test_too_many_genes_are_refused_before_any_work(write, typed, monkeypatch):
    monkeypatch.delattr("ffc.tl.tree")
    with pytest.raises(ValueError, match="genes names 1,200, and a page holds up to 1,000"):
        write(typed, genes=typed.var_names.to_list() * 3)


def test_one_far_cell_does_not_squeeze_the_rest_into_a_corner():
    points = np.random.default_rng(0).random((5000, 2))
    points[0] = 1000

    places = unpacked(pack_places(points), "<u2").reshape(-1, 2) / 65535

    assert places[0].tolist() == [1, 1]
    np.testing.assert_allclose(places[1:], points[1:], atol=0.01)
