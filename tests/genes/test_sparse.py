import numpy as np
import pytest
import scipy.sparse as sp

from ffc._genes.sparse import multiply, take_columns
from ffc._runtime.threads import Work

VALUES = sp.random(700, 900, density=0.5, format="csr", dtype=np.float32, random_state=0)


@pytest.mark.parametrize("width", [1, 10, 32, 33, 70])
def test_a_product_of_any_width_is_right_and_has_the_same_bits_on_threads(width):
    dense = np.random.default_rng(0).normal(size=(900, width))
    product = multiply(VALUES, dense)
    np.testing.assert_allclose(product, VALUES @ dense, atol=1e-4)
    np.testing.assert_array_equal(multiply(VALUES, dense, Work(3)), product)


@pytest.mark.parametrize("columns", [[], [899], [5, 3, 800], range(900)])
def test_columns_are_taken_in_their_order(columns):
    columns = np.array(columns, int)
    taken = take_columns(VALUES, columns)
    np.testing.assert_array_equal(taken.toarray(), VALUES.toarray()[:, columns])
