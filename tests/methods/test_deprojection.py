import importlib.util

import healpy
import numpy as np
import pytest
from conftest import skip_unless
from small_survey import method_of, results, sigmas_from, small_pipeline

from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.peers.deprojection import Deprojection, least_squares_filters, projection_bias
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.templates import standardise

BENCHMARK_NOISE = 1.1200825e-8


class Benchmark:
    """NaMaster's own test case. It leaves the means of the map and of the template in."""

    def __init__(self, folder):
        field, mask, template = (
            healpy.read_map(folder / f"{n}.fits", dtype=float) for n in ("mps", "msk", "tmp")
        )
        pixels = np.flatnonzero(mask)
        self.field, self.templates = field[pixels], template[None, pixels]
        self.spectra = PseudoSpectra(Transforms(Footprint(64, pixels, mask[pixels])), iterations=3)
        coupling = self.spectra.coupling()
        self.bandpowers = Bandpowers(coupling, np.arange(2, 179, 16), 191)
        self._expected = np.loadtxt(folder / "bm_yc_np_c00.txt")[:, 1]
        self.their_bias = np.loadtxt(folder / "bm_yc_np_cb00.txt")[:, 1]
        self.filters = least_squares_filters(self.templates, mask[pixels] ** 2)
        self.projected = self.power(self.field - self.filters @ self.field @ self.templates)
        # The spectrum behind their bias is not among the files.
        self.guess = fit_smooth_spectrum(self.projected, 0, coupling, self.spectra.footprint.f_sky)

    def power(self, values):
        return self.spectra.transforms.power(self.spectra.alm(values))

    def miss(self, pseudo):
        return np.abs(self.bandpowers(pseudo - BENCHMARK_NOISE) / self._expected - 1)


@pytest.fixture(scope="module")
def pymaster():
    skip_unless(importlib.util.find_spec("pymaster"), "NaMaster is not installed")
    return importlib.import_module("pymaster")


@pytest.fixture(scope="module")
def case(shared_data):
    return Benchmark(shared_data / "namaster")


def test_projection_gives_namasters_bandpowers_with_their_bias(case):
    assert case.miss(case.projected - case.their_bias).max() < 1e-7


def test_projection_gives_namasters_bandpowers_with_our_bias(case):
    bias, _ = projection_bias(case.spectra, case.templates, case.filters, case.guess)
    assert case.miss(case.projected - bias).max() < 1e-3
    assert case.miss(case.projected).max() > 1e-3, "without the bias, the tolerance must be missed"


def test_method_is_namaster_given_a_map_and_a_template_without_their_means(case, pymaster):
    footprint, transforms = case.spectra.footprint, case.spectra.transforms
    templates = standardise(case.templates[0], footprint)[0][None]
    context = Context(footprint, transforms, case.spectra, ("t",), templates, case.guess, None, None, 3, 1)
    observation = Observation(1 + case.field)
    correction = Deprojection(context, None).clean(observation, None)
    ours = case.spectra(correction.apply(observation).density) - correction.spectrum_bias

    mask, centred, template = map(
        footprint.expand, (footprint.coverage, footprint.centre(case.field), *templates)
    )
    field = pymaster.NmtField(mask, [centred], templates=[[template]])
    theirs = pymaster.compute_coupled_cell(field, field) - pymaster.deprojection_bias(
        field, field, case.guess[None]
    )
    np.testing.assert_allclose(case.bandpowers(ours), case.bandpowers(theirs[0]), rtol=1e-3)
    # The means reach only the first of the benchmark's own bands.
    assert case.miss(ours)[1:].max() < 1e-3


def test_bias_is_that_of_namaster_for_several_templates_with_shot_noise(pymaster):
    pipeline = small_pipeline(["none"], {"clean": {}})
    footprint, templates, spectrum = (
        pipeline.survey.footprint,
        pipeline.survey.templates,
        pipeline.field.achieved,
    )
    mask, noise = footprint.expand(footprint.coverage), 0.05 / footprint.coverage
    field = pymaster.NmtField(mask, [mask], templates=[[footprint.expand(t)] for t in templates], n_iter=0)
    variance = footprint.expand(noise) * footprint.pixel_area
    expected = pymaster.deprojection_bias(field, field, spectrum[None], n_iter=0)
    expected += pymaster.uncorr_noise_deprojection_bias(field, variance, n_iter=0)
    filters = least_squares_filters(templates, footprint.coverage**2)
    bias, _ = projection_bias(pipeline.spectra, templates, filters, spectrum, noise)
    np.testing.assert_allclose(bias, expected[0], rtol=1e-6, atol=1e-20)  # ℓ = 0 is zero but for rounding


@pytest.mark.parametrize("mean_count", [None, 3])
def test_spectrum_amplitudes_and_errors_are_right_on_average(mean_count):
    mocks = 300
    pipeline = small_pipeline(["deprojection"], {"add": {"epsilon": {"ebv": 0.05}}}, mean_count)
    found = results(pipeline, "add", "deprojection", mocks)
    excess = found["bandpower"] - found["reference_bandpower"]
    assert np.abs(sigmas_from(0, excess)).max() < 4
    bias = pipeline.bandpowers(method_of(pipeline, "deprojection")._projection.bias)
    assert sigmas_from(0, excess + bias)[0] < -8, "uncorrected, the first band must be low"
    assert np.abs(sigmas_from(found["true_epsilon"][0], found["epsilon"])).max() < 4
    scatter = found["epsilon"].std(axis=0)
    np.testing.assert_allclose(found["epsilon_error"][0], scatter, rtol=4 / np.sqrt(2 * mocks))
