import numpy as np
import pytest
from helpers import KEY, codes

import ffc


def test_merging_gives_one_pep_everywhere(container):
    data, mod, target = container
    ffc.tl.forest_fire(data, mod=mod)
    before = ffc.get.posterior(data, mod=mod)
    ffc.tl.annotate(data, {0: "lymphoid", "2": "lymphoid"}, mod=mod)
    assert list(target.obs["cell_type"].cat.categories) == ["lymphoid", "1"]
    np.testing.assert_allclose(
        target.obs["cell_type_pep"], np.where(codes(target) == 1, 1 - before["1"], before["1"]), atol=1e-6
    )
    stored = target.obs.groupby("cell_type", observed=True)["cell_type_pep"].mean()
    np.testing.assert_allclose(ffc.get.summary(data, "cell_type", mod=mod)["pep"], stored, atol=1e-6)


def test_in_place_refreshes_a_merge_by_hand_and_keeps_the_rest(clustered):
    ffc.tl.tree(clustered)
    expected = ffc.tl.annotate(clustered, {"1": "0"}, copy=True).obs["cell_type_pep"]
    clustered.obs[KEY] = clustered.obs[KEY].astype(str).replace("1", "0")
    np.testing.assert_allclose(
        ffc.pl.pep(clustered, show=False).collections[0].get_array(), np.sort(expected), atol=1e-6
    )
    ffc.tl.annotate(clustered, {}, key_added=KEY)
    np.testing.assert_allclose(clustered.obs[f"{KEY}_pep"], expected, atol=1e-6)
    assert "fire_temp" in clustered.uns[KEY]["params"]
    assert ffc.get.tree(clustered).loc[0, "size"] == 300
    ffc.tl.forest_fire(clustered)
    assert not clustered.obs.columns.str.contains("original").any()


@pytest.mark.parametrize(
    ("names", "cause"), [({"7": "T"}, "no clusters"), (["T"], "must map"), ({"0": None}, "one name")]
)
def test_refusals(clustered, names, cause):
    with pytest.raises((KeyError, TypeError), match=cause):
        ffc.tl.annotate(clustered, names)
