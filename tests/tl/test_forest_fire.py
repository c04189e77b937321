import io

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, assert_same, cells, codes, snapshot, typed_graph, with_graph
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score

import ffc

FLAVORS = pytest.mark.parametrize("flavor", ["warming", "paper"])


def test_finds_the_types_in_any_container(container):
    data, mod, target = container
    assert ffc.tl.forest_fire(data, mod=mod) is None
    assert adjusted_rand_score(target.obs["type"], target.obs[KEY]) > 0.95
    assert (
        list(target.obs[KEY].cat.categories) == list(target.uns[KEY]["clusters"]) == ["0", "1", "2"]
    )


@FLAVORS
@pytest.mark.parametrize("seed", range(4))
def test_properties(flavor, seed):
    adata = with_graph(typed_graph([200, 90, 30], dims=2 + seed, stray=0.05, seed=seed)[1])
    state = np.random.get_state()  # noqa: NPY002
    ffc.tl.forest_fire(adata, flavor=flavor, rng=seed, n_jobs=1)
    obs, stored = adata.obs, adata.obsm[f"{KEY}_posterior"]
    posterior = stored.toarray().astype(float)
    assert (stored.format, stored.dtype) == ("csr", np.float32)
    assert codes(adata).min() == 0
    assert (np.diff(np.bincount(codes(adata))) <= 0).all()
    np.testing.assert_allclose(posterior.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(
        obs[f"{KEY}_pep"], 1 - posterior[np.arange(320), codes(adata)], atol=1e-6
    )
    np.testing.assert_allclose(obs[f"{KEY}_entropy"], entropy(posterior, axis=1), atol=1e-5)
    assert obs[f"{KEY}_visits"].median() >= (30 if flavor == "paper" else 2)
    trace = obs.sort_values(f"{KEY}_order")
    assert trace[f"{KEY}_order"].to_list() == list(range(320))
    assert np.count_nonzero(np.diff(trace[KEY].cat.codes)) == codes(adata).max()
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002

    params = adata.uns[KEY]["params"]
    again = ffc.tl.forest_fire(adata, n_jobs=3, copy=True, **params)
    assert_same(snapshot(again), snapshot(adata))


def test_spellings_of_the_seed(adata):
    seeds = [{"rng": 5}, {"random_state": 5}, {"rng": np.random.default_rng(5)}, {"rng": 6}]
    first, *others = (
        ffc.tl.forest_fire(adata, copy=True, **seed).obs[f"{KEY}_pep"] for seed in seeds
    )
    assert [first.equals(other) for other in others] == [True, True, False]


def test_the_papers_unreached_cells_have_no_pep(adata):
    ffc.tl.forest_fire(adata, 2, flavor="paper", n_trials=3)
    unreached = adata.obs[f"{KEY}_visits"] == 0
    assert unreached.any()
    assert adata.obs[f"{KEY}_pep"].isna().equals(unreached)


def test_resolution_divides_the_temperature(clustered):
    finer = ffc.tl.forest_fire(clustered, resolution=4, copy=True)
    assert finer.uns[KEY]["params"]["fire_temp"] == clustered.uns[KEY]["params"]["fire_temp"] / 4
    assert codes(finer).max() > codes(clustered).max()


@pytest.mark.parametrize("wanted", [1, 2, 7])
def test_n_clusters(wanted):
    adata = with_graph(typed_graph([150, 100, 50], dims=3, stray=0.03)[1])
    ffc.tl.forest_fire(adata, n_clusters=wanted)
    assert adata.obs[KEY].nunique() == wanted
    again = ffc.tl.forest_fire(adata, adata.uns[KEY]["params"]["fire_temp"], n_trials=0, copy=True)
    assert_same(codes(again), codes(adata))


def test_n_clusters_out_of_reach():
    adata = with_graph(typed_graph([60, 50, 40], stray=0)[1])
    with pytest.warns(UserWarning, match="n_clusters=2. The nearest has 3"):
        ffc.tl.forest_fire(adata, n_clusters=2)


def test_restrict_to(adata):
    adata.obs["lineage"] = pd.Categorical(adata.obs["type"].map({"T": "b", "B": "a", "NK": "b"}))
    ffc.tl.forest_fire(adata, restrict_to=("lineage", ["b"]))
    obs = adata.obs
    assert KEY not in obs
    assert list(obs[f"{KEY}_R"].cat.categories) == ["a", "b,0", "b,1"]
    assert (
        np.mean(
            obs[f"{KEY}_R"].astype(str)
            == obs["type"].astype(str).map({"T": "b,0", "B": "a", "NK": "b,1"})
        )
        > 0.98
    )
    inside = (obs["lineage"] == "b").to_numpy()
    assert_same(obs[f"{KEY}_R_pep"].notna().to_numpy(), inside)
    np.testing.assert_allclose(
        ffc.get.posterior(adata, f"{KEY}_R")[["b,0", "b,1"]].sum(axis=1), inside, atol=1e-6
    )


def test_a_second_run_replaces_the_first(clustered):
    ffc.tl.validate(clustered, KEY)
    clustered.uns |= {f"{KEY}_colors": ["red"] * 3, f"dendrogram_{KEY}": {}, "mine": 1}
    ffc.tl.forest_fire(clustered, n_trials=0)
    assert set(clustered.obs) == {"type", "time", KEY, f"{KEY}_order", f"{KEY}_heat"}
    assert set(clustered.obsm) == {"X_pca", "X_umap"}
    assert set(clustered.uns) == {KEY, "mine"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(
            ({"fire_temp": value}, "fire_temp must")
            for value in (0, -1, np.nan, np.inf, "hot", True)
        ),
        ({"resolution": 0}, "resolution must"),
        ({"n_clusters": 2.5}, "integer"),
        ({"n_clusters": 301}, "only 300 cells"),
        ({"fire_temp": 1, "resolution": 1}, "one of them"),
        ({"flavor": "leiden"}, "flavor"),
        ({"n_trials": -1}, "n_trials"),
        ({"n_trials": 10**12}, "limit"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"rng": -1}, "rng"),
        ({"random_state": 0.5}, "^random_state"),
        ({"rng": 1, "random_state": 2}, "not both"),
        ({"client": "local"}, "Client"),
        ({"key_added": "a/b"}, "could not be saved"),
        ({"mod": "rna"}, "AnnData"),
        ({"obsp": "connectivities", "neighbors_key": "neighbors"}, "one of them"),
        ({"restrict_to": ("type", ["Mono"])}, "Mono"),
        ({"restrict_to": ("kind", ["T"])}, "kind"),
    ],
)
def test_bad_arguments_change_nothing(clustered, options, cause):
    before = snapshot(clustered)
    with pytest.raises((ValueError, TypeError, KeyError), match=cause):
        ffc.tl.forest_fire(clustered, **options)
    assert_same(snapshot(clustered), before)


