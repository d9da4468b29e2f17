import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.sky.correlation_function import CorrelationFunction
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_spectrum

pytestmark = pytest.mark.slow

MOCKS = 1000


@pytest.fixture(scope="module")
def measured():
    pixels = hp.query_disc(32, hp.ang2vec(40, 20, lonlat=True), 0.6)
    rng = np.random.default_rng(5)
    footprint = Footprint(32, pixels, rng.uniform(0.5, 1, len(pixels)))
    spectra = PseudoSpectra(Transforms(footprint))
    field = LognormalField(spectra.transforms, builtin_spectrum(footprint.lmax))
    correlation = CorrelationFunction(spectra)
    maps = [observe(field.draw(rng), footprint, 10, rng) for _ in range(MOCKS)]
    return correlation, field, maps, correlation(np.array([spectra(x.density, x.noise) for x in maps]))


def pair_counts(footprint, density, edges):
    treecorr = pytest.importorskip("treecorr")
    ra, dec = hp.pix2ang(footprint.nside, footprint.pixels, lonlat=True)
    values = {"k": footprint.centre(density), "w": footprint.coverage}
    pairs = treecorr.KKCorrelation(
        min_sep=edges[0], max_sep=edges[-1], nbins=len(edges) - 1, metric="Arc", bin_slop=0
    )
    pairs.process(treecorr.Catalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg", **values), num_threads=1)
    return pairs.xi


def test_a_smooth_map_has_treecorrs_correlation(measured):
    correlation, field, maps, _ = measured
    spectra = PseudoSpectra(field.transforms)
    smooth = field.transforms.filter(maps[0].density - 1, hp.gauss_beam(0.3, 95))
    theirs = pair_counts(spectra.footprint, smooth, correlation.edges)
    np.testing.assert_allclose(correlation(spectra(smooth)), theirs, atol=0.02 * theirs[0])


def test_on_counts_the_soft_bin_edges_matter_far_less_than_the_errors(measured):
    correlation, field, maps, found = measured
    theirs = [pair_counts(field.transforms.footprint, x.density, correlation.edges) for x in maps[:10]]
    assert np.sqrt(np.mean(((found[:10] - theirs) / found.std(axis=0)) ** 2)) < 0.15


def test_the_mean_is_the_windows_prediction_less_the_integral_constraint(measured):
    correlation, field, maps, found = measured
    unconstrained, error = correlation.windows() @ field.achieved, found.std(axis=0) / np.sqrt(MOCKS)
    constraint = correlation.integral_constraint(field.achieved, np.mean([x.noise for x in maps], axis=0))
    assert np.abs((found.mean(axis=0) - unconstrained + constraint) / error).max() < 3.5
    assert np.abs((found.mean(axis=0) - unconstrained) / error).max() > 10
