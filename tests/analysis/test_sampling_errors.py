"""The statistics against closed forms, and their quoted errors against the scatter of repeated ensembles."""

import numpy as np
import pytest
from scipy.stats import halfnorm

from hybrid_mpi.analysis import residuals, statistics
from hybrid_mpi.analysis.residuals import Columns, SpectrumResiduals, bandpower_errors, default_bands
from hybrid_mpi.analysis.sampling import delta_chi2
from hybrid_mpi.common.errors import InputError

ELL = np.arange(2, 33)
COLUMNS = Columns(ELL, ELL, 32)
MOCKS, REPEATS = 200, 400
# Four σ of a standard deviation from REPEATS ensembles.
ERROR_TOLERANCE = 4 / np.sqrt(2 * REPEATS)


def of(values):
    return SpectrumResiduals(lambda columns: (values[:, columns],) * 2, COLUMNS, len(values), 0)


def correlated(rng):
    """Unit normal errors that share half their variance across multipoles, as real residuals do."""
    return (rng.standard_normal((MOCKS, 1)) + rng.standard_normal((MOCKS, len(ELL)))) / np.sqrt(2)


def assert_calibrated(values, errors, truth):
    values, errors = np.ravel(values), np.ravel(errors)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=ERROR_TOLERANCE)
    assert values.mean() == pytest.approx(truth, abs=4 * values.std() / np.sqrt(len(values)))


@pytest.mark.slow
@pytest.mark.parametrize("band", [(5, 5), (2, 20)])
def test_band_statistics_and_their_errors(band):
    rng = np.random.default_rng(1)
    found = [of(correlated(rng)).errors([band]) for _ in range(REPEATS)]
    scatter = np.sqrt(0.5 + 0.5 / (band[1] - band[0] + 1))
    for name, truth in {"median": halfnorm.median(), "bias": 0, "scatter": scatter}.items():
        assert_calibrated(
            [getattr(e, name) for e in found], [getattr(e, f"{name}_error") for e in found], truth
        )
    assert np.mean([e.rms for e in found]) == pytest.approx(halfnorm.std(), rel=4 / np.sqrt(MOCKS * REPEATS))


@pytest.mark.slow
def test_pairing_cancels_the_shared_sky():
    rng = np.random.default_rng(2)
    skies = [correlated(rng) for _ in range(REPEATS)]
    pairs = [(of(1.1 * (0.96 * sky + 0.28 * correlated(rng))), of(sky)) for sky in skies]
    found = [worse.less(better, [(2, 20)]) for worse, better in pairs]
    assert_calibrated([d.median for d in found], [d.median_error for d in found], 0.1 * halfnorm.median())
    assert_calibrated([d.bias for d in found], [d.bias_error for d in found], 0)
    assert found[0].median_error < pairs[0][1].errors([(2, 20)]).median_error
    assert found[0].wins < 0.5
    assert pairs[0][0].less(pairs[0][0], [(2, 20)]).wins == 0.5


def test_slope_of_a_power_law():
    rng = np.random.default_rng(3)
    found = [of(correlated(rng) * ELL**-0.8).slope(None) for _ in range(REPEATS)]
    assert_calibrated([s.value for s in found], [s.error for s in found], -0.8)


def test_block_size_changes_nothing(monkeypatch):
    values = of(correlated(np.random.default_rng(4)))

    def everything():
        per_ell, bands = values.errors(None), values.errors([(2, 9), (7, 32)])
        return np.hstack(
            [per_ell.median_error, bands.median_error, bands.scatter, values.slope((3, 30)).error]
        )

    whole = everything()
    monkeypatch.setattr(residuals, "BLOCK_VALUES", 3 * MOCKS)
    np.testing.assert_allclose(everything(), whole)


@pytest.mark.slow
def test_bandpower_bias_survives_a_reference_that_crosses_zero():
    rng = np.random.default_rng(5)
    found = []
    for _ in range(REPEATS):
        reference = 1 + 0.7 * correlated(rng)
        pair = bandpower_errors(reference + 0.1 + 0.05 * correlated(rng), reference)
        found.append(
            SpectrumResiduals(lambda c, pair=pair: (pair[0][:, c], pair[1][:, c]), COLUMNS, MOCKS, 0).errors(
                [(2, 4)]
            )
        )
    # A ratio of means is high by the relative variance of its denominator.
    assert_calibrated([e.bias for e in found], [e.bias_error for e in found], 0.1 * (1 + 0.7**2 / MOCKS))


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.05, 1.0])
def test_delta_chi2_is_unbiased(shift):
    """At 0.05 the noise of the mean would add 40%; at 1 a plain inverse covariance would add 15%."""
    rng = np.random.default_rng(6)
    covariance = (np.eye(len(ELL)) + 1) / 2
    bias = shift * (-1.0) ** ELL
    references = (10 + correlated(rng) for _ in range(REPEATS))
    values, errors = np.transpose([delta_chi2(r + bias + 0.6 * correlated(rng), r) for r in references])
    truth = bias @ np.linalg.solve(covariance, bias)
    assert values.mean() == pytest.approx(truth, abs=4 * values.std() / np.sqrt(REPEATS))
    assert errors.mean() == pytest.approx(values.std(), rel=ERROR_TOLERANCE)


def test_delta_chi2_refuses_too_few_mocks():
    with pytest.raises(InputError, match="needs 15 mocks"):
        delta_chi2(np.ones((14, 10)), np.ones((14, 10)))


def test_detection_errors_allow_for_templates_that_light_up_together():
    rng = np.random.default_rng(7)
    injected = np.broadcast_to([True, True, False, False, False], (MOCKS, 5))
    found = []
    for _ in range(REPEATS):
        active = (rng.random((MOCKS, 1)) < [0.8, 0.8, 0.1, 0.1, 0.1]).astype(float)
        active[:, 4] = np.nan  # withheld
        found.append(statistics.detection_rates(tuple("abcde"), injected, active))
    assert_calibrated([d.detected for d in found], [d.detected_error for d in found], 0.8)
    assert_calibrated([d.false_alarms for d in found], [d.false_alarms_error for d in found], 0.1)


def test_default_bands_fit_every_lmax():
    assert default_bands(256) == ((2, 20), (80, 120), (200, 256))
    for lmax in [*range(3, 600), 8192]:
        edges = np.array(default_bands(lmax))
        assert edges[0, 0] == 2
        assert edges[-1, 1] <= lmax
        assert (edges[:, 0] <= edges[:, 1]).all()
        assert (edges[1:, 0] > edges[:-1, 1]).all()
