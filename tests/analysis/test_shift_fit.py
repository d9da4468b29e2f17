"""The linear fit against generalised least squares with the true covariance."""

import numpy as np
import pytest

from hybrid_mpi.analysis.shifts import fit
from hybrid_mpi.analysis.shifts.fit import LinearFit, Parameter, are_degenerate

BANDS = 30
ELL = np.arange(BANDS) + 2.0
LEVEL = (ELL**-1.2)[None]
GUESS = (LEVEL[0] ** 2 / (10 * ELL))[:, None, None]
# The guess lacks a noise that grows with ℓ, and a scaling that all bands share.
TRUTH = np.diag(GUESS.ravel() * (1 + (ELL / 10) ** 2)) + 0.01**2 * LEVEL.T @ LEVEL
AMPLITUDE, TILT = Parameter(LEVEL, np.ones(1)), Parameter(LEVEL * np.log(ELL / 10))
DERIVATIVES = np.vstack([AMPLITUDE.derivative, TILT.derivative])
FISHER = DERIVATIVES @ np.linalg.solve(TRUTH, DERIVATIVES.T)


def skies(count, seed):
    noise = np.random.default_rng(seed).normal(size=(count, 1, BANDS))
    return LEVEL + noise @ np.linalg.cholesky(TRUTH).T


def everyone(reference):
    return np.ones(len(reference), bool)


@pytest.mark.slow
def test_many_mocks_give_the_fisher_errors_alone_and_together():
    both = LinearFit(skies(3000, 0), [AMPLITUDE, TILT], GUESS)
    within = 4 / np.sqrt(2 * 3000)
    np.testing.assert_allclose(both.errors([0, 1])[0], np.sqrt(np.diag(np.linalg.inv(FISHER))), rtol=within)
    np.testing.assert_allclose(both.errors([1])[0], FISHER[1, 1] ** -0.5, rtol=within)


@pytest.mark.slow
def test_a_residual_is_projected_as_least_squares_would_within_the_error_of_the_weights():
    reference, residual = skies(3000, 1), 0.3 * LEVEL * (ELL / 2) ** -1
    both = LinearFit(reference, [AMPLITUDE, TILT], GUESS)
    shift, error, _ = both.shifts(reference + residual, everyone(reference), [0, 1])
    wanted = np.linalg.solve(FISHER, DERIVATIVES @ np.linalg.solve(TRUTH, residual[0]))
    np.testing.assert_allclose(shift, wanted, rtol=0.05)
    assert (np.abs(shift - wanted) < 3 * error).all()  # every mock has the same residual
    assert (error < 0.1 * np.abs(wanted)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "runs"), [(10, 20), (25, 6)])
def test_weights_from_few_mocks_never_claim_less_than_the_best_error(count, runs, monkeypatch):
    """Weights from the very mocks that they weigh would."""
    monkeypatch.setattr(fit, "MOCKS_A_BANDPOWER", 0.5)
    variances = [LinearFit(skies(count, seed), [TILT], GUESS).errors([0])[0][0] ** 2 for seed in range(runs)]
    chance = 3 * np.sqrt(2 / (runs * (count - 1)))
    assert 1 - chance < np.mean(variances) * FISHER[1, 1] < 1.6 + chance


def test_the_extra_scatter_and_the_error_of_the_shift_are_those_put_in():
    reference = skies(400, 2)
    tilts = np.random.default_rng(3).normal(0.02, 0.005, 400)
    cleaned = reference + tilts[:, None, None] * TILT.derivative
    shift, error, scatter = LinearFit(reference, [TILT], GUESS).shifts(cleaned, everyone(reference), [0])
    np.testing.assert_allclose([shift[0], scatter[0]], [tilts.mean(), tilts.std(ddof=1)])
    assert error[0] == pytest.approx(scatter[0] / 20)


def test_a_rescaled_sky_moves_the_amplitude_and_nothing_else():
    reference = skies(5, 4)
    shift = LinearFit(reference, [AMPLITUDE, TILT], GUESS).shifts(
        0.9 * reference, everyone(reference), [0, 1]
    )[0]
    np.testing.assert_allclose(shift, [-0.1, 0], atol=1e-12)


def test_parameters_that_do_the_same_are_degenerate():
    assert are_degenerate([AMPLITUDE, Parameter(2 * LEVEL)], GUESS)
    assert not are_degenerate([AMPLITUDE, Parameter(1e-12 * TILT.derivative)], GUESS)
