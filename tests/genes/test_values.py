import numpy as np
import pytest
import scipy.sparse as sp

from ffc._genes.values import judge_values

RNG = np.random.default_rng(0)
MEANS = RNG.lognormal(-1.5, 1.5, 2000) * RNG.lognormal(0, 0.5, (200, 1))
COUNTS = RNG.poisson(MEANS).astype(float)
SHALLOW = RNG.poisson(np.minimum(MEANS, 1) / 5).astype(float)
LENGTHS = RNG.uniform(0.5, 5, 2000)


def normalised(counts, total=1e4):
    return total * counts / counts.sum(axis=1, keepdims=True)


def less_ambient(counts):
    return counts * np.random.default_rng(0).uniform(0.6, 1, counts.shape)


def judged(values, **options):
    return judge_values(sp.csr_matrix(values), **options)


@pytest.mark.parametrize("base", [np.e, 2, 10, 3, 1.5])
@pytest.mark.parametrize("total", [50, 1e4, 1e6])
def test_logarithms_show_their_base_even_in_a_few_genes(base, total):
    values = judged(np.log1p(normalised(COUNTS, total))[:, :200] / np.log(base), recorded_unit=1.0)

    assert (values.kind, values.has_molecules, values.is_guess) == ("log values", True, False)
    assert values.log_unit == pytest.approx(np.log(base))


def test_rounded_logarithms_keep_their_usual_base():
    assert judged(np.log2(1 + normalised(COUNTS)).round(2)).log_unit == np.log(2)


@pytest.mark.parametrize(
    ("values", "kind", "is_guess"),
    [
        (COUNTS, "counts", False),
        (normalised(SHALLOW, 30), "normalised counts", False),
        (normalised(COUNTS / LENGTHS), "normalised counts", False),
        (np.log2(1 + normalised(COUNTS / LENGTHS)), "log values", False),
        (less_ambient(COUNTS), "counts", False),
        (less_ambient(900 * COUNTS), "counts", False),
        (less_ambient(SHALLOW), "counts", True),
        (np.log1p(normalised(less_ambient(COUNTS)))[:, :500], "log values", True),
        (COUNTS - COUNTS.mean(axis=0), "other values", False),
        (COUNTS / (COUNTS.std(axis=0) + 1e-9), "other values", False),
        (np.arcsinh(MEANS[:, :30]), "other values", False),
        (0 * COUNTS, "counts", False),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind(values, kind, is_guess):
    found = judged(values)
    assert (found.kind, found.is_guess, found.faults) == (kind, is_guess, ())


def test_a_record_or_the_user_settles_what_the_values_leave_open():
    logs = np.log2(1 + normalised(less_ambient(COUNTS)))[:, :500]

    for found in (judged(logs, recorded_unit=np.log(2)), judged(logs, declared="log2")):
        assert (found.log_unit, found.is_guess) == (np.log(2), False)


def test_faults_are_named():
    with_negatives = np.where(RNG.random(COUNTS.shape) < 0.002, -COUNTS, COUNTS)
    assert judged(with_negatives).kind == "counts"
    assert "0.2% of its values are negative" in judged(with_negatives).faults[0]

    mixed = np.vstack([COUNTS[:100], np.log1p(normalised(COUNTS[100:]))])
    assert "normalised in different ways" in judged(mixed).faults[0]
