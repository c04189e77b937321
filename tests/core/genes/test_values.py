import numpy as np
import pytest

from ffc._core.genes.values import Scale


@pytest.mark.parametrize("base", [None, np.e, 2])
@pytest.mark.parametrize(
    "most", [5, 10**5], ids=["few distinct values", "more than are remembered"]
)
def test_each_cell_is_scaled_to_one_depth_and_logged(base, most):
    counts = np.random.default_rng(0).integers(most, size=(20, 2000)).astype(float)
    shares = counts / counts.sum(axis=1, keepdims=True)
    scale = Scale("counts", depth=3000) if base is None else Scale("log values", np.log(base), 3000)
    stored = counts if base is None else np.log1p(1e4 * shares) / np.log(base)
    np.testing.assert_allclose(
        scale.apply(stored).values.toarray(), np.log1p(3000 * shares), rtol=2e-4
    )
