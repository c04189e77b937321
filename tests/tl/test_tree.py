import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import KEY, assert_same, blobs, cells, codes, exact_graph, snapshot
from sklearn.metrics import adjusted_rand_score

import ffc

CUT = f"{KEY}_cut"


@pytest.fixture(scope="module")
def stored():
    adata = blobs([300, 200, 100, 60], 5.0)
    ffc.tl.forest_fire(adata)
    ffc.tl.tree(adata)
    return adata


@pytest.fixture
def grown(stored):
    return stored.copy()


def test_the_table_is_a_tree_through_the_clusters(grown):
    table = ffc.get.tree(grown)
    assert (table["size"] == table["left_size"] + table["right_size"]).all()
    assert set(table["node"][1:]) <= {*table["left"], *table["right"]}
    assert table["evidence"].to_list() == ["gap"] * 3 + ["none"] * (len(table) - 3)
    assert table["cluster"].isna().to_list() == [True] * 3 + [False] * (len(table) - 3)
    assert table["strength"][:3].min() > table["strength"][3:].max()


def test_cuts_are_exact_nested_and_ordinary_results(grown):
    last = np.zeros(660)
    for count in (1, 2, 4, 5, 11, 30):
        ffc.tl.cut(grown, count)
        table = pd.crosstab(last, last := codes(grown, CUT))
        assert (table > 0).sum().to_list() == [1] * count
        assert count != 4 or (last == codes(grown)).all()
    assert ffc.get.summary(grown, CUT)["pep"].notna().all()
    assert_same(ffc.tl.validate(grown, CUT, copy=True).obs, grown.obs)
    with pytest.warns(UserWarning, match="beyond the tree"):
        ffc.tl.cut(grown, 600, n_trials=0)


def test_split_opens_a_renamed_cluster_of_a_saved_slice(grown, tmp_path):
    grown.obs[KEY] = grown.obs[KEY].cat.rename_categories(list("abcd"))
    grown[grown.obs[KEY] != "b"][::-1].copy().write_h5ad(tmp_path / "a.h5ad")
    part = anndata.read_h5ad(tmp_path / "a.h5ad")
    ffc.tl.cut(part, split="a", key_added="finer")
    ffc.tl.cut(part, split=["a,0"], key="finer", key_added="finest")
    assert list(part.obs["finest"].cat.categories) == ["a,0,0", "a,0,1", "a,1", "c", "d"]
    assert part.obs["finest"].str[0].to_list() == part.obs[KEY].to_list()
    ffc.tl.cut(part, 3)
    assert adjusted_rand_score(part.obs[CUT], part.obs[KEY]) == 1


@pytest.mark.parametrize("dims", [2, 20])
def test_leidens_cuts_through_one_population_are_told_from_real_ones(dims):
    adata = blobs([900, 300], dims=dims)
    sc.tl.leiden(adata, adjacency=adata.obsp["connectivities"], flavor="igraph", n_iterations=2)
    ffc.tl.tree(adata, "leiden")
    assert ffc.get.summary(adata, "leiden")["not_distinct_from"].ne("").sum() > 3
    ffc.tl.cut(adata, evidence="gradient", key="leiden")
    assert adjusted_rand_score(adata.obs["truth"], adata.obs[CUT]) == 1


def test_summary_names_the_cluster_that_hides_a_split(grown):
    grown.obs["mine"] = grown.obs[KEY].map({"0": "x", "1": "x", "2": "y"})
    ffc.tl.tree(grown, "mine")
    assert ffc.get.summary(grown, "mine")["hides"].to_list() == ["gap", ""]
    ffc.tl.cut(grown, evidence="gap", key="mine")
    assert_same(codes(grown, CUT), np.where(codes(grown) == 3, -1, codes(grown)))


