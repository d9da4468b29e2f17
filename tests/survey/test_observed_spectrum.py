"""The mocks' spectrum follows the map where it shows clustering, and never follows its noise."""

import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.sky.detection import Detection, stand_in_spectrum
from hybrid_mpi.sky.lognormal import LognormalField, pixel_variance
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.survey.observed_spectrum import smooth_spectrum_of
from tools.studies.clean_calibration import simulated_survey

SURVEY = simulated_survey(64)
FOOTPRINT = SURVEY.footprint
SPECTRA = PseudoSpectra(SURVEY.field.transforms)
COUPLING = SPECTRA.coupling()
ELL = np.arange(FOOTPRINT.lmax + 1)


def samples(shape, rms, mean_count, number):
    field = LognormalField(SPECTRA.transforms, shape * rms**2 / pixel_variance(shape))
    rng = np.random.default_rng(0)
    return [observe(field.draw(rng), FOOTPRINT, mean_count, rng) for _ in range(number)]


def measured(*arguments):
    return [smooth_spectrum_of(sample, SPECTRA) for sample in samples(*arguments)]


@pytest.mark.parametrize("mean_count", [0.05, 0.5])
def test_shot_noise_is_not_taken_for_clustering(mean_count):
    spectra = measured(SURVEY.field.achieved, 0.13, mean_count, 100)
    for spectrum in spectra:
        (warning,) = spectrum.warnings
        assert "on any scale" in warning
        assert "sky.spectrum" in warning
    rms = np.sqrt([pixel_variance(spectrum.cl) for spectrum in spectra])
    # It moves only with the number of galaxies, and errs on the rough side.
    assert rms.std() / rms.mean() < 1 / np.sqrt(mean_count * FOOTPRINT.size)
    assert 0.13 < rms.min() <= rms.max() < 0.501


def test_clustering_on_large_scales_alone_is_measured_there_alone():
    shape = (ELL > 1) * np.exp(-((ELL / 20) ** 2))
    spectra = measured(shape, 0.2, 5, 40)
    warned = [spectrum for spectrum in spectra if spectrum.warnings]
    assert len(warned) >= stats.binom.ppf(0.001, 40, stats.norm.cdf(2))
    stand_in = stand_in_spectrum(FOOTPRINT.pixel_area / 5, FOOTPRINT.f_sky, FOOTPRINT.lmax)
    for spectrum in warned:
        assert "–191, so" in spectrum.warnings[0]
        np.testing.assert_allclose(spectrum.cl[140:], stand_in[140:], rtol=0.2)  # the map's mean varies
    low = np.array([spectrum.cl[5:20].sum() for spectrum in spectra])
    truth = shape[5:20].sum() * 0.2**2 / pixel_variance(shape)
    assert low.mean() == pytest.approx(truth, abs=4 * low.std() / np.sqrt(len(low)))


def test_a_gap_on_large_scales_alone_is_a_note():
    spectra = measured(1.0 * (ELL > 60), 0.3, 5, 10)
    assert not any(spectrum.warnings for spectrum in spectra)
    assert sum("at ℓ = 2–" in "".join(spectrum.notes) for spectrum in spectra) >= 8


@pytest.mark.parametrize("mean_count", [5, None])
def test_clear_clustering_gives_the_plain_fit(mean_count):
    for sample in samples(SURVEY.field.achieved, 0.5, mean_count, 3):
        noise = 0.0 if mean_count is None else SPECTRA.shot_noise(sample.noise)
        spectrum = smooth_spectrum_of(sample, SPECTRA)
        plain = fit_smooth_spectrum(SPECTRA(sample.density), noise, COUPLING, FOOTPRINT.f_sky)
        # The posterior's mean lies above its peak, by less than the error.
        assert ((plain <= spectrum.cl) & (spectrum.cl <= plain + spectrum.error)).all()
        np.testing.assert_allclose(spectrum.cl[30:], plain[30:], rtol=0.01)
        assert spectrum.warnings == spectrum.notes == []


def test_gaps_are_named_by_their_multipoles():
    detection = Detection(np.array([2, 12, 24, 48, 96, 192]), np.array([False, True, True, False, False]))
    assert detection.gaps == [(2, 11), (48, 191)]
