"""Walks to the ends of a trajectory."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same, cells, exact_graph, random_graph, snapshot, with_graph
from scipy.stats import spearmanr

import ffc

ENDS = ["a", "b", "c"]


def branches(n_cells=1500):
    """A stem from time 0 to 1, and three branches from there to 2. The first is the fullest."""
    rng = np.random.default_rng(0)
    time = rng.uniform(0, 2, n_cells)
    branch = rng.choice(3, n_cells, p=[0.6, 0.2, 0.2])
    points = 0.08 * rng.normal(size=(n_cells, 4))
    points[:, 3] += np.minimum(time, 1)
    points[np.arange(n_cells), branch] += np.maximum(time - 1, 0)

    adata = with_graph(exact_graph(points))
    adata.obsm["X_umap"] = points[:, :2].copy()
    adata.obs["time"] = time
    adata.obs["branch"] = np.array(ENDS)[branch]
    adata.obs["stage"] = pd.Categorical(np.where(time > 1.8, adata.obs["branch"], "early"))
    return adata


@pytest.fixture
def fated():
    return ffc.tl.fates(branches(), ENDS, "stage", copy=True)


@pytest.mark.parametrize("n_regions", [1, 7, 1500])
@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_the_exact_chance_with_equal_shares(seed, n_regions, monkeypatch):
    monkeypatch.setattr("ffc._fire.fates._REGIONS", n_regions)
    graph = random_graph(seed)
    adata = with_graph(graph)
    adata.obs["stage"] = ["a"] * 9 + ["b"] * 2 + ["c"] + [None] * 48
    ffc.tl.fates(adata, ENDS, "stage")

    steps = graph / graph.sum(axis=1, keepdims=True)
    in_ends = np.eye(3)[[0] * 9 + [1, 1, 2]]
    chances = np.linalg.solve(np.eye(48) - steps[12:, 12:], steps[12:, :12] @ in_ends)
    chances /= chances.mean(axis=0)
    expected = np.vstack([in_ends, chances / chances.sum(axis=1, keepdims=True)])
    np.testing.assert_allclose(ffc.get.posterior(adata, "fate"), expected, atol=1e-4)
    assert adata.obs["fate"].cat.codes.to_list() == expected.argmax(axis=1).tolist()


def test_entropy_falls_with_time_and_branches_lead_to_their_ends(fated):
    obs = fated.obs.query("stage == 'early'")
    stem = obs.query("time < 0.9")
    assert stem["fate_entropy"].mean() > 0.95 * np.log(3)
    on_branches = obs.query("time > 1")
    assert spearmanr(on_branches["fate_entropy"], on_branches["time"])[0] < -0.8
    late = obs.query("time > 1.5")
    assert (late["fate"] == late["branch"]).all()
    assert (fated.obs.query("stage != 'early'")["fate_entropy"] == 0).all()


def test_regions_carry_the_solver_along_a_long_path(monkeypatch):
    monkeypatch.setattr("ffc._fire.fates._MOST_STEPS", 100)
    adata = with_graph(sp.diags([1.0, 1.0], [-1, 1], shape=(6001, 6001), format="csr"))
    adata.obs["stage"] = ["a", *[None] * 5999, "b"]
    ffc.tl.fates(adata, ["a", "b"], "stage")
    posterior = ffc.get.posterior(adata, "fate")
    np.testing.assert_allclose(posterior["b"], np.linspace(0, 1, 6001), atol=1e-3)


def test_threads_change_no_bit():
    results = [ffc.tl.fates(branches(), ENDS, "stage", n_jobs=n, copy=True) for n in (1, 3)]
    assert_same(*(snapshot(result) for result in results))


def test_cells_that_reach_no_end_get_nan_and_are_counted():
    adata = with_graph(sp.block_diag([random_graph(0), random_graph(1, 20), [[0]]], "csr"))
    adata.obs["stage"] = ["a", "b"] + ["early"] * 79
    with pytest.warns(UserWarning, match="21 of 81 cells reach no end"):
        ffc.tl.fates(adata, ["a", "b"], "stage")
    for column in ("fate", "fate_entropy", "fate_pep"):
        assert adata.obs[column].isna().to_list() == [False] * 60 + [True] * 21


def test_an_end_that_is_hardly_connected_takes_no_share():
    graph = sp.block_diag([random_graph(0), random_graph(1, 20)], "lil")
    graph[30, 70] = graph[70, 30] = 1e-7
    adata = with_graph(graph.tocsr())
    adata.obs["stage"] = ["a", "b"] + ["early"] * 58 + ["c"] * 20
    with pytest.warns(UserWarning, match=r"Hardly any cell leads to the ends \['c'\]"):
        ffc.tl.fates(adata, ENDS, "stage")
    assert ffc.get.posterior(adata, "fate")["c"].iloc[:60].max() < 0.01


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"ends": ["a", "z"]}, KeyError, r"ends names \['z'\]"),
        ({"ends": ["a", "a"]}, ValueError, "two or more"),
        ({"ends": "a"}, ValueError, "two or more"),
        ({"ends": ["a", "gone"]}, ValueError, "is empty"),
        ({"ends": ENDS, "key_added": "stage"}, ValueError, "would replace"),
    ],
)
def test_bad_ends_are_refused(options, error, cause):
    adata = branches(300)
    adata.obs["stage"] = adata.obs["stage"].cat.add_categories("gone")
    before = snapshot(adata)
    with pytest.raises(error, match=cause):
        ffc.tl.fates(adata, key="stage", **options)
    assert_same(snapshot(adata), before)


def test_it_survives_saving_and_subsetting(fated, tmp_path):
    expected = ffc.get.posterior(fated, "fate")
    fated.write_h5ad(tmp_path / "cells.h5ad")
    saved = anndata.read_h5ad(tmp_path / "cells.h5ad")
    part = saved[saved.obs["fate"] != "b"]

    posterior = ffc.get.posterior(part, "fate")
    np.testing.assert_array_equal(posterior[ENDS], expected.loc[part.obs_names])
    assert ffc.pl.entropy(part, key="fate", show=False).collections
    assert len(ffc.pl.trajectory(part, "time", key="fate", show=False).lines) == 2
    assert {text.get_text() for text in ffc.pl.fates(part, show=False).texts} == set(ENDS)


def test_any_container(container):
    data, mod, target = container
    ffc.tl.fates(data, ["T", "B"], "type", mod=mod)
    is_undecided = target.obs["fate_entropy"] > 0
    assert is_undecided.equals(target.obs["type"] == "NK")
    assert ffc.get.posterior(data, "fate", mod=mod).columns.to_list() == ["T", "B"]


@pytest.mark.parametrize("color", [None, "time", "stage"])
def test_each_cell_is_drawn_at_its_posteriors_mean_of_the_corners(color, fated):
    ax = ffc.pl.fates(fated, color, order=["b", "c", "a"], show=False)
    corners = pd.DataFrame({text.get_text(): text.xy for text in ax.texts}).T
    np.testing.assert_allclose(corners.loc["b"], [0, 1])
    assert corners.loc["c", 0] > 0

    expected = (ffc.get.posterior(fated, "fate") @ corners).to_numpy()
    drawn = ax.collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0), atol=1e-5)


def test_ends_that_share_cells_are_neighbours():
    graph = sp.diags([1.0, 1.0], [-1, 1], shape=(31, 31), format="csr")
    adata = cells(31, obsp={"connectivities": graph})
    adata.obs["stage"] = pd.Series(list("acbd"), adata.obs_names[::10])
    ffc.tl.fates(adata, list("abcd"), "stage")

    corners = {text.get_text(): text.xy for text in ffc.pl.fates(adata, show=False).texts}
    np.testing.assert_allclose(np.add(corners["a"], corners["b"]), 0, atol=1e-9)


def test_a_near_tie_is_no_commitment(fated):
    second, first = np.sort(ffc.get.posterior(fated, "fate"), axis=1)[:, -2:].T
    assert fated.obs["fate_committed"].to_list() == (first >= 2 * second).tolist()
    assert not fated.obs.query("time < 0.8")["fate_committed"].any()
    assert fated.obs.query("time > 1.5")["fate_committed"].mean() > 0.95


def test_ends_may_be_groups_of_labels_or_of_cells():
    adata = branches()
    in_a = adata.obs_names[adata.obs["stage"] == "a"]
    ffc.tl.fates(adata, {"first": in_a, "rest": ["b", "c"]}, "stage", key_added="grouped")
    adata.obs["merged"] = adata.obs["stage"].map({"a": "first", "b": "rest", "c": "rest"})
    ffc.tl.fates(adata, ["first", "rest"], "merged")
    assert_same(ffc.get.posterior(adata, "grouped"), ffc.get.posterior(adata, "fate"))


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        ({"x": ["a", "b"], "y": "b"}, "'x' and 'y' share cells"),
        ({"x": "a", "y": ["b", "typo"]}, "either labels or cells.*typo"),
        ({"x": "a", "y": []}, "'y' is empty"),
    ],
)
def test_bad_groups_are_refused(ends, cause):
    with pytest.raises((KeyError, ValueError), match=cause):
        ffc.tl.fates(branches(300), ends, "stage")


def test_single_cells_are_grown_into_ends_that_cells_can_tell():
    adata = branches()
    rng = np.random.default_rng(1)
    along = np.eye(3)[pd.factorize(adata.obs["branch"], sort=True)[0]]
    along *= np.maximum(adata.obs[["time"]].to_numpy() - 1, 0)
    adata.obsm["X_pca"] = np.hstack([5 * along, rng.normal(size=(1500, 20))])
    adata.obsm["X_pca"][:, :3] += 0.6 * rng.normal(size=(1500, 3))
    ffc.pp.neighbors(adata)
    tips = adata.obs.groupby("branch")["time"].idxmax().to_dict()

    ffc.tl.fates(adata, tips)

    late = adata.obs.query("time > 1.8")
    assert (late["fate"] == late["branch"]).mean() > 0.95
    assert late["fate_entropy"].mean() < 0.8 * adata.obs.query("time < 1")["fate_entropy"].mean()


def test_ends_that_no_cell_leans_toward_get_a_warning():
    adata = with_graph(random_graph(0, n=400, density=0.3))
    adata.obs["stage"] = ["a"] * 10 + ["b"] * 10 + [None] * 380
    with pytest.warns(UserWarning, match="the entropy is flat"):
        ffc.tl.fates(adata, ["a", "b"], "stage")


def test_each_end_is_written_on_its_own_cells(fated):
    fated.obsm["X_umap"] = np.column_stack([fated.obs["time"], fated.obs["fate"].cat.codes])
    ax = ffc.pl.entropy(fated, key="fate", show=False)
    assert sorted(text.get_text() for text in ax.texts) == ENDS
    assert min(text.get_position()[0] for text in ax.texts) > 1.6


def test_the_entropy_plot_says_which_entropy_it_shows():
    adata = ffc.datasets.paths(400, 500)
    adata.obs["end"] = adata.obs["label"].where(adata.obs["time"] > 0.8)
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.fates(adata, ["path1", "path2", "path3", "path4"], key="end")

    over_clusters = ffc.pl.entropy(adata, "pca", show=False).get_title()
    assert "boundaries" in over_clusters
    assert "ffc.tl.fates" in over_clusters
    assert "over fates" in ffc.pl.entropy(adata, "pca", key="fate", show=False).get_title()
