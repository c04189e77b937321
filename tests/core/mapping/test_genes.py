import numpy as np
import pytest

from ffc._core.mapping.genes import Factors, GeneModel


def test_an_absent_gene_is_imputed_cell_by_cell():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 3))
    values = 5 + points @ rng.normal(size=(3, 60))
    present = np.arange(60) >= 10

    imputed = Factors.fit(values, points).impute(values * present, present)

    np.testing.assert_allclose(imputed, values, atol=0.15)


def test_the_informative_genes_are_those_that_differ_between_groups():
    profiles = np.outer([0, 1], np.arange(400.0))
    model = GeneModel(np.arange(400), voters=[], profiles=profiles)

    chosen = model.informative_genes(present=np.arange(400) < 390)

    assert sorted(chosen) == list(range(90, 390))


def test_the_level_of_each_gene_does_not_make_a_new_profile_look_known():
    levels = 100 * np.arange(6.0)
    profiles = levels + np.eye(4, 6)
    model = GeneModel(np.arange(6), voters=[], profiles=profiles[:3])

    known, new = model.best_correlation(profiles[[0, 3]], np.arange(6))

    assert known == pytest.approx(1)
    assert new < 0.3
