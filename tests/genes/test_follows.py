import numpy as np

from ffc._genes.follows import Column


def test_small_groups_that_share_no_value_by_chance_are_not_separated():
    column = Column("donor", np.arange(0))
    first, second = np.repeat(np.eye(2, dtype=int), 10, axis=1)

    assert not column.separates(first, second, own_genes=None)
    assert column.separates(50 * first, 50 * second, own_genes=None)


def test_a_number_does_not_account_for_groups_with_genes_of_their_own():
    column = Column("depth", np.arange(0), is_numeric=True)
    shallow, deep = np.array([[50, 0], [0, 50]])

    assert column.separates(shallow, deep, own_genes=False)
    assert not column.separates(shallow, deep, own_genes=True)
