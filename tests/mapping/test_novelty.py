import numpy as np
import pytest

from ffc._mapping.novelty import judge


@pytest.mark.parametrize(("effect", "is_new"), [(1.0, False), (3.0, True)])
def test_genes_of_its_own_make_a_cluster_new_though_it_fits_its_label(effect, is_new):
    """The reference's markers cannot show genes that none of its types has."""
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(3), 100)
    known, query = 8 * np.eye(3, 10)[labels] + rng.normal(size=(2, 300, 10))
    effects = np.zeros((3, 200))
    effects[2, :40] = effect

    verdict = judge(
        known,
        labels,
        query,
        clusters=labels,
        given=np.eye(3),
        parents=np.arange(3),
        ridge=0.01,
        effects=effects,
        is_diverse=True,
    )

    assert verdict.is_novel.tolist() == [False, False, is_new]


@pytest.mark.parametrize(("effect", "is_new"), [(0.0, False), (2.0, True)])
def test_a_cluster_that_fits_no_label_is_new_only_with_a_gene_of_its_own(effect, is_new):
    rng = np.random.default_rng(0)
    labels, clusters = np.repeat(np.arange(3), 100), np.repeat(np.arange(4), 100)
    known = 10 * np.eye(8)[labels] + rng.normal(size=(300, 8))
    values = 10 * np.eye(8)[clusters] + rng.normal(size=(400, 8))
    effects = np.zeros((4, 50))
    effects[3, 0] = effect

    options = {"parents": np.arange(4), "ridge": 0.01, "effects": effects, "is_diverse": True}
    verdict = judge(known, labels, values, clusters, np.eye(3)[[0, 1, 2, 0]], **options)
    assert verdict.is_novel.tolist() == [False, False, False, is_new]
    assert verdict.doubt[3] > 0.4
