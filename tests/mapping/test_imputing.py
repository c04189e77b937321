import numpy as np

from ffc._mapping.project import Factors


def test_an_absent_gene_is_imputed_cell_by_cell():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 3))
    values = 5 + points @ rng.normal(size=(3, 60))
    present = np.arange(60) >= 10

    imputed = Factors.fit(values, points).impute(values * present, present)

    np.testing.assert_allclose(imputed, values, atol=0.15)
