import numpy as np
import pytest
import scipy.sparse as sp
from helpers import KEY, blobs, codes, exact_graph, fitted, typed_graph, with_graph
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc._fire.warming import _without_dust
from ffc._graph.graph import load_graph
from ffc._graph.parts import contract
from ffc._runtime.threads import Work


@pytest.fixture(scope="module")
def atlas():
    return typed_graph([50_000, 30_000, 20_000, 200, 100, 60, 30, 30, 30], stray=0.005)


def test_rare_types_stay_separate_and_confident(atlas):
    truth, graph = atlas
    result = fitted(graph)
    assert adjusted_rand_score(truth, result.labels_) > 0.99
    for kind in range(3, 9):
        own = result.labels_ == np.bincount(result.labels_[truth == kind]).argmax()
        assert np.sum(own & (truth == kind)) >= 0.9 * np.sum(own | (truth == kind))
        assert np.median(result.pep_[truth == kind]) < 0.1
    assert np.median(result.visits_) < 15


def test_threads_change_no_bit_of_a_large_graph(atlas):
    one, three = (fitted(atlas[1], n_jobs=n_jobs, n_trials=300) for n_jobs in (1, 3))
    for name in ("labels_", "order_", "heat_", "pep_", "entropy_", "visits_"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))
    assert (one.posterior_ != three.posterior_).nnz == 0


@pytest.mark.parametrize("dims", [2, 5, 10, 30])
def test_a_blob_is_one_cluster_or_unconfident(dims):
    result = fitted(typed_graph([2000], dims=dims, stray=0)[1])
    assert result.labels_.max() == 0 or np.mean(result.pep_ < 0.1) < 0.5


@pytest.mark.parametrize("factor", [1e-9, 0.37, 1000])
def test_the_scale_of_weights_does_not_matter(factor):
    graph = typed_graph([400, 300], dims=2)[1].astype(np.float64)
    plain, scaled = fitted(graph), fitted(graph * factor)
    np.testing.assert_array_equal(plain.labels_, scaled.labels_)
    assert scaled.fire_temp_ == pytest.approx(plain.fire_temp_ / factor**2)


def test_hotter_gives_fewer_clusters():
    graph = typed_graph([1500, 500], dims=3)[1]
    automatic = fitted(graph, n_trials=0).fire_temp_
    counts = [
        fitted(graph, fire_temp=automatic * factor, n_trials=0).n_clusters_
        for factor in (1e-5, 0.1, 0.4, 1, 1e4)
    ]
    assert counts == sorted(set(counts), reverse=True)
    assert (counts[0], counts[-1]) == (2000, 1)


@pytest.mark.parametrize("kind", ["embedded", "alone", "unweighted"])
def test_the_order_of_the_rows_does_not_matter(kind):
    adata = blobs([400, 300, 200, 100], 2.5, dims=8, graph=False)
    adata.obsm["X_pca"][:, 7] *= np.linspace(1, 6, 1000)
    results = []
    for order in (np.arange(1000), np.random.default_rng(0).permutation(1000)):
        shuffled = ffc.pp.neighbors(adata[order], copy=True)
        if kind == "unweighted":
            shuffled.obsp["connectivities"].data[:] = 1
        use_rep = None if kind == "embedded" else False
        ffc.tl.forest_fire(shuffled, resolution=2, use_rep=use_rep)
        ffc.tl.tree(shuffled)
        results.append(shuffled[adata.obs_names])
    assert results[0].obs[KEY].to_list() == results[1].obs[KEY].to_list()
    np.testing.assert_allclose(
        results[0].obs[f"{KEY}_pep"], results[1].obs[f"{KEY}_pep"], atol=1e-4
    )
    assert (
        ffc.get.tree(results[0])["size"][:10].to_list()
        == ffc.get.tree(results[1])["size"][:10].to_list()
    )


@pytest.mark.parametrize("n_dims", [10, 30])
@pytest.mark.parametrize("use_rep", [None, False])
def test_noisy_types_are_not_merged(n_dims, use_rep):
    adata = blobs([300] * 8, 3.0, dims=n_dims)
    ffc.tl.forest_fire(adata, use_rep=use_rep)
    commonest = adata.obs.groupby(KEY, observed=True)["truth"].agg(lambda types: types.mode()[0])
    assert commonest.nunique() == 8
    assert adata.obs[f"{KEY}_pep"].mean() > 0.1