def test_a_trajectory_is_a_gradient():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1000, 10)) + np.outer(rng.uniform(0, 15, 1000), np.eye(10)[0])
    adata = cells(1000, obsm={"X_pca": points}, obsp={"connectivities": exact_graph(points)})
    adata.obs["all"] = "cells"
    ffc.tl.tree(adata, "all")
    evidence = ffc.get.tree(adata, "all")["evidence"]
    assert (evidence[0], (evidence == "gap").sum()) == ("gradient", 0)
    counts = [
        ffc.tl.cut(adata, evidence=level, key="all", n_trials=0, copy=True).obs[CUT].nunique()
        for level in ("gap", "gradient")
    ]
    assert counts[0] == 1 < counts[1]


def test_a_graph_alone_says_what_it_cannot_judge(container):
    data, mod, _ = container
    ffc.tl.forest_fire(data, mod=mod)
    ffc.tl.tree(data, mod=mod)
    evidence = ffc.get.tree(data, mod=mod)["evidence"]
    assert evidence[:2].to_list() == ["gap", "gap"]
    assert evidence[2:].isna().all()
    with pytest.raises(ValueError, match="graph alone"):
        ffc.tl.cut(data, evidence="gradient", mod=mod)


def test_a_tree_does_not_outlive_its_labels(grown):
    ffc.tl.cut(grown, 5)
    edited = grown.copy()
    edited.obs[KEY] = np.arange(660) % 4
    with pytest.raises(ValueError, match=r"changed.*ffc\.tl\.tree"):
        ffc.tl.cut(edited, 3)
    ffc.tl.forest_fire(grown, n_clusters=7)
    with pytest.raises(KeyError, match="no tree"):
        ffc.get.tree(grown)
    ffc.tl.tree(grown, min_size=40)
    with pytest.raises(ValueError, match="not grown on these"):
        ffc.get.tree(grown, CUT)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one"),
        ({"n_clusters": 3, "evidence": "gap"}, "exactly one"),
        ({"n_clusters": 0}, "at least 1"),
        ({"evidence": "strong"}, "'gap' or"),
        ({"split": ["9"]}, "split names"),
        ({"n_clusters": 3, "key_added": KEY}, "another key"),
    ],
)
def test_refusals_change_nothing(grown, options, cause):
    before = snapshot(grown)
    with pytest.raises((KeyError, ValueError), match=cause):
        ffc.tl.cut(grown, **options)
    assert_same(snapshot(grown), before)


def test_evidence_with_an_empty_split_only_joins():
    adata = blobs([400, 200, 200])
    half = np.where(adata.obsm["X_pca"][:, 9] > 0, "a", "b")
    adata.obs["mine"] = np.where(adata.obs["truth"] == "0", half, "both")
    ffc.tl.tree(adata, "mine")
    for split, expected in (([], [400, 400]), (["both"], [400, 200, 200])):
        ffc.tl.cut(adata, evidence="gradient", split=split, key="mine")
        assert np.bincount(codes(adata, CUT)).tolist() == expected


def test_the_summary_reads_merged_labels_off_the_tree():
    adata = blobs([300, 200, 400])
    half = np.where(adata.obsm["X_pca"][:, 9] > 0, "c", "d")
    adata.obs["mine"] = np.where(adata.obs["truth"] == "2", half, adata.obs["truth"])
    ffc.tl.tree(adata, "mine")
    table = ffc.get.summary(adata, "mine")
    assert (table["hides"].to_list(), table["not_distinct_from"].to_list()) == (
        [""] * 4,
        ["", "", "d", "c"],
    )
    ffc.tl.annotate(adata, {"0": "merged", "c": "merged"}, key="mine")
    table = ffc.get.summary(adata, "cell_type")
    assert table["hides"].to_dict() == {"merged": "gap", "1": "", "d": ""}
    assert table.loc["1", "not_distinct_from"] == ""
    ffc.tl.cut(adata, evidence="gap", split=[], key="cell_type")
    assert (pd.crosstab(adata.obs["cell_type"], adata.obs[CUT]) > 0).sum(axis=1).max() == 1
