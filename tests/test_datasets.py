import numpy as np
import pytest
from helpers import assert_same

import ffc


@pytest.mark.parametrize("name", ffc.datasets.__all__)
def test_seeded(name):
    make = getattr(ffc.datasets, name)
    assert_same(make(50, rng=1).X, make(50, rng=1).X)
    assert (make(50, rng=1).X != make(50, rng=2).X).sum()
    with pytest.raises(ValueError, match="n_cells"):
        make(0)


def test_ring():
    ring = ffc.datasets.ring(8000)
    groups = ring.to_df().groupby(ring.obs["label"], observed=True)
    np.testing.assert_allclose(
        groups.mean() @ [1, 1j], np.exp(2j * np.pi * np.arange(8) / 8), atol=0.03
    )
    np.testing.assert_allclose(groups.std(), 0.15, atol=0.02)


def test_groups():
    adata = ffc.datasets.groups()
    assert adata.shape == (1000, 5000)
    assert (adata.X.data % 1 == 0).all()
    np.testing.assert_allclose(
        adata.obs["label"].value_counts(normalize=True, sort=False),
        [0.45, 0.15, 0.15, 0.15, 0.1],
        atol=0.05,
    )


def test_paths_part_with_time():
    adata = ffc.datasets.paths(n_genes=500)
    shares = adata.to_df().div(adata.to_df().sum(axis=1), axis=0)
    early, late = (
        shares[keep].groupby(adata.obs["label"], observed=True).mean().std().sum()
        for keep in (adata.obs["time"] < 0.2, adata.obs["time"] > 0.8)
    )
    assert late > 3 * early


def test_blood_has_real_markers_and_doublets_of_two_types():
    adata = ffc.datasets.blood(1000, n_samples=2)
    means = adata.to_df().groupby(adata.obs["label"], observed=True).mean()
    highest = means.drop("Doublet")[["CD3D", "MS4A1", "GNLY", "FCGR3A", "FCER1A"]].idxmax()
    assert highest.to_list() == ["T cell", "B cell", "NK cell", "Monocyte", "Dendritic cell"]
    assert (means.loc["Doublet", ["CD3D", "FCGR3A"]] > means.max()[["CD3D", "FCGR3A"]] / 2).all()
    assert adata.obs["sample"].value_counts().to_list() == [500, 500]
