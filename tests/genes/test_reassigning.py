import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ffc._fire.confidence import Discriminant
from ffc._genes.reassigning import _ByMarkers, _Moves, _score_block
from ffc._genes.scale import Block


def test_a_cell_gets_no_credit_for_being_in_its_clusters_mean_and_its_odds_are_tempered():
    """Each of two genes adds to the log odds of one cluster. Both cells are in cluster 0."""
    self_bias = 2.0
    by_markers = _ByMarkers(
        genes=np.arange(2),
        discriminant=Discriminant(slopes=np.eye(2, dtype=np.float32), offsets=np.zeros(2)),
        self_bias=np.array([self_bias, 0.0]),
    )
    block = Block(sp.csr_matrix(np.float32([[9, 1], [4, 3]])), depth=np.ones(2))
    labels = batches = np.zeros(2, np.int64)
    moves = _Moves(pools=np.zeros(2, int), batch_odds=np.ones((1, 2)))

    placed, posterior, _ = _score_block(by_markers, moves, block, labels, batches)

    assert placed.tolist() == [0, 1]
    log_odds = np.array([9 - 1, 4 - 3]) - self_bias
    tempered = log_odds / 3
    np.testing.assert_allclose(posterior.toarray()[:, 0], expit(tempered), rtol=1e-5)
