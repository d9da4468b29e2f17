import healpy as hp
import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField, gaussian_spectrum
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.sky.spectra import PseudoSpectra, band_means
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum

NSIDE, MOCKS = 32, 600
SPECTRUM = 3 * builtin_spectrum(3 * NSIDE - 1)  # as non-linear as the paper's shell is at Nside 128


def spectrum_pulls(draw, mocks=MOCKS):
    """healpy's mean C_ℓ of the draws less the input, in standard errors, in bands up to 2·Nside."""
    rng, edges = np.random.default_rng(1), np.arange(2, 2 * NSIDE + 2, 7)
    measured = np.array([hp.anafast(draw(rng) - 1, iter=0) for _ in range(mocks)])
    ratios = band_means((measured / np.maximum(SPECTRUM, 1e-30)).T, edges)
    return (ratios.mean(axis=1) - 1) / stats.sem(ratios, axis=1)


@pytest.mark.slow
def test_mocks_have_their_input_spectrum_and_an_unsolved_field_does_not():
    transforms = Transforms(Footprint.full_sky(NSIDE))
    assert np.abs(spectrum_pulls(LognormalField(transforms, SPECTRUM).draw)).max() < 4

    amplitudes = transforms.amplitudes(SPECTRUM)
    half_variance = (2 * np.arange(len(SPECTRUM)) + 1) @ SPECTRUM / (8 * np.pi)
    unsolved = spectrum_pulls(
        lambda rng: np.exp(transforms.gaussian_field(amplitudes, rng) - half_variance), 150
    )
    assert np.abs(unsolved).max() > 5


@pytest.mark.slow
def test_mocks_are_positive_with_unit_mean():
    field = LognormalField(Transforms(builtin_maps(NSIDE, 0)[0]), SPECTRUM)
    rng = np.random.default_rng(2)
    mocks = np.array([field.draw(rng) for _ in range(MOCKS)])
    assert mocks.min() > 0
    assert abs(mocks.mean() - 1) < 4 * stats.sem(mocks.mean(axis=1))


def test_the_gaussian_spectrum_is_glass_s():
    import glass.grf

    spectrum = builtin_spectrum(383)
    theirs = glass.grf.solve(spectrum, glass.grf.Lognormal(), pad=2 * len(spectrum), monopole=0.0)[0]
    ours = gaussian_spectrum(spectrum, 128)[0]
    # Above Nside ours also makes up for the pixel grid's aliasing.
    np.testing.assert_allclose(ours[4:100], theirs[4:100], rtol=0.01)


@pytest.mark.parametrize("scale", [1e-6, 1, 300])
def test_a_ragged_spectrum_neither_hangs_nor_goes_negative(scale):
    ragged = scale * SPECTRUM * np.random.default_rng(3).exponential(size=len(SPECTRUM)) ** 3
    gaussian, achieved = gaussian_spectrum(ragged, NSIDE)
    assert gaussian.min() >= 0
    assert np.isfinite(achieved).all()


def test_subtracting_shot_noise_leaves_no_power_in_a_uniform_poisson_map():
    rng = np.random.default_rng(4)
    pixels = builtin_maps(NSIDE, 0)[0].pixels
    footprint = Footprint(NSIDE, pixels, rng.uniform(0.3, 1, len(pixels)))
    spectra = PseudoSpectra(Transforms(footprint))
    samples = [observe(np.ones(footprint.size), footprint, 5.0, rng) for _ in range(300)]
    left = [spectra(sample.density, sample.noise)[20:].mean() for sample in samples]
    assert abs(np.mean(left)) < 4 * stats.sem(left)
    assert stats.sem(left) < 0.01 * spectra.shot_noise(samples[0].noise)
