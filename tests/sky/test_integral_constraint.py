import healpy as hp
import numpy as np

from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra, lost_to_means
from hybrid_mpi.sky.transforms import Transforms


def test_the_loss_is_what_removing_the_means_does_to_the_harmonics_of_one_multipole():
    """The sum over m of a multipole's real harmonics is the exact average over skies with C_ℓ = 1 there."""
    rng, meters = np.random.default_rng(1), []
    for latitude, radius in ((20, 0.6), (35, 0.5)):
        pixels = hp.query_disc(16, hp.ang2vec(40, latitude, lonlat=True), radius)
        meters.append(PseudoSpectra(Transforms(Footprint(16, pixels, rng.uniform(0.5, 1, len(pixels))))))
    bands = Bandpowers.regular(meters[0].coupling(meters[1]), 32)
    lost = lost_to_means(*meters, bands)
    for ell in (2, 5, 14):
        found = 0
        for m, phase in [(0, 1), *((m, x / np.sqrt(2)) for m in range(1, ell + 1) for x in (1, 1j))]:
            alm = np.zeros(hp.Alm.getsize(47), complex)
            alm[hp.Alm.getidx(47, ell, m)] = phase
            sky = hp.alm2map(alm, 16)
            found += bands(
                meters[0].transforms.power(*(x.contrast_alm(sky[x.footprint.pixels]) for x in meters))
            )
        np.testing.assert_allclose(found, (bands.windows - lost)[:, ell], atol=1e-9)
    assert lost[0, 2] > 0.3 * bands.windows[0, 2]
