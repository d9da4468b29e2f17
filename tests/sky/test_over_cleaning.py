import numpy as np
import pytest
from small_survey import results, small_pipeline

from hybrid_mpi import InputError
from hybrid_mpi.sky.over_cleaning import OverCleaning

MOCKS = 200


def test_a_known_loss_is_measured_with_its_errors():
    rng = np.random.default_rng(1)
    reference = rng.gamma(5, [2.0, 0.2], (2000, 2))
    scatter = np.array([0.5, 0.01])
    loss = OverCleaning.from_mocks(
        reference * [0.6, 1.1] + rng.normal(0, scatter, reference.shape), reference
    )
    assert (np.abs(loss.fraction - [0.4, -0.1]) < 4 * loss.fraction_error).all()
    assert (np.abs(loss.power - [4.0, -0.1]) < 4 * loss.power_error).all()
    np.testing.assert_allclose(loss.fraction_error, scatter / [10, 1] / np.sqrt(2000), rtol=0.1)


def test_the_transfer_function_is_the_slope_whatever_is_added_back():
    """Projecting 4 of a band's 12 modes out takes a third of any power, whatever is added back."""
    modes = np.random.default_rng(3).normal(size=(200, 50, 12)) ** 2
    loss = OverCleaning.from_mocks(modes[..., 4:].sum(axis=2) + 4, modes.sum(axis=2))
    assert loss.fraction.mean() == pytest.approx(0, abs=0.01)
    assert loss.transfer.mean() == pytest.approx(2 / 3, abs=3 * loss.transfer.std() / np.sqrt(50))
    assert loss.transfer.std() == pytest.approx(loss.transfer_error.mean(), rel=3 / np.sqrt(100))


@pytest.mark.parametrize(("mean_count", "scenario"), [(None, {}), (5, {"epsilon": {"fwhmg": 0.1}})])
def test_correction_leaves_no_bias_on_independent_mocks(mean_count, scenario):
    # Without a threshold `additive` fits every template, and so over-cleans.
    pipeline = small_pipeline(
        ["additive"], {"s": scenario}, mean_count, hybrid={"n_sigma": 0, "null_mocks": 20}
    )
    found = results(pipeline, "s", "additive", 2 * MOCKS)
    cleaned, reference = found["bandpower"], found["reference_bandpower"]
    loss = OverCleaning.from_mocks(cleaned[:MOCKS], reference[:MOCKS])
    corrected, error = loss.correct(cleaned[MOCKS:])
    residual = corrected - reference[MOCKS:]
    sampling_error = np.hypot(loss.power_error, residual.std(axis=0, ddof=1) / np.sqrt(MOCKS))
    assert np.abs(residual.mean(axis=0) / sampling_error).max() < 3.5
    assert np.abs((cleaned - reference)[MOCKS:].mean(axis=0) / sampling_error).max() > 5, "nothing to correct"
    assert np.std(residual / error) == pytest.approx(1, abs=0.2)


def test_diverged_mocks_are_left_out_and_counted():
    reference = np.full((5, 2), 2.0)
    cleaned = reference - 1
    cleaned[0, 1], cleaned[1, 0] = np.nan, np.inf
    loss = OverCleaning.from_mocks(cleaned, reference)
    assert loss.mocks == 3
    np.testing.assert_array_equal(loss.fraction, 0.5)


def test_a_band_lost_in_shot_noise_has_a_power_but_no_fraction():
    reference = np.random.default_rng(2).normal([10, 0], 1, (100, 2))
    loss = OverCleaning.from_mocks(reference - 0.5, reference)
    np.testing.assert_allclose(loss.power, 0.5)
    assert np.isnan(loss.fraction).tolist() == [False, True]


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="at least 3 mocks"):
        OverCleaning.from_mocks(np.ones((2, 4)), np.ones((2, 4)))
    with pytest.raises(InputError, match=r"\(mock, band\)"):
        OverCleaning.from_mocks(np.ones((5, 4)), np.ones(4))
    with pytest.raises(InputError, match="same bands"):
        OverCleaning.from_mocks(np.ones((5, 4)), np.ones((5, 4))).correct(np.ones(1))
