"""Scenarios with random amplitudes, and those in which the methods' model is wrong."""

import numpy as np
import pytest
from scipy import stats
from small_survey import results, sigmas_from, small_pipeline

from hybrid_mpi import InputError
from hybrid_mpi.sky.contamination import beta_limits

ADD = {"epsilon": {"fwhmg": 0.2}}
RANDOM = {"epsilon": {"ebv": 0.1}, "epsilon_scatter": {"ebv": 0.04}, "beta_scatter": {"fwhmg": 0.3}}
SCENARIOS = {
    "random": RANDOM,
    "twin": RANDOM,
    "right": ADD,
    "withheld": ADD | {"withhold": ["fwhmg"]},
    "noisy": ADD | {"template_noise": 1.0, "withhold": ["ebv", "stars", "flag"]},
    "curved": ADD | {"curvature": 0.2},
    "wrong-mean": ADD | {"mean_error": 0.25},
    "only-wrong-mean": {"mean_error": 0.25},
}


@pytest.fixture(scope="module")
def pipeline():
    return small_pipeline(["none", "deprojection", "oracle"], SCENARIOS)


def test_random_amplitudes_are_normal_and_redrawn_until_factors_are_positive(pipeline):
    truths = [pipeline.injections["random"].contamination(mock) for mock in range(1000)]
    epsilon, beta = np.array([t.epsilon for t in truths]), np.array([t.beta for t in truths])
    low, high = (limits[0] for limits in beta_limits(pipeline.survey.templates))
    assert stats.kstest(epsilon[:, 1], stats.norm(0.1, 0.04).cdf).pvalue > 1e-3
    assert stats.kstest(beta[:, 0], stats.truncnorm(low / 0.3, high / 0.3, scale=0.3).cdf).pvalue > 1e-3
    assert stats.kstest(beta[:, 0], stats.norm(0, 0.3).cdf).pvalue < 1e-3, "the limits must matter here"
    assert not epsilon[:, [0, 2, 3]].any()
    assert not beta[:, 1:].any()


def test_random_amplitudes_depend_on_the_scenarios_name_not_its_position(pipeline):
    alone = small_pipeline(["none"], {"twin": RANDOM}).injections["twin"].contamination(3)
    np.testing.assert_array_equal(alone.beta, pipeline.injections["twin"].contamination(3).beta)
    assert alone.beta[0] != pipeline.injections["random"].contamination(3).beta[0]


def test_the_stored_amplitudes_are_those_injected(pipeline):
    found = results(pipeline, "random", "oracle", 40)
    miss = (found["epsilon"] - found["true_epsilon"])[:, 1]
    assert abs(sigmas_from(0, miss)) < 4
    assert miss.std() < 0.04 * (1 - 3 / np.sqrt(2 * 40)), "amplitudes of another mock would miss by over 0.04"


def test_a_withheld_template_acts_but_is_not_fitted(pipeline):
    right, withheld = (results(pipeline, name, "deprojection", 5) for name in ("right", "withheld"))
    assert np.isnan(withheld["epsilon"][:, 0]).all()
    assert np.isfinite(withheld["epsilon"][:, 1:]).all()
    assert (withheld["bandpower"].sum(axis=1) > 1.1 * right["bandpower"].sum(axis=1)).all()
    raw = [results(pipeline, name, "none", 1)["bandpower"] for name in ("right", "withheld")]
    np.testing.assert_array_equal(*raw)


def test_template_noise_attenuates_the_fit_as_in_errors_in_variables(pipeline):
    epsilon = results(pipeline, "noisy", "deprojection", 100)["epsilon"][:, 0]
    chance = 4 / np.sqrt(pipeline.survey.footprint.size)  # of the one noise map with the template
    assert epsilon.mean() == pytest.approx(0.2 / np.sqrt(2), rel=chance)


def test_curvature_bends_the_response(pipeline):
    injection, template = pipeline.injections["curved"], pipeline.survey.templates[0]
    additive = injection.contamination(0).additive
    np.testing.assert_allclose(additive, 0.2 * (template + 0.2 * (template**2 - 1)), atol=1e-12)


def test_a_wrong_mean_scales_the_spectrum_and_the_amplitudes(pipeline):
    np.testing.assert_allclose(results(pipeline, "only-wrong-mean", "none", 1)["rel_error"], 1.25**-2 - 1)
    right, wrong = (results(pipeline, name, "deprojection", 1)["epsilon"] for name in ("right", "wrong-mean"))
    np.testing.assert_allclose(wrong, right / 1.25)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"withhold": ["fwhm"]}, "withhold: no template 'fwhm'.*Did you mean 'fwhmg'"),
        ({"mean_error": 0.1, "monopole": True}, "Remove one of the two"),
        ({"beta_scatter": {"dust": 0.1}}, "beta_scatter: no template 'dust'"),
        ({"withhold": ["fwhmg", "ebv", "stars", "flag"]}, "at least one template"),
        ({"beta_scatter": {"ebv": 50.0}}, "beta_scatter: with ebv = 50.*Choose at most"),
        ({"beta": {"fwhmg": -0.2}, "curvature": 1.0}, "with fwhmg = -0.2.*Choose β between"),
    ],
)
def test_impossible_scenarios_are_refused_at_the_start(scenario, message):
    with pytest.raises(InputError, match=message):
        small_pipeline(["none"], {"bad": scenario})