def test_a_view_leaves_its_parent_alone(adata):
    before, view = snapshot(adata), adata[::-1]
    ffc.tl.forest_fire(view)
    assert view.obs[KEY].nunique() == 3
    assert_same(snapshot(adata), before)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize("kind", ["backed", "dask", "repeated names"])
def test_x_and_names_do_not_matter(clustered, kind, tmp_path):
    other = cells(300, X=np.ones((300, 2)), obsp=clustered.obsp)
    if kind == "backed":
        other.write_h5ad(tmp_path / "a.h5ad")
        other = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    elif kind == "dask":
        other.X = da.ones((300, 2)).map_blocks(
            lambda block: pytest.fail("X was read"), meta=np.ones((0, 0))
        )
    else:
        other.obs_names = ["same"] * 300
    ffc.tl.forest_fire(other)
    assert_same(codes(other), codes(clustered))


@FLAVORS
def test_isolated_cells_have_no_certainty(adata, flavor):
    graph = sp.block_diag([adata.obsp["connectivities"], sp.csr_matrix((3, 3))], "csr")
    with pytest.warns(UserWarning, match="3 of 303 cells are isolated"):
        obs = ffc.tl.forest_fire(with_graph(graph), flavor=flavor, copy=True).obs
    assert obs[f"{KEY}_pep"].isna().to_list() == [False] * 300 + [True] * 3
    assert obs[KEY].value_counts()[obs[KEY][-3:]].to_list() == [1, 1, 1]


@pytest.mark.parametrize(
    ("graph", "options", "message", "n_clusters"),
    [
        (np.zeros((1, 1)), {}, "isolated", 1),
        (np.ones((2, 2)), {}, "3 cells or fewer", 1),
        (np.ones((30, 30)), {}, "one cluster", 1),
        (sp.block_diag([np.ones((2, 2))] * 200, "csr"), {}, "tiny components", 200),
        (typed_graph([500])[1], {"fire_temp": 1e-6}, "too cool", 500),
        (typed_graph([500])[1], {"fire_temp": 1e-6, "flavor": "paper"}, "too cool", 500),
        (typed_graph([500])[1], {"n_clusters": 500}, "a lower n_clusters", 500),
    ],
)
def test_degenerate_graphs(graph, options, message, n_clusters):
    adata = with_graph(graph)
    with pytest.warns(UserWarning, match=message):
        ffc.tl.forest_fire(adata, **options)
    assert adata.obs[KEY].nunique() == n_clusters
    assert message != "tiny components" or adata.obs[f"{KEY}_pep"].isna().all()


def test_no_cells_and_no_container():
    with pytest.raises(ValueError, match="no cells"):
        ffc.tl.forest_fire(cells(0))
    with pytest.raises(TypeError, match=r"ffc\.ForestFire"):
        ffc.tl.forest_fire(pd.DataFrame())


@pytest.mark.parametrize("verbosity", ["warning", "info"])
def test_messages_follow_scanpy(adata, verbosity):
    log, before = io.StringIO(), (sc.settings.verbosity, sc.settings.logfile)
    sc.settings.verbosity, sc.settings.logfile = verbosity, log
    try:
        ffc.tl.forest_fire(adata)
    finally:
        sc.settings.verbosity, sc.settings.logfile = before
    assert ("found 3 clusters" in log.getvalue()) == (verbosity == "info")


def test_whole_floats_are_counts_and_seeds(adata):
    whole = {"n_clusters": 3, "n_trials": 90, "random_state": 42, "n_jobs": 1}
    floats = ffc.tl.forest_fire(
        adata, copy=True, **{name: float(value) for name, value in whole.items()}
    )
    assert_same(snapshot(floats), snapshot(ffc.tl.forest_fire(adata, copy=True, **whole)))
    assert type(floats.uns[KEY]["params"]["n_clusters"]) is int
