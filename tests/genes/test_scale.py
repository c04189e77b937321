import numpy as np
import pytest
import scipy.sparse as sp

from ffc._genes.scale import Scale
from ffc._genes.values import Values


@pytest.mark.parametrize("base", [None, np.e, 2])
@pytest.mark.parametrize(
    "most", [5, 10**5], ids=["few distinct values", "more than are remembered"]
)
def test_each_cell_is_scaled_to_one_total_and_logged(base, most):
    counts = np.random.default_rng(0).integers(most, size=(20, 2000)).astype(float)
    counts[:, 0] = 1
    shares = counts / counts.sum(axis=1, keepdims=True)
    values = Values("counts", "")
    stored = counts
    if base is not None:
        values = Values("log values", "", np.log(base), has_molecules=True)
        stored = np.log1p(1e4 * shares) / np.log(base)

    block = Scale(values, total=3000).apply(stored)

    np.testing.assert_allclose(block.values.toarray(), np.log1p(3000 * shares), rtol=2e-4)
    np.testing.assert_allclose(block.depth, counts.sum(axis=1), rtol=1e-4)


def test_the_depth_of_fractional_counts_is_their_total():
    block = Scale(Values("counts", "")).apply(np.array([[1e-6, 2, 3, -1], [0, 0, 0, 0]]))
    assert block.depth == pytest.approx([5, 0])
    assert block.values.min() == 0


def test_without_molecules_depth_is_the_number_of_genes():
    block = Scale(Values("normalised counts", "")).apply(np.array([[0.3, 9.7, 0]]))
    assert block.depth.tolist() == [2]


def test_the_total_may_be_over_some_genes():
    scale = Scale(Values("counts", ""), total=10, totalled=np.array([True, True, False]))
    block = scale.apply(sp.csr_matrix([[1, 4, 100]]))
    np.testing.assert_allclose(block.values.expm1().toarray(), [[2, 8, 200]], rtol=1e-5)
