import numpy as np
import pytest
from helpers import KEY, blobs, codes, with_graph

import ffc


def test_doubt_reaches_cells_behind_the_boundary():
    """On a chain of 12 cliques, cut in the middle, smoothing makes PEP fall step by step."""
    links = np.eye(12) + 0.3 * (np.eye(12, k=1) + np.eye(12, k=-1))
    adata = with_graph(np.kron(links, np.ones((5, 5))))
    adata.obs["half"] = np.arange(60) // 30
    ffc.tl.validate(adata, "half")
    pep = adata.obs["half_pep"].to_numpy().reshape(12, 5).mean(axis=1)
    assert (np.diff(pep[2:6]) > 0.003).all()
    assert pep[4] > 0.03


@pytest.mark.parametrize("use_rep", [None, False])
def test_pep_is_the_rate_of_landing_elsewhere(use_rep):
    """The same cells are measured twice. A small type lies beside two large ones."""
    truth = blobs(sizes := [900, 700, 100], dims=30, graph=False)
    signal = (np.array([[2.9], [2.9], [4.2]]) * np.eye(3, 30))[
        np.repeat(range(3), sizes)
    ] + 0.3 * np.random.default_rng(2).normal(size=(1700, 30))
    first, second = truth.copy(), truth.copy()
    for seed, adata in enumerate((first, second)):
        adata.obsm["X_pca"] = signal + np.random.default_rng(seed).normal(size=signal.shape) * 0.8
        ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(first, n_clusters=3, n_trials=0)
    ffc.tl.validate(first, KEY, use_rep=use_rep)
    moved = (second.obsp["connectivities"] @ np.eye(3)[codes(first)]).argmax(axis=1) != codes(first)
    pep = first.obs[f"{KEY}_pep"].to_numpy()
    assert abs(pep.mean() - moved.mean()) < 0.02 + 0.02 * (use_rep is False)
    assert use_rep is False or np.mean(pep[codes(first) == 2] < 0.1) > 0.35


def test_every_tool_gives_the_same_pep():
    adata = blobs([300, 200], 3.0)
    ffc.tl.forest_fire(adata)
    ffc.tl.tree(adata)
    ffc.tl.cut(adata, 2)
    adata.obs["mine"] = adata.obs[KEY]
    ffc.tl.validate(adata, "mine")
    model = ffc.ForestFire().fit(adata.obsm["X_pca"])
    for other in (adata.obs[f"{KEY}_cut_pep"], adata.obs["mine_pep"], model.pep_):
        np.testing.assert_allclose(other, adata.obs[f"{KEY}_pep"], atol=1e-4)
    assert (
        ffc.tl.validate(adata, KEY, use_rep=False, copy=True).obs[f"{KEY}_pep"].mean()
        > 1.2 * model.pep_.mean()
    )
