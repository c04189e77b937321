"""Names from lists of markers, and names that follow their cells."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs, typed_counts

import ffc
from ffc._genes.suggest import fit_lists
from ffc.cli import main

LISTS = {"β": ["g1", "g2", "g3"], "B, naive": ["g21", "g22"], "absent": ["g300", "g301"]}
PAIRS = pd.Series(LISTS, name="Gene").explode().rename_axis("Cell type")
FILES = {
    "long.csv": PAIRS.to_csv(sep=";"),
    "no header.csv": PAIRS.to_csv(header=False),
    "merged cells.csv": 'type,marker\nβ,g1\n,g2\n,g3\n"B, naive",g21\n,g22\n',
    "row for each type.tsv": "My markers\ncell type\tgenes\nβ\tg1, g2,g3\nB, naive\tG21; G22\n",
    "seurat.csv": PAIRS.rename("gene").rename_axis("cluster").reset_index().assign(p=0.5).to_csv(),
    "wide.csv": pd.DataFrame({name: pd.Series(own) for name, own in LISTS.items()}).to_csv(),
    "lists.gmt": "".join("\t".join([name, "", *own]) + "\n" for name, own in LISTS.items()),
}


@pytest.fixture
def cells():
    return typed_counts([80, 60, 50, 40])


def names_of(cells, markers):
    return ffc.get.suggestions(cells, markers, "truth")["name"].fillna("").to_list()


@pytest.mark.parametrize("form", ["mapping", "frame", *FILES])
def test_lists_name_their_types_and_no_others(cells, form, tmp_path):
    markers = {"mapping": LISTS, "frame": PAIRS.reset_index()}.get(form, tmp_path / form)
    if form in FILES:
        markers.write_text(FILES[form], "utf-8")
    assert names_of(cells, markers) == ["β", "B, naive", "", ""]


def test_the_table_gives_the_genes_and_the_runner_up(cells):
    lists = {"first": ["g1", "g2", "g45"], "second": ["g3", "g22", "g23"]}
    row = ffc.get.suggestions(cells, lists, "truth").loc["0"]
    assert row[["name", "runner_up", "genes"]].to_list() == ["first", "second", "g1, g2"]
    assert row["score"] == pytest.approx(2 / 3, abs=0.05)


def test_markers_that_the_data_lack_are_named(cells):
    with pytest.warns(UserWarning, match=r"lack 2 of the markers: x, y.*named \['typo'\]"):
        assert names_of(cells, {"a": ["g1", "x"], "typo": "y"}) == ["a", "", "", ""]
    with pytest.raises(ValueError, match="none of the markers"):
        names_of(cells, {"a": "x"})


def test_an_antibody_names_a_cluster_only_if_it_rises_past_its_background(cells):
    truth = cells.obs["truth"].cat.codes.to_numpy()
    rates = np.column_stack([np.where(truth == 2, 300, 20), np.where(truth == 3, 25, 20)])
    counts = np.random.default_rng(0).poisson(rates)
    cells.obsm["protein"] = pd.DataFrame(counts, cells.obs_names, ["CD-4_TotalSeqB", "CD8"])
    assert names_of(cells, {"helper": "CD4", "killer": "CD8"}) == ["", "", "helper", ""]


def test_the_command_writes_the_suggestions(cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells.write_h5ad("in.h5ad")
    PAIRS.to_csv("markers.csv")
    assert main(["cluster", "in.h5ad", "--markers", "markers.csv", "-o", "out.csv"]) == 0
    suggested = pd.read_csv("out.csv")["suggested"].fillna("")
    assert suggested.to_list() == ["β"] * 80 + ["B, naive"] * 60 + [""] * 90


def test_names_follow_most_of_their_cells():
    adata = blobs([100, 90, 80])
    ffc.tl.forest_fire(adata)
    adata.obs["old"] = ["T"] * 95 + ["B"] * 55 + ["NK"] * 50 + [None] * 70

    with pytest.warns(UserWarning, match=r"'1' \(56% 'B'\), '2' \(mostly unnamed\)"):
        ffc.tl.annotate(adata, "old")

    assert adata.obs["cell_type"].to_list() == ["T"] * 100 + ["B"] * 90 + ["2"] * 80


def test_a_table_or_plot_says_if_it_falls_back_on_the_first_clusters():
    adata = blobs([100, 90])
    ffc.tl.forest_fire(adata)
    ffc.tl.annotate(adata, {"0": "T"})
    with pytest.warns(UserWarning, match="first clusters.*key='cell_type'"):
        assert ffc.get.summary(adata).equals(ffc.get.summary(adata, KEY))
    with pytest.warns(UserWarning, match="first clusters"):
        ffc.pl.pep(adata, "pca", return_fig=True)
    with pytest.raises(KeyError, match=r"only the clusters of ffc\.tl\.forest_fire"):
        ffc.pl.heat_trace(adata, key="cell_type", return_fig=True)


@pytest.mark.parametrize("types", [["T markers", "B markers"], ["Neurogenesis", "Type II"]])
def test_a_column_for_each_type_may_be_headed_like_genes(cells, types):
    wide = pd.DataFrame([["g1", "g21"], ["g2", "g22"]], columns=types)
    assert names_of(cells, wide) == [*types, "", ""]


def test_suggestions_go_straight_to_annotate(cells):
    names = ffc.get.suggestions(cells, LISTS, "truth")["name"]
    ffc.tl.annotate(cells, names, key="truth")
    assert cells.obs["cell_type"].cat.categories.to_list() == ["β", "B, naive", "2", "3"]
    with pytest.raises(TypeError, match="pass its name"):
        ffc.tl.annotate(cells, cells.obs["truth"], key="truth")


def test_a_negative_marker_is_not_taken_for_a_positive_one(cells):
    counts = np.where(cells.obs["truth"] == "2", 300, 20)
    cells.obsm["protein"] = pd.DataFrame({"CD19": counts}, cells.obs_names)
    with pytest.warns(UserWarning, match="markers: CD19-, g21-"):
        assert names_of(cells, {"T": ["g1", "CD19-", "g21-"]}) == ["T", "", "", ""]


def test_a_cluster_with_under_half_of_a_types_best_score_does_not_take_its_name():
    means = np.array([[1.0], [0.6], [0.45], [0], [0], [0], [0], [0]])
    fit = fit_lists(means, least_rise=np.full(1, 0.15), lists=[np.arange(1)])
    assert np.flatnonzero(fit.fits).tolist() == [0, 1]
