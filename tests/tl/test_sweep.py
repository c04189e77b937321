import numpy as np
import pytest
from helpers import KEY
from sklearn.metrics import silhouette_score

import ffc


@pytest.mark.parametrize("flavor", ["warming", "paper"])
def test_rows_match_single_runs(container, flavor):
    data, mod, target = container
    table = ffc.tl.sweep(data, resolutions=[1, 2.5], flavor=flavor, mod=mod)
    assert table["resolution"].to_list() == pytest.approx([2.5, 1])
    assert table["stability"].between(0, 1 + 1e-9).all()
    assert KEY not in target.obs
    for row in table.itertuples():
        ffc.tl.forest_fire(data, row.fire_temp, flavor=flavor, mod=mod)
        assert row.n_clusters == target.obs[KEY].nunique()
        assert row.silhouette == pytest.approx(
            silhouette_score(target.obsm["X_pca"], target.obs[KEY])
        )
        exact = row.Index == 0 or flavor == "paper"
        assert row.confident == pytest.approx(
            np.mean(target.obs[f"{KEY}_pep"] < 0.1), abs=0.01 if exact else 0.3
        )


def test_without_embedding_trials_or_storing(adata):
    del adata.obsm["X_pca"]
    table = ffc.tl.sweep(adata, [50, 5], n_trials=0, key_added=None)
    assert table["fire_temp"].to_list() == [5, 50]
    assert table[["confident", "silhouette"]].isna().all(axis=None)
    assert not adata.uns


@pytest.mark.parametrize(
    "options",
    [{"fire_temps": []}, {"resolutions": [1, -1]}, {"fire_temps": [1], "resolutions": [1]}],
)
def test_refusals(adata, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ffc.tl.sweep(adata, **options)
