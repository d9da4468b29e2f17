"""The likelihood and the sampler, on Gaussian skies whose exact likelihood is Wishart's."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import skip_unless
from scipy import stats

from hybrid_mpi.analysis.inference.likelihood import best_fit
from hybrid_mpi.analysis.inference.model import BandpowerModel
from hybrid_mpi.analysis.inference.posterior import QUANTILES, fit_parameters
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.theory import TermSpectra
from tools.support.whole_sky import gaussian_shell, whole_sky_inputs

pytestmark = pytest.mark.slow
LMAX, NOISE, BIAS, F_NL = 12, 2e-6, np.array([2.0, 2.5]), 100.0
FREE = ["bias_a", "bias_b", "f_nl"]


@pytest.fixture(scope="module")
def terms():
    """The mocks' biases are far from the true ones."""
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    shells = {"a": gaussian_shell(0.5, 0.06, 1.2), "b": gaussian_shell(0.6, 0.07, 3.5)}
    return TermSpectra(shells, LMAX, **Cosmology(nonlinear=False, m_nu=0).model_dump())


def sky(terms, seed, width=1):
    truth = terms.spectra(terms.weights(BIAS, F_NL))
    return whole_sky_inputs(terms, truth, NOISE, np.arange(2, LMAX + 2, width), np.random.default_rng(seed))


def wishart(inputs, terms, bias, f_nl):
    model = (terms.spectra(terms.weights(np.array(bias), f_nl)) + inputs.shot_noise)[2:]
    measured = inputs.values.T[:, [[0, 1], [1, 2]]] + inputs.shot_noise
    modes = 2 * inputs.edges[:-1] + 1
    return -modes @ (np.einsum("lii->l", np.linalg.solve(model, measured)) + np.linalg.slogdet(model)[1]) / 2


def test_it_is_wisharts_likelihood_whatever_the_mocks_spectra(terms):
    inputs = sky(terms, 1)
    likelihood, settled = best_fit(BandpowerModel(inputs, terms, FREE))
    points = np.vstack(
        [likelihood.point, np.random.default_rng(0).uniform([1, 1.5, -50], [4, 5, 400], (20, 3))]
    )
    exact = np.array([wishart(inputs, terms, point[:2], point[2]) for point in points])
    assert settled
    assert likelihood(points) == pytest.approx(exact - exact[0], rel=1e-4, abs=1e-4)
    assert np.ptp(exact) > 20
    assert likelihood(np.array([[-0.1, 2, 0], [2, 2, 2001]])).tolist() == [-np.inf] * 2


def test_the_samples_have_the_quantiles_of_the_exact_posterior(terms):
    inputs = sky(terms, 2)
    found = fit_parameters(BandpowerModel(inputs, terms, ["bias_a"]), seed=0)
    grid = np.linspace(0.5, 6, 1000)
    density = np.exp((logs := np.array([wishart(inputs, terms, [x, 3.5], 0.0) for x in grid])) - logs.max())
    exact = np.interp(QUANTILES, np.cumsum(density) / density.sum(), grid)
    own = found.summary()["parameters"]["bias_a"]
    # At least 1,600 samples are independent, which leaves a quantile 0.04σ.
    assert [own["lower"], own["median"], own["upper"]] == pytest.approx(exact, abs=0.15 * own["error"])
    assert found.converged
    assert np.array_equal(found.samples, fit_parameters(found.likelihood.model, seed=0).samples)


def test_the_transfer_function_gives_back_what_a_fixed_correction_misses(terms):
    """Cleaning takes 60% of the first band. Mocks without f_NL show how much that is, but only for them."""
    inputs = sky(terms, 3, width=3)
    model = BandpowerModel(inputs, terms, FREE)
    true, pivot = (model.bandpowers(np.array([*BIAS, f_nl])) for f_nl in (F_NL, 0))
    transfer = np.tile([0.4, 0.8, 1], (3, 1))
    cleaned = replace(inputs, values=transfer * true + (1 - transfer) * pivot, pivot=pivot)
    fixed, right = (
        best_fit(BandpowerModel(own, terms, FREE))[0].point
        for own in (cleaned, replace(cleaned, transfer=transfer))
    )
    assert right == pytest.approx([*BIAS, F_NL], rel=0.01)
    assert fixed[2] < 0.7 * F_NL


def test_chi2_has_its_distribution_even_with_a_negative_bandpower(terms):
    found = [best_fit(BandpowerModel(sky(terms, seed, 2), terms, FREE))[0] for seed in range(30)]
    chi2, dof = [own.white_residual @ own.white_residual for own in found], found[0].residual.size - 3
    assert np.mean(chi2) == pytest.approx(dof, abs=3 * stats.sem(chi2))
    inputs = sky(terms, 0, 2)
    inputs.values[0, 0] = -2 * NOISE
    assert np.isfinite(fit_parameters(BandpowerModel(inputs, terms, FREE[:2]), seed=0).samples).all()


def test_a_bad_fit_names_its_pair(terms):
    inputs = sky(terms, 4, 2)
    assert not fit_parameters(BandpowerModel(inputs, terms, FREE), seed=0).summary()["warnings"]
    inputs.values[1] *= -1
    summary = fit_parameters(BandpowerModel(inputs, terms, FREE[:2]), seed=0).summary()
    assert summary["p_value"] < 0.01
    assert "It misses a*b (χ² = " in summary["warnings"][0]
