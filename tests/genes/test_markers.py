import numpy as np
import pytest

from ffc._genes.contrast import Contrast, accounting_sets
from ffc._genes.sums import Moments

CONTRAST = Contrast(
    noise=0.05, logged=True, counted=np.ones(2, bool), n_seen=2, least_rise=np.zeros(2)
)


def group(means, size=50, variance=0.2):
    return Moments(size, np.array(means), np.full(2, variance), expressed=np.ones(2))


def test_three_standard_errors_are_taken_off_an_effect():
    higher, lower = CONTRAST.sure_effects(group([2.0, 0.0]), group([0.0, 1.0]))

    error = np.sqrt(0.2 / 50 + 0.2 / 50)
    spread = np.sqrt(0.2 + 0.05)
    assert higher == pytest.approx([(2 - 3 * error) / spread, 0])
    assert lower == pytest.approx([0, (1 - 3 * error) / spread])


@pytest.mark.parametrize(("fold", "counts"), [(1.9, False), (2.1, True)])
def test_a_gene_counts_only_if_it_changes_twofold(fold, counts):
    levels = np.log1p([10 * fold, 10])
    score = CONTRAST.score(group(levels), group(levels[::-1]))
    assert (score > 0) == counts


def test_genes_that_are_not_counted_give_no_score():
    first, second = group([2.0, 0.0]), group([0.0, 2.0])
    assert CONTRAST.score(first, second) > 3
    assert CONTRAST._replace(counted=np.array([True, False])).score(first, second) == 0


@pytest.mark.parametrize(("in_set", "expected"), [(3.0, ["sex"]), (1.0, [])])
def test_a_set_accounts_for_a_split_only_with_over_half_of_its_score(in_set, expected):
    own = np.array([in_set, 1.5, 0.0])
    other = np.array([0.0, 0.0, 1.5])
    assert accounting_sets(own, other, {"sex": np.array([True, False, False])}) == expected
