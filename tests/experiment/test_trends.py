import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.analysis.chance import chance_of
from hybrid_mpi.experiment.trends import _bin_of_each


def chances(draw, trials=600, mocks=30):
    mixing = np.random.default_rng(0).normal(size=(9, 9))
    samples = draw((trials, mocks + 1, 9)) @ mixing
    return np.array([chance_of(sample[0], sample[1:]) for sample in samples])


@pytest.mark.parametrize("level", [0.01, 0.05, 0.3])
def test_false_alarms_keep_to_their_rate_even_with_few_mocks(level):
    found = chances(np.random.default_rng(1).standard_normal)
    assert stats.binom.ppf(0.001, len(found), 0.6 * level) <= (found < level).sum()
    assert (found < level).sum() <= stats.binom.ppf(0.999, len(found), level)


def test_heavy_tails_do_not_raise_the_rate():
    rng = np.random.default_rng(2)
    found = chances(
        lambda shape: rng.standard_normal(shape) * rng.lognormal(0, 0.6, (*shape[:2], 1)), mocks=200
    )
    assert (found < 0.03).sum() <= stats.binom.ppf(0.999, len(found), 0.03)


def test_a_bias_that_the_mocks_share_is_not_excused():
    mocks = 5 + np.random.default_rng(3).standard_normal((100, 3))
    assert chance_of(np.full(3, 5.0), mocks) < 1e-6


@pytest.mark.parametrize(
    ("values", "sizes"),
    [
        (np.arange(100.0), [10] * 10),
        (np.repeat([0.0, 1], [97, 3]), [97, 3]),
        (np.repeat([0.0, 1], [3, 97]), [3, 97]),
    ],
)
def test_bins_are_equal_unless_values_are(values, sizes):
    assert np.bincount(_bin_of_each(values, 10)).tolist() == sizes
