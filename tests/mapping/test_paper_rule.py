import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from helpers import random_graph

from ffc._mapping.paper import paper_rule
from ffc._runtime.threads import Work


@pytest.mark.parametrize("seed", range(3))
def test_online_rule(seed):
    A, labels = random_graph(seed, 80), np.arange(50) % 4
    to_reference, among = A[50:, :50], A[50:, 50:]
    found, _ = paper_rule(
        sp.csr_matrix(to_reference),
        sp.csr_matrix(among),
        labels,
        4,
        temperature=2.5,
        seed=0,
        work=Work(),
    )
    expected = oracle.online(to_reference, among, labels, 2.5)
    assert 0 < np.mean(expected < 0) < 1
    np.testing.assert_array_equal(np.where(found < 4, found, -1), expected)
