import numpy as np
import scipy.sparse as sp
from helpers import random_graph

from ffc._graph.graph import load_graph
from ffc._graph.parts import contract
from ffc._runtime.threads import Work


def test_contract():
    A, labels = random_graph(0), np.arange(60, dtype=np.uint32) % 7
    small = contract(load_graph(A, Work(), exact=True)[0], labels, Work())
    expected = np.eye(7)[labels].T @ A @ np.eye(7)[labels]
    np.testing.assert_allclose(small.degree, expected.sum(axis=1))
    np.fill_diagonal(expected, 0)
    np.testing.assert_allclose(sp.csr_matrix(small[2::-1], (7, 7)).toarray(), expected)
