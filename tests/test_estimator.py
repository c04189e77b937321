import numpy as np
import pytest
from helpers import KEY, assert_same, codes
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import ffc

POINTS, TRUTH = make_blobs(400, 8, centers=4, random_state=0)


@pytest.mark.filterwarnings(
    "ignore::UserWarning"
)  # Their tiny, structureless inputs earn our cautions.
@parametrize_with_checks(
    [ffc.ForestFire(), ffc.ForestFire(affinity="gaussian"), ffc.ForestFire(flavor="paper")]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"affinity": "gaussian"},
        {"affinity": "gaussian", "bandwidth": 3},
        {"flavor": "paper", "fire_temp": 50},
    ],
)
def test_fit_and_predict(options):
    model = ffc.ForestFire(**options).fit(POINTS[:300])
    predicted, proba = model.predict(POINTS[300:]), model.predict_proba(POINTS[300:])
    assert adjusted_rand_score(TRUTH, np.r_[model.labels_, predicted]) > 0.95
    assert_same(proba.argmax(axis=1), predicted)
    np.testing.assert_allclose(proba.sum(axis=1), 1)


def test_precomputed_is_the_tool(clustered):
    graph = clustered.obsp["connectivities"]
    model = ffc.ForestFire(affinity="precomputed").fit(graph)
    assert_same(model.labels_, codes(clustered))
    assert_same(model.pep_, clustered.obs[f"{KEY}_pep"].to_numpy())
    assert np.mean(model.predict(graph) == model.labels_) > 0.97
    assert model.predict(np.zeros((1, 300))).tolist() == [-1]


@pytest.mark.parametrize("options", [{"affinity": "cosine"}, {"n_neighbors": 1}, {"bandwidth": -1}])
def test_refusals(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ffc.ForestFire(**options).fit(POINTS)
