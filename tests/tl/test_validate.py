import numpy as np
import pytest
from helpers import KEY, assert_same

import ffc


def test_wrong_labels_stand_out(container):
    data, mod, target = container
    labels = target.obs["type"].astype(str).to_numpy().copy()
    wrong = np.flatnonzero(labels == "T")[:5]
    labels[wrong] = "B"
    target.obs["mine"], target.uns["mine"] = labels, {"params": 1}
    ffc.tl.validate(data, "mine", mod=mod)
    assert target.obs["mine_pep"].iloc[wrong].min() > 0.5 > 3 * target.obs["mine_pep"].median()
    assert target.obs["mine"].to_list() == list(labels)
    assert target.uns["mine"] == {"params": 1}


@pytest.mark.parametrize("flavor", ["warming", "paper"])
def test_unlabelled_cells_seed_no_fire(adata, flavor):
    hidden = (np.arange(300) % 4 == 0) | (adata.obs["type"] == "NK").to_numpy()
    adata.obs["some"] = adata.obs["type"].where(~hidden)
    ffc.tl.validate(adata, "some", flavor=flavor)
    posterior = ffc.get.posterior(adata, "some")
    assert list(posterior) == ["T", "B"]
    assert_same(adata.obs["some_pep"].isna().to_numpy(), hidden)
    guessed = hidden & (adata.obs["type"] != "NK").to_numpy()
    assert (posterior.idxmax(axis=1) == adata.obs["type"].astype(str))[guessed].mean() > 0.9


def test_agrees_with_forest_fire(clustered):
    assert_same(ffc.tl.validate(clustered, KEY, copy=True).obs, clustered.obs)


@pytest.mark.parametrize(
    ("groupby", "options", "cause"),
    [
        ("absent", {}, "absent"),
        ("time", {}, "measurements"),
        ("none", {}, "No cell"),
        ("type", {"n_trials": 0}, "at least 1"),
        ("type", {"fire_temp": 3}, "paper"),
    ],
)
def test_refusals(adata, groupby, options, cause):
    adata.obs["none"] = np.nan
    with pytest.raises((KeyError, TypeError, ValueError), match=cause):
        ffc.tl.validate(adata, groupby, **options)
