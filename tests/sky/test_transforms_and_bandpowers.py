import healpy as hp
import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum

FOOTPRINT = builtin_maps(32, 0)[0]


def test_restricted_transforms_equal_healpy_s():
    transforms = Transforms(FOOTPRINT)
    values = np.random.default_rng(1).standard_normal(FOOTPRINT.size)
    alm = hp.map2alm(FOOTPRINT.expand(values), iter=0)
    np.testing.assert_allclose(transforms.analyse(values), alm, atol=1e-13)
    np.testing.assert_allclose(transforms.synthesise(alm), hp.alm2map(alm, 32)[FOOTPRINT.pixels], atol=1e-11)
    np.testing.assert_allclose(transforms.power(alm), hp.alm2cl(alm), rtol=1e-12)


def test_bandpowers_match_namaster_s_benchmark(shared_data):
    folder = shared_data / "namaster"
    mask, values = (hp.read_map(folder / name, dtype=float) for name in ("msk.fits", "mps.fits"))
    pixels = np.flatnonzero(mask)
    spectra = PseudoSpectra(Transforms(Footprint(64, pixels, mask[pixels])), iterations=3)
    bandpowers = Bandpowers(spectra.coupling(), np.arange(2, 179, 16), 191)
    pseudo = spectra.transforms.power(spectra.alm(values[pixels])) - 1.1200825e-8
    np.testing.assert_allclose(bandpowers(pseudo), np.loadtxt(folder / "bm_nc_np_c00.txt")[:, 1], rtol=1e-4)


@pytest.mark.slow
def test_bandpowers_of_gaussian_fields_are_the_windowed_spectrum():
    rng = np.random.default_rng(2)
    footprint = Footprint(32, FOOTPRINT.pixels, rng.uniform(0.5, 1, FOOTPRINT.size))
    transforms, spectrum = Transforms(footprint), builtin_spectrum(95)
    spectra = PseudoSpectra(transforms)
    bandpowers = Bandpowers.regular(spectra.coupling(), 64)
    fields = (transforms.gaussian_field(transforms.amplitudes(spectrum), rng) for _ in range(1000))
    measured = np.array([bandpowers(transforms.power(spectra.alm(field))) for field in fields])
    assert (np.abs(measured.mean(axis=0) - bandpowers.windows @ spectrum) < 4 * stats.sem(measured)).all()


def test_bands_too_narrow_for_the_footprint_are_refused():
    with pytest.raises(InputError, match=r"spectra\.band_width"):
        Bandpowers.regular(PseudoSpectra(Transforms(FOOTPRINT)).coupling(), 64, width=1)
