import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import KEY, assert_same, blobs, cells, codes, exact_graph, typed_graph, with_graph
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc._fire.evidence import Boundary, Separation
from ffc._fire.growing import Grower
from ffc._fire.hierarchy import open_mixed
from ffc._fire.joining import join_up, within_populations
from ffc._fire.splits import Leaf, Split, Splitter
from ffc._graph.graph import load_graph
from ffc._graph.parts import divide
from ffc._runtime.threads import Work


def fire(adata, **options):
    return ffc.tl.forest_fire(adata, copy=True, **{"n_trials": 0, **options})


@pytest.fixture(scope="module")
def close_types():
    """Two types that noise in 50 dimensions hides from the fire."""
    return blobs([500, 300], 3.0, dims=50)


def test_close_types_are_told_apart(close_types):
    assert fire(close_types, use_rep=False, min_size=200).uns[KEY]["params"]["use_rep"] is False
    graph = load_graph(close_types.obsp["connectivities"], Work(), exact=False)[0]
    leaves = open_mixed(
        Splitter(graph, close_types.obsm["X_pca"], 10, Work()), np.zeros(800, np.uint32)
    )
    assert sorted(round(np.mean(leaf.cells < 500), 1) for leaf in leaves) == [0, 1]
    assert adjusted_rand_score(close_types.obs["truth"], fire(close_types).obs[KEY]) > 0.85


def test_a_graph_alone_opens_a_mixed_cluster():
    adata = blobs([300, 200], 4.5)
    graph = load_graph(adata.obsp["connectivities"], Work(), exact=False)[0]
    leaves = open_mixed(Splitter(graph, None, 10, Work()), np.zeros(500, np.uint32))
    assert sorted(round(np.mean(leaf.cells < 300), 1) for leaf in leaves) == [0, 1]


@pytest.mark.parametrize("dims", [2, 3, 10, 40])
@pytest.mark.parametrize("n", [200, 3000])
def test_one_population_is_one_cluster(n, dims):
    assert fire(blobs([n], dims=dims)).obs[KEY].nunique() == 1


def test_a_trajectory_stays_cut():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1500, 5)) + np.outer(rng.uniform(0, 60, 1500), np.eye(5)[0])
    assert (
        fire(cells(1500, obsm={"X_pca": points}, obsp={"connectivities": exact_graph(points)}))
        .obs[KEY]
        .nunique()
        > 3
    )


@pytest.mark.parametrize("use_rep", [None, False])
def test_resolution_steps_through_nested_connected_clusters(use_rep):
    adata, last = blobs([500, 300, 100], 4.0), None
    counts = []
    for resolution in 2.0 ** np.arange(-2, 4.1, 0.5):
        labels = codes(fire(adata, resolution=resolution, use_rep=use_rep))
        counts.append(labels.max() + 1)
        assert np.bincount(labels).min() >= 10
        assert last is None or ((pd.crosstab(last, labels) > 0).sum() == 1).all()
        for label in range(counts[-1]):
            assert (
                connected_components(
                    adata.obsp["connectivities"][labels == label][:, labels == label]
                )[0]
                == 1
            )
        last = labels
    assert (np.diff(np.log2(counts)) <= 1).all()
    assert counts[0] <= 3 < 12 <= counts[-1]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 17, 120, 400])
def test_n_clusters_is_exact_and_its_parameters_repeat_it(count):
    adata = blobs([200, 120, 80], 4.0)
    warnings.filterwarnings("ignore", ".*3 cells or fewer")
    first = fire(adata, n_clusters=count)
    assert first.obs[KEY].nunique() == count
    params = {
        name: value for name, value in first.uns[KEY]["params"].items() if name != "n_clusters"
    }
    assert_same(codes(fire(adata, **params)), codes(first))


def test_min_size_spares_only_islands():
    graph = sp.block_diag([typed_graph([300, 40], stray=0.02)[1], np.ones((8, 8))], "csr")
    sizes = [
        np.bincount(codes(fire(with_graph(graph), min_size=size))).tolist() for size in (None, 50)
    ]
    assert (len(sizes[0]), sizes[1]) == (3, [340, 8])


def test_a_resolution_in_place_of_a_temperature_is_noticed(adata):
    with pytest.warns(UserWarning, match=r"did you mean resolution=0\.05"):
        ffc.tl.forest_fire(adata, 0.05)


def test_very_many_clusters_are_warned_of():
    with pytest.warns(UserWarning, match="70 clusters.*tree"):
        fire(with_graph(sp.block_diag([np.ones((12, 12))] * 70, "csr")))


def test_a_small_type_comes_off_before_a_large_one_is_halved():
    """The large type's halves leak less, so leak alone would open them first."""
    graph = load_graph(np.ones((2020, 2020)), Work(), exact=False)[0]
    parts = divide(graph, (np.arange(2020) >= 2000).astype(np.uint32), Work())
    leaves = [
        Leaf(
            part.cells,
            Split(
                part,
                np.arange(part.graph.n, dtype=np.uint32) % 2,
                Boundary(contact, Separation(1, 0, 0, 0)),
            ),
        )
        for part, contact in zip(parts, (0.1, 0.5), strict=True)
    ]
    labels = (np.arange(2020) >= 2000).astype(np.uint32)
    grower = Grower(Splitter(graph, None, 1500, Work()), labels, leaves)
    assert np.bincount(grower.labels(3)).tolist() == [2000, 10, 10]


def test_a_temperature_that_leaves_only_the_smallest_pieces_is_warned_of():
    adata = blobs([600, 400])
    cool = fire(adata).uns[KEY]["params"]["fire_temp"] / 1000
    with pytest.warns(UserWarning, match="down to min_size.*did you mean resolution"):
        assert fire(adata, fire_temp=cool).obs[KEY].value_counts().min() >= 10


def test_heavy_tails_do_not_hide_close_types():
    """A few cells of ATAC lie ten times as far out as the others."""
    adata = blobs([250] * 4, 5.0, dims=30, graph=False)
    adata.obsm["X_pca"][::25] *= 10
    ffc.pp.neighbors(adata)
    assert adjusted_rand_score(adata.obs["truth"], fire(adata).obs[KEY]) > 0.85


def test_types_are_opened_in_an_embedding_whose_axes_have_no_order():
    adata = blobs([400, 400], 12.0, graph=False)
    points, _, _ = np.linalg.svd(adata.obsm["X_pca"] - adata.obsm["X_pca"].mean(axis=0), False)
    adata.obsm["X_pca"] = points.astype(np.float32)
    ffc.pp.neighbors(adata)
    assert adjusted_rand_score(adata.obs["truth"], fire(adata).obs[KEY]) > 0.9


@pytest.mark.parametrize("count", [2, 5, 30])
def test_a_count_of_clusters_is_a_cut_of_the_tree(count):
    adata = fire(blobs([500, 300, 200], 4.5))
    ffc.tl.tree(adata)
    ffc.tl.cut(adata, count)
    asked = fire(adata, n_clusters=count, key_added="asked").obs["asked"]
    assert adjusted_rand_score(asked, adata.obs[f"{KEY}_cut"]) == 1


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_every_join_of_the_slices_of_one_gaussian_lies_within_that_population(n_jobs):
    points = np.random.default_rng(0).normal(size=(1500, 10))
    labels = (2 * (points[:, 0] > 0) + (points[:, 1] > 0)).astype(np.uint32)
    graph, _ = load_graph(exact_graph(points), Work(), exact=False)

    joins = join_up(graph, labels, points, Work(n_jobs))
    assert within_populations(labels, joins, points, Work(n_jobs)).tolist() == [True] * 3
