import numpy as np
import pytest

from ffc._genes.contrast import Contrast, merge_alike, squared_distances
from ffc._genes.sums import Sums
from ffc._runtime.threads import Work


def test_a_joined_group_is_scored_again():
    """The small group is like both others. Joined to one, it no longer bridges the two."""
    sizes = np.array([100, 10_000, 10_000])
    means = np.array([[0.0], [-0.4], [0.5]])
    genes = sizes[:, None, None] * np.stack([means, np.square(means), np.ones((3, 1))], axis=1)
    contrast = Contrast(
        noise=1.0, logged=False, counted=np.ones(1, bool), n_seen=1, least_rise=np.zeros(1)
    )

    assert merge_alike(Sums(sizes, genes), contrast, 0.7, Work()).tolist() == [0, 0, 1]


def test_a_mixture_takes_in_one_type_at_most():
    """Each type has ten genes. The first group has a little of those of 100 other types."""
    sizes = np.array([200] + [30] * 8)
    shares = np.zeros((9, 1080))
    shares[0, 80:] = 0.01
    shares[1:, :80] = np.repeat(np.eye(8), 10, axis=1)
    genes = sizes[:, None, None] * np.stack([2 * shares, 4.2 * shares, shares], axis=1)
    contrast = Contrast(
        noise=0.05, logged=True, counted=np.ones(1080, bool), n_seen=1080, least_rise=np.zeros(1080)
    )

    merged = merge_alike(Sums(sizes, genes), contrast, 0.4, Work())

    assert len(set(merged[1:])) == 8


def random_sums(n_groups, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(5, 200, n_groups)
    means = rng.normal(size=(4, 8))[rng.integers(4, size=n_groups)]
    means += 0.3 * rng.normal(size=means.shape)
    moments = np.stack([means, np.square(means) + 1, np.ones_like(means)], axis=1)
    return Sums(sizes, sizes[:, None, None] * moments)


def merged_slowly(sums, contrast, least_score):
    """Find all distances and scores afresh after each join. No two cores are distinct."""
    merged_into = np.arange(len(sums.sizes))
    while len(groups := np.unique(merged_into)) > 1:
        distances = squared_distances(sums.means()[groups])
        pairs = []
        for row, order in enumerate(np.argsort(distances)[:, :-1]):
            for column in order[:3]:
                pair = sorted(groups[[row, column]])
                score = contrast.score(*map(sums.moments, pair))
                pairs.append((score, distances[row, column], *pair))
        score, _, kept, removed = min(pairs)
        if score >= least_score:
            break
        merged_into[merged_into == removed] = kept
        sums.sizes[kept] += sums.sizes[removed]
        sums.genes[kept] += sums.genes[removed]
    return np.unique(merged_into, return_inverse=True)[1]


@pytest.mark.parametrize("least_score", [0.1, 0.5, 100])
@pytest.mark.parametrize("seed", range(4))
def test_the_joins_are_those_of_a_search_from_scratch(seed, least_score, monkeypatch):
    monkeypatch.setattr("ffc._genes.contrast._DISTINCT_CORES", np.inf)
    contrast = Contrast(
        noise=0.1, logged=False, counted=np.ones(8, bool), n_seen=8, least_rise=np.zeros(8)
    )
    merged = merge_alike(random_sums(40, seed), contrast, least_score, Work())
    assert merged.tolist() == merged_slowly(random_sums(40, seed), contrast, least_score).tolist()


def test_the_scores_grow_with_the_joins_and_not_with_their_square(monkeypatch):
    scored = []
    monkeypatch.setattr("ffc._genes.contrast._DISTINCT_CORES", np.inf)
    monkeypatch.setattr(Contrast, "score", lambda *pair: scored.append(pair) or 0.0)
    contrast = Contrast(
        noise=0.1, logged=False, counted=np.ones(8, bool), n_seen=8, least_rise=np.zeros(8)
    )
    assert not merge_alike(random_sums(300, 0), contrast, 1, Work()).any()
    assert len(scored) == 299
