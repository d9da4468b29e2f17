import healpy as hp
import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.sky.batch_synthesis import BatchSynthesis, normal_quantiles
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms


def fields_and_their_alm(nside, pixels, skies):
    """For so few modes or so many skies that no random bits are left over between two orders."""
    spectrum, lmax = 1 / (np.arange(3 * nside) + 10.0), 3 * nside - 1
    synthesis = BatchSynthesis(nside, pixels)
    fields = synthesis.gaussian_fields(spectrum, skies, np.random.default_rng(1))[synthesis.rows].T
    bits = np.random.default_rng(1).bit_generator.random_raw(hp.Alm.getsize(lmax) * skies // 2)
    real, imaginary = normal_quantiles()[bits.view(np.uint16)].reshape(-1, 2, skies).transpose(1, 2, 0)
    white = (real + 1j * imaginary.astype(float)) / np.sqrt(2)
    white[:, : lmax + 1] = real[:, : lmax + 1]
    return fields, [hp.almxfl(alm, np.sqrt(spectrum)) for alm in white]


@pytest.mark.parametrize(("nside", "skies", "every"), [(16, 1, 1), (32, 3, 97), (128, 10, 1)])
def test_the_fields_are_healpy_s_for_the_same_alm(nside, skies, every):
    pixels = np.arange(0, 12 * nside**2, every)
    for field, alm in zip(*fields_and_their_alm(nside, pixels, skies), strict=True):
        np.testing.assert_allclose(field, hp.alm2map(alm, nside)[pixels], atol=1e-4 * field.std())


@pytest.mark.slow
def test_orders_whose_first_legendre_function_underflows_are_kept():
    nside = 1024
    pixels = np.unique(hp.ang2pix(nside, *np.meshgrid([0, 0.02, 0.38, 1.2, np.pi / 2, 2.7], np.arange(6.0))))
    assert np.sin(0.38) ** 1000 == 0
    fields, alm = fields_and_their_alm(nside, pixels, 2)
    expected = Transforms(Footprint(nside, pixels, np.ones(len(pixels)))).synthesise(alm[1])
    np.testing.assert_allclose(fields[1], expected, atol=1e-4 * expected.std())


def test_the_quantiles_have_a_normal_s_moments():
    moments = [stats.moment(normal_quantiles().astype(float), order, center=0) for order in (1, 2, 3, 4)]
    np.testing.assert_allclose(moments, [0, 1, 0, 3], rtol=1e-3, atol=1e-7)
