"""The genes and antibodies that a reader looks for."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, page_content, unpacked
from mudata import MuData
from pages import drawn_squares, picture, search

import ffc


def test_the_search_finds_a_gene_however_it_is_typed(show, typed):
    typed.var_names = [*typed.var_names[:-2], "NKX6-1", "g399"]
    page = show(typed, genes=["g399"])
    legends = {"G399": "g399: 0", "nkx6\u20131": "NKX6-1", "g300": "g300, as", "NKX6.1": "NKX6-1"}
    for text, legend in legends.items():
        search(page, text)
        page.locator("#legend", has_text=legend).wait_for()


def test_a_failed_search_clears_the_colours_and_says_what_lacks_the_gene(show, typed, monkeypatch):
    monkeypatch.setattr("ffc.pl._report._genes._TABLE_ENTRIES", 3 * 60)
    page = show(typed)
    for text, said in {"CD4": "not among the genes in the data", "g300": 'genes=["g300"]'}.items():
        search(page, "g1")
        page.locator("#legend", has_text="g1").wait_for()
        coloured = picture(page)
        search(page, text)
        assert said in page.inner_text("#found")
        assert not page.inner_text("#legend")
        assert picture(page) != coloured


def test_a_gene_that_all_clusters_have_is_dark_in_all(show, typed):
    page = show(typed)
    gene = typed.var_names[60 + typed.X[:, 60:].sum(axis=0).argmax()]
    search(page, gene)

    assert re.search(r"mean: 0\s*\d\.?\d*$", page.inner_text("#legend"))
    assert max(int(square["color"][3:5], 16) for square in drawn_squares(page, "#clear")) < 60
    page.click("#dots-tab")
    assert re.findall(r"\d+%", page.inner_text("#dot-key"))[-4:] == ["50%", "100%", "0%", "100%"]


def with_antibody(typed, place):
    counts = pd.DataFrame({"g7": 50.0 * (typed.obs[KEY] == "2"), "CD4_TotalSeqB": 3.0})
    if place == "obsm":
        typed.obsm["protein_expression"] = counts
        return typed, None
    if place == "modality":
        return MuData({"rna": typed, "prot": anndata.AnnData(counts.iloc[::-1])}), "rna"
    typed = typed[:, typed.var_names != "g7"].copy()
    both = anndata.concat(
        [typed, anndata.AnnData(counts)], axis=1, merge="first", uns_merge="first"
    )
    both.var["feature_types"] = ["Gene Expression"] * typed.n_vars + ["Antibody Capture"] * 2
    return both, None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("place", ["obsm", "modality", "features"])
def test_antibodies_are_held_with_their_own_cells(place, typed, tmp_path):
    data, mod = with_antibody(typed, place)
    ffc.pl.report(data, tmp_path / "cells.html", mod=mod, genes=["cd4_totalseqb"])

    content = page_content(tmp_path / "cells.html")
    [antibody] = [gene for gene in content["cells"]["genes"] if gene["name"] == "g7 (antibody)"]
    clusters = unpacked(content["cells"]["clusters"], "<i4")
    np.testing.assert_array_equal(unpacked(antibody["values"], np.uint8) > 0, clusters == 2)
    assert antibody["bounds"][1] == pytest.approx(np.log1p(50))
    assert content["askedGenes"] == ["CD4_TotalSeqB (antibody)"]


def test_antibodies_are_looked_up_like_genes(show, typed):
    page = show(with_antibody(typed, "obsm")[0])
    search(page, "cd4")
    page.locator("#legend", has_text="CD4_TotalSeqB (antibody)").wait_for()
    search(page, "g7")
    page.get_by_role("button", name="g7 (antibody)").last.click()
    page.locator("#legend", has_text="g7 (antibody)").wait_for()


def test_a_gene_that_hardly_any_cell_has_looks_so(show, typed):
    typed.X = typed.X.toarray()
    typed.X[:, 399] = np.arange(300) == 0
    page = show(typed)
    search(page, "g399")

    reds = [int(square["color"][1:3], 16) for square in drawn_squares(page, None)]
    assert min(reds) > 200  # The darkest colour has 84.
    assert "g399 is highest in 0 (under 1% of cells)" in page.inner_text("#found")
