"""The two guards that keep a cool fire from crossing between types."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from helpers import typed_graph

from ffc._fire.warming import kindle
from ffc._graph.graph import load_graph
from ffc._runtime.threads import Work


def patches(matrix):
    """Kindle a graph, seeding its cells in their order."""
    graph, _ = load_graph(sp.csr_matrix(matrix), Work(), exact=False)
    order = np.arange(graph.n, dtype=np.uint32)
    kindling = kindle(graph, order, 0, Work())
    return kindling.restore(kindling.patches)


def test_a_hub_does_not_catch_fire_over_a_weak_edge():
    matrix = np.kron(np.eye(8), np.ones((12, 12)))
    matrix[12, 24:] = matrix[24:, 12] = 1
    matrix[0, 12] = matrix[12, 0] = 0.5
    found = patches(matrix)
    assert found[12] != found[0]


def test_a_seed_among_burnt_cells_burns_alone():
    """So a patch of several cells holds one, its seed, whose neighbours were mostly unburnt."""
    matrix = typed_graph([300, 300])[1].toarray()
    found = patches(matrix)
    cells = pd.DataFrame({"patch": found})
    cells["burnt"] = (matrix * (found < found[:, None])).sum(axis=1) / matrix.sum(axis=1)
    least = cells.groupby("patch")["burnt"].agg(["min", "size"]).query("size > 1")["min"]
    assert len(least) > 50
    assert least.max() < 0.401
