"""The shrunk covariance against known ones, with fewer mocks than bandpowers and with many."""

import numpy as np
import pytest
from scipy import linalg, stats

from hybrid_mpi.analysis.covariance import gaussian_blocks, in_one_matrix, mode_counts, shrunk_covariance
from hybrid_mpi.common.errors import InputError

LOWER = np.arange(2, 202, 10)
MODES = mode_counts(LOWER, LOWER + 9, 0.3)
PAIRS = [(a, b) for a in range(3) for b in range(a, 3)]
POWER = 0.9 ** np.abs(np.subtract.outer(range(3), range(3)))[..., None] * (LOWER + 5.0) ** -1.5
MEAN = np.array([POWER[pair] for pair in PAIRS])
GUESS = in_one_matrix(gaussian_blocks(POWER, PAIRS, MODES))


def truth():
    """What the guess lacks: its size, neighbours that a mask couples, and a shared scaling of 3%."""
    neighbours = linalg.toeplitz([1, -0.15, *np.zeros(len(LOWER) - 2)])
    root = np.linalg.cholesky(GUESS) * np.tile(np.linspace(1.1, 1.5, len(LOWER)), len(PAIRS))
    return root @ np.kron(np.eye(len(PAIRS)), neighbours) @ root.T + 0.03**2 * np.outer(MEAN, MEAN)


def mocks(count, seed):
    noise = np.random.default_rng(seed).normal(size=(count, MEAN.size)) @ np.linalg.cholesky(truth()).T
    return MEAN + noise.reshape(count, *MEAN.shape)


def test_the_gaussian_covariance_is_that_of_wishart_matrices():
    draws = stats.wishart(40, POWER[..., 0] / 40).rvs(40_000, random_state=0)
    measured = np.cov([draws[:, a, b] for a, b in PAIRS])
    np.testing.assert_allclose(
        in_one_matrix(gaussian_blocks(POWER[..., :1], PAIRS, np.array([40]))), measured, rtol=0.04
    )
    assert MODES[0] == pytest.approx(0.3 * sum(2 * ell + 1 for ell in range(2, 12)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 12, 40, 120, 400])
def test_another_mock_has_the_right_mean_chi2(count):
    ratios = [
        np.trace(np.linalg.solve(shrunk_covariance(mocks(count, seed), GUESS), truth())) / MEAN.size
        for seed in range(8)
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_fitted_amplitude_has_the_error_that_it_claims_with_half_as_many_mocks_as_bandpowers():
    def claimed_over_real(covariance):
        weights = np.linalg.solve(covariance, MEAN.ravel())
        return np.sqrt(weights @ MEAN.ravel() / (weights @ truth() @ weights))

    ratios = [claimed_over_real(shrunk_covariance(mocks(60, seed), GUESS)) for seed in range(12)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)
    assert claimed_over_real(GUESS) < 0.5


@pytest.mark.parametrize("guess", [None, np.eye(len(LOWER))])
def test_many_mocks_overrule_any_guess(guess):
    wanted = truth()[: len(LOWER), : len(LOWER)]
    ratios = linalg.eigvalsh(shrunk_covariance(mocks(5000, 0)[:, 0], guess), wanted)
    np.testing.assert_allclose(ratios, 1, atol=0.15)  # 2√(20/5000) is the sample's own reach


def test_two_copies_of_one_shell_still_give_a_matrix_that_inverts():
    guess = in_one_matrix(gaussian_blocks(np.tile(MEAN[0], (2, 2, 1)), [(0, 0), (0, 1), (1, 1)], MODES))
    found = [shrunk_covariance(np.repeat(mocks(30, seed)[:, :1], 3, axis=1), guess) for seed in range(10)]
    assert np.isfinite(np.linalg.cholesky(found)).all()
    wanted = np.tile(truth()[: len(LOWER), : len(LOWER)], (3, 3))
    chi2 = np.trace(np.linalg.solve(found, wanted), axis1=1, axis2=2)
    assert chi2.mean() == pytest.approx(len(LOWER), rel=0.15)  # the copies add no freedom


@pytest.mark.parametrize(
    ("samples", "cause"),
    [(MEAN[:2], "3 mocks or more"), (MEAN * np.inf, "finite"), (np.ones((5, 3)), "same in every mock")],
)
def test_mocks_that_give_no_covariance_are_refused(samples, cause):
    with pytest.raises(InputError, match=cause):
        shrunk_covariance(samples)
