import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, assert_same, blobs, snapshot
from sklearn.metrics import adjusted_rand_score

import ffc


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"n_neighbors": 8, "n_pcs": 5, "key_added": "mine"}]
)
def test_writes_what_scanpy_writes(options):
    adata = blobs([200, 100], 3.0, graph=False)
    adata.obsm["X_pca"][1] = adata.obsm["X_pca"][0] * (1 + 0.1 * ("metric" in options)) + 0.1 * (
        "metric" in options
    )
    ours, theirs = (
        module.pp.neighbors(adata, use_rep="X_pca", copy=True, **options) for module in (ffc, sc)
    )
    key = options.get("key_added", "neighbors")
    assert (
        ours.uns[key]["params"].items()
        >= {k: v for k, v in theirs.uns[key]["params"].items() if k != "rng"}.items()
    )
    assert set(ours.obsp) == set(theirs.obsp)
    for name, matrix in ours.obsp.items():
        assert abs(matrix - theirs.obsp[name]).sum() < 0.005 * matrix.sum()


def test_scanpys_tools_run_on_it():
    adata = blobs([100, 100], 3.0, graph=False)
    ffc.pp.neighbors(adata)
    sc.tl.diffmap(adata)
    sc.tl.leiden(adata, 0.3, flavor="igraph", n_iterations=2)
    sc.tl.paga(adata, "leiden")
    assert adjusted_rand_score(adata.obs["truth"], adata.obsm["X_diffmap"][:, 1] > 0) > 0.8


def test_any_container(container):
    data, mod, target = container
    ffc.pp.neighbors(data, mod=mod)
    ffc.tl.forest_fire(data, mod=mod)
    assert target.uns[KEY]["params"]["use_rep"] == "X_pca"
    assert adjusted_rand_score(target.obs["type"], target.obs[KEY]) == 1


def test_a_wide_sparse_x_is_never_dense(monkeypatch):
    adata = ffc.datasets.groups(600, 400, proportions=(1, 1), de_prob=0.5, de_loc=1)
    sc.pp.log1p(adata)
    monkeypatch.setattr("ffc._genes.matrix._DENSE_BLOCK", 50_000)
    toarray = sp.csr_matrix.toarray
    monkeypatch.setattr(
        sp.csr_matrix,
        "toarray",
        lambda X: pytest.fail("dense") if X.shape == (600, 400) else toarray(X),
    )
    with pytest.warns(UserWarning, match="principal axes"):
        ffc.pp.neighbors(adata, use_rep="X")
    ffc.tl.forest_fire(adata)
    query = adata[::3].copy()
    ffc.tl.ingest(query, adata)
    assert query.obs[KEY].to_list() == adata.obs[KEY][::3].to_list()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"use_rep": "holes"}, "NaN or infinite values in 1 cells"),
        ({"use_rep": "zero", "metric": "cosine"}, "no angle"),
        ({"use_rep": "absent"}, "absent"),
        ({"n_pcs": 9}, "5 dimensions"),
        ({"n_pcs": 0}, "no PCA"),
        ({"n_neighbors": 1}, "n_neighbors"),
        ({"metric": "manhattan"}, "metric"),
        ({"key_added": "spatial"}, "overwrite"),
    ],
)
def test_refusals_change_nothing(adata, options, cause):
    adata.uns["spatial"], adata.obsm["zero"] = {"slide": 1}, np.zeros((300, 2))
    adata.obsm["holes"] = np.where(np.arange(300)[:, None] == 3, np.inf, adata.obsm["X_pca"])
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=cause):
        ffc.pp.neighbors(adata, **options)
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize("spelling", ["random_state", "rng"])
def test_a_seed_is_recorded_and_changes_nothing(spelling):
    plain, seeded = (
        ffc.pp.neighbors(blobs([80], graph=False), copy=True, **seed)
        for seed in ({}, {spelling: 42})
    )
    assert seeded.uns["neighbors"]["params"]["random_state"] == 42
    assert (plain.obsp["connectivities"] != seeded.obsp["connectivities"]).nnz == 0
