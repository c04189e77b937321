import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_same, cells, snapshot, typed_graph

import ffc
from ffc._graph import graph as core

GRAPH = typed_graph([80, 60, 40], dims=2, stray=0.05)[1]
N = GRAPH.shape[0]


def result(graph, **options):
    adata = cells(N)
    ffc.tl.forest_fire(adata, adjacency=graph, **options)
    return adata.obs


def edited(graph=GRAPH, **buffers):
    graph = graph.copy()
    for name, edit in buffers.items():
        setattr(graph, name, edit(getattr(graph, name)))
    return graph


def unsorted():
    order = np.lexsort((-GRAPH.indices, GRAPH.tocoo().row))
    return sp.csr_matrix((GRAPH.data[order], GRAPH.indices[order], GRAPH.indptr))


def repeats_and_zeros():
    coo = GRAPH.tocoo()
    rows, columns = np.r_[coo.row, coo.row, np.zeros(N, int)], np.r_[coo.col, coo.col, np.arange(N)]
    return sp.coo_matrix((np.r_[coo.data / 2, coo.data / 2, np.zeros(N)], (rows, columns)))


FORMS = {
    **{name: GRAPH.asformat(name) for name in ("csc", "coo", "lil", "dok", "bsr")},
    "array": sp.csr_array(GRAPH),
    "dense": GRAPH.toarray(),
    "float64": GRAPH.astype(np.float64),
    "int64 indices": edited(indices=np.int64, indptr=np.int64),
    "unsorted": unsorted(),
    "repeats and zeros": repeats_and_zeros(),
    "diagonal": GRAPH + 5 * sp.identity(N),
}


@pytest.mark.parametrize("flavor", ["warming", "paper"])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_result_and_is_untouched(form, flavor):
    graph = FORMS[form]
    before = {
        name: np.copy(value)
        for name, value in getattr(graph, "__dict__", {}).items()
        if name in ("data", "indices")
    }
    assert_same(result(graph, flavor=flavor), result(GRAPH, flavor=flavor))
    for name, value in before.items():
        assert np.array_equal(getattr(graph, name), value)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_whole_weights(dtype):
    assert_same(result((GRAPH > 0).astype(dtype)), result((GRAPH > 0).astype(float)))


def test_a_directed_graph_is_averaged_with_its_transpose():
    directed = sp.csr_matrix(sp.triu(GRAPH) + 0.5 * sp.tril(GRAPH)).astype(float)
    assert_same(result(directed), result(directed.T))
    assert_same(result(directed), result((directed + directed.T) / 2))


def put(place, value):
    return lambda buffer: np.concatenate(
        [buffer[:place], np.array([value], buffer.dtype), buffer[place + 1 :]]
    )


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (edited(data=put(3, np.nan)), "NaN"),
        (edited(data=put(3, np.inf)), "infinite"),
        (edited(data=put(3, -1)), "negative"),
        (GRAPH.astype(float) * 1e200, "Rescale"),
        (GRAPH.astype(complex), "real numbers"),
        (GRAPH[:, :-1], "shape"),
        (GRAPH[:-1, :-1], "shape"),
        (np.ones(N), "shape"),
        (edited(indices=put(3, N)), "out of range"),
        (edited(indices=put(3, -1)), "out of range"),
        (edited(indptr=put(3, 10**6)), "indptr"),
        (edited(indptr=lambda indptr: indptr[:-1]), "indptr"),
        (edited(data=lambda data: data[:-1]), "differ in shape"),
        (edited(GRAPH.tocoo(), col=put(3, N)), "out of range"),
    ],
)
def test_a_bad_graph_is_refused_and_changes_nothing(graph, cause):
    adata = cells(N)
    before = snapshot(adata)
    with pytest.raises((ValueError, TypeError), match=cause):
        ffc.tl.forest_fire(adata, adjacency=graph)
    assert_same(snapshot(adata), before)


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="cells, past the limit"):
        core.checked_csr(sp.coo_matrix((2**31, 2**31)))
    monkeypatch.setattr(core, "MAX_EDGES", 100)
    with pytest.raises(ValueError, match="edges, past the limit"):
        result(GRAPH)