@pytest.mark.parametrize("n_neighbors", [5, 15, 60])
def test_noise_is_one_cluster_on_a_bare_graph(n_neighbors):
    adata = blobs([2000], dims=40, graph=False)
    ffc.pp.neighbors(adata, n_neighbors)
    assert fitted(adata.obsp["connectivities"], n_trials=0).labels_.max() == 0


def test_entropy_on_a_continuum_does_not_hang_on_the_seed():
    rng = np.random.default_rng(0)
    graph = exact_graph(rng.normal(size=(1500, 24)) + 6 * rng.random((1500, 3)) @ np.eye(3, 24))
    first, second = (fitted(graph, random_state=seed) for seed in (0, 1))
    assert first.labels_.max() > 2
    np.testing.assert_array_equal(first.labels_, second.labels_)
    assert 0.9 < spearmanr(first.entropy_, second.entropy_)[0] < 1


@pytest.mark.parametrize("options", [{}, {"resolution": 2}, {"resolution": 0.7}, {"n_clusters": 9}])
@pytest.mark.parametrize("embedded", [True, False])
def test_isolated_cells_change_nothing_for_the_others(options, embedded):
    plain = blobs([200, 150, 100, 35], 4.0)
    rows = np.sort(np.random.default_rng(0).permutation(2485)[:485])
    placing = sp.csr_matrix((np.ones(485, np.float32), (rows, np.arange(485))), (2485, 485))
    padded = with_graph(placing @ plain.obsp["connectivities"] @ placing.T)
    padded.obsm["X_pca"] = placing @ plain.obsm["X_pca"]
    options = {**options, "use_rep": None if embedded else False}

    ffc.tl.forest_fire(plain, **options)
    with pytest.warns(UserWarning, match="2,000 of 2,485 cells are isolated"):
        ffc.tl.forest_fire(padded, **options)

    np.testing.assert_array_equal(codes(padded)[rows], codes(plain))
    np.testing.assert_allclose(padded.obs[f"{KEY}_pep"].iloc[rows], plain.obs[f"{KEY}_pep"], 1e-4)
    assert padded.obs[KEY].nunique() == plain.obs[KEY].nunique() + 2000


def test_a_large_noisy_graph_leaves_no_specks():
    """The fire runs away here while many cells are in fires of a few cells."""
    adata = blobs([5000, 3000, 2000, 2000, 1000, 1000], 2.6, dims=30, graph=False)
    ffc.pp.neighbors(adata)
    labels = fitted(adata.obsp["connectivities"], n_trials=0, min_size=2).labels_
    assert 3 < labels.max() < 15


def test_whole_types_that_leak_most_of_their_weight_are_no_specks():
    types = np.repeat(np.arange(8, dtype=np.uint32), 100)
    chance = np.where(types[:, None] == types, 0.12, 0.022)  # 44% of the edges stay in a type.
    edges = np.triu(np.random.default_rng(0).random(chance.shape) < chance, 1)
    graph, _ = load_graph(sp.csr_matrix(edges + edges.T, dtype=float), Work(), exact=False)

    labels = _without_dust(graph, types, contract(graph, types, Work()), 0.1, Work())

    np.testing.assert_array_equal(labels, types)


def test_a_wide_graph_gives_the_labels_of_its_strongest_edges():
    adata = blobs([200, 150, 100, 30, 20], 4.0, graph=False)
    ffc.pp.neighbors(adata, n_neighbors=60)
    wide = adata.obsp["connectivities"].toarray()
    is_strong = wide >= np.sort(wide, axis=1)[:, [-10]]

    result = fitted(sp.csr_matrix(wide))
    expected = fitted(sp.csr_matrix(wide * (is_strong | is_strong.T)))

    np.testing.assert_array_equal(result.labels_, expected.labels_)
    np.testing.assert_array_equal(result.pep_, expected.pep_)


def test_large_types_grow_whole_on_a_bare_graph():
    """They are still in pieces at the last temperature, and the next rounds must finish them."""
    adata = blobs([20_000, 12_000, 8000], 6.0, dims=15, graph=False)
    ffc.pp.neighbors(adata)
    labels = fitted(adata.obsp["connectivities"], n_trials=0).labels_
    assert adjusted_rand_score(adata.obs["truth"], labels) > 0.98
