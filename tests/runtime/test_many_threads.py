"""Inputs large enough to be cut into tasks give the right values, on any number of threads."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_same, blobs, snapshot

import ffc
from ffc._fire.moves import MANY_EDGES
from ffc._graph.graph import load_graph
from ffc._graph.labels import one_hot
from ffc._graph.parts import as_matrix, contract, divide
from ffc._graph.weights import fuzzy_union
from ffc._runtime.rows import row_blocks, stack_rows
from ffc._runtime.threads import Work


@pytest.fixture(scope="module")
def directed():
    """No edge leads to the last cells, so the last bands receive none."""
    rng = np.random.default_rng(0)
    sources = np.repeat(np.arange(30_001), 12)
    ends = (sources, rng.integers(20_000, size=len(sources)))
    matrix = sp.csr_matrix((np.ones(len(sources)), ends), (30_001, 30_001))
    matrix.data = rng.uniform(0.1, 1, matrix.nnz)
    return matrix


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_the_union_of_bands_is_that_of_the_whole(directed, form):
    directed = directed.asformat(form)
    before = directed.copy()
    union = fuzzy_union(directed, Work(3))
    expected = directed + directed.T - directed.multiply(directed.T)
    assert abs(union - expected).max() < 1e-12
    assert union.has_canonical_format
    assert (directed != before).nnz == 0


def test_parts_and_contractions_in_blocks_are_those_of_scipy(directed):
    graph, _ = load_graph(directed, Work(), exact=True)
    matrix = as_matrix(graph)
    labels = np.random.default_rng(0).integers(7, size=graph.n, dtype=np.uint32)

    for part in divide(graph, labels, Work(64)):
        assert (as_matrix(part.graph) != matrix[part.cells][:, part.cells]).nnz == 0
        np.testing.assert_array_equal(part.graph.degree, graph.degree[part.cells])

    members = one_hot(labels, 7)
    expected = (members.T @ matrix @ members).toarray()
    contracted = contract(graph, labels, Work(64))
    np.testing.assert_allclose(as_matrix(contracted).toarray(), expected * (1 - np.eye(7)))
    np.testing.assert_allclose(contracted.degree, expected.sum(axis=1))


def test_stacking_keeps_empty_parts_and_the_widest_type():
    parts = [np.ones((2, 3), np.float32), np.empty((0, 3), np.float32), np.full((1, 3), 0.1)]
    np.testing.assert_array_equal(stack_rows(parts, Work(2)), np.concatenate(parts))
    stacked = stack_rows([sp.csr_matrix(part) for part in parts], Work(2))
    np.testing.assert_array_equal(stacked.toarray(), np.concatenate(parts))


def test_a_large_graph_has_a_block_for_each_of_64_threads():
    assert len(row_blocks(np.arange(100_001) * 22, 64)) == 64


def test_graph_labels_pep_and_tree_of_many_cells_do_not_depend_on_the_threads():
    results = []
    for n_jobs in (1, 64):
        adata = blobs([30_000, 20_000, 8000, 1500, 500], apart=6, dims=8, graph=False)
        ffc.pp.neighbors(adata, n_jobs=n_jobs)
        ffc.tl.forest_fire(adata, n_jobs=n_jobs)
        ffc.tl.tree(adata, n_jobs=n_jobs)
        results.append(snapshot(adata))

    assert adata.obsp["connectivities"].nnz > MANY_EDGES
    assert (adata.obs["forest_fire"].cat.codes == adata.obs["truth"].astype(int)).mean() > 0.99
    assert_same(*results)
