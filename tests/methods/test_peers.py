"""Each peer against what was injected, or against a plain implementation."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import PredefinedSplit
from small_survey import NAMES, method_of, observed, results, sigmas_from, small_pipeline

from hybrid_mpi import Flag, InputError, Observation
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.methods.peers import enet, isd
from hybrid_mpi.methods.peers.cross_validation import patch_folds
from hybrid_mpi.methods.peers.floor import FLOOR
from hybrid_mpi.survey.builtin import builtin_maps

pytestmark = pytest.mark.slow

SCENARIOS = {
    "clean": {},
    "mul": {"beta": {"fwhmg": 0.2}},
    "two": {"beta": {"fwhmg": 0.15, "flag": -0.15}},
    "both": {"epsilon": {"fwhmg": -0.1, "ebv": 0.1}, "beta": {"fwhmg": 0.2}},
}
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def pipeline():
    tables = {"hybrid": {"null_mocks": 200}, "forest": {"trees": 15, "min_leaf": 30}}
    return small_pipeline(["isd", "enet", "likelihood", "forest", "oracle"], SCENARIOS, **tables)


def test_isd_finds_two_templates_one_after_the_other(pipeline):
    found = results(pipeline, "two", "isd", 60)
    acting = found["true_beta"][0] != 0
    assert found["active"][:, acting].all()
    # It stops once a trend is under its threshold, so it may leave as much as one σ of a single map.
    assert (np.abs((found["beta"] - found["true_beta"]).mean(axis=0)) < found["beta"].std(axis=0)).all()
    assert not found["flags"].any()


@pytest.mark.parametrize("order", [1, 3])
def test_isd_threshold_of_one_is_passed_by_32_per_cent_of_clean_maps(order):
    mocks = 400
    tables = {"isd": {"threshold": 1, "order": order}, "hybrid": {"null_mocks": mocks}}
    single = small_pipeline(["isd"], {"clean": {"withhold": NAMES[1:]}}, 10, **tables)
    altered = results(single, "clean", "isd", mocks)["active"][:, 0].mean()
    assert altered == pytest.approx(0.32, abs=3 * np.sqrt(2 * 0.32 * 0.68 / mocks))


@pytest.fixture(scope="module")
def cubic():
    return small_pipeline(["isd"], {"clean": {}}, isd={"order": 3}, hybrid={"null_mocks": 200})


def test_isd_of_third_order_recovers_a_cubic_that_a_line_cannot(pipeline, cubic):
    footprint, template = cubic.survey.footprint, cubic.survey.templates[0]
    held = template.clip(*np.quantile(template, [isd.TAIL, 1 - isd.TAIL]))
    response = 1 + footprint.centre(0.05 * template + 0.15 * held**2 - 0.03 * held**3)
    exact = method_of(cubic, "isd").clean(Observation(response), RNG)
    np.testing.assert_allclose(exact.multiplicative, response, rtol=1e-8)
    slope = np.polyfit(template, response, 1, w=np.sqrt(footprint.coverage))[0]
    np.testing.assert_allclose(exact.beta, [slope, 0, 0, 0], atol=1e-8)
    line, curve = (
        method_of(each, "isd").clean(observed(cubic, 0, response), RNG).multiplicative
        for each in (pipeline, cubic)
    )
    assert np.std(curve - response) < 0.4 * np.std(line - response)


def test_isd_fits_a_template_of_two_values_with_a_line_at_any_order(cubic):
    response = 1 + 0.2 * cubic.survey.templates[NAMES.index("flag")]
    correction = method_of(cubic, "isd").clean(Observation(response), RNG)
    np.testing.assert_allclose(correction.multiplicative, response, rtol=1e-8)


def test_isd_refuses_more_coefficients_than_bins():
    with pytest.raises(InputError, match="at least 4 bins"):
        config_from_table({"methods": ["isd"], "isd": {"order": 3, "bins": 3}})


def test_the_defaults_are_recorded_as_in_the_first_release_so_that_its_files_resume():
    table = config_from_table({"methods": ["isd", "forest"]}).as_table()
    assert table["isd"] == {"threshold": 2, "bins": 10}
    assert table["forest"] == {
        "folds": 6,
        "patch_area": 52,
        "trees": 40,
        "min_leaf": 50,
        "sample_fraction": 0.1,
    }


def test_enet_is_scikit_learns_fit_to_every_pixel():
    whole = small_pipeline(["enet"], {"clean": {}})
    footprint, templates = whole.survey.footprint, whole.survey.templates
    observation = observed(whole, 0, additive=0.08 * templates[0])
    plain = ElasticNetCV(
        l1_ratio=enet.L1_RATIOS,
        alphas=enet.PENALTIES,
        eps=enet.PENALTY_RANGE,
        fit_intercept=False,
        cv=PredefinedSplit(patch_folds(footprint, 6, 52)),
    ).fit(templates.T.copy(), footprint.centre(observation.density), sample_weight=footprint.coverage)
    zeta = method_of(whole, "enet").clean(observation, RNG).zeta
    assert zeta[0] > 0.04
    np.testing.assert_allclose(zeta, plain.coef_, atol=1e-6)


def test_enet_finds_a_strong_trend_and_shrinks_chance_ones(pipeline):
    strong, chance = (results(pipeline, scenario, "enet", 10) for scenario in ("mul", "clean"))
    assert strong["beta"].mean(axis=0) == pytest.approx(strong["true_beta"][0], abs=0.03)
    unpenalised = results(pipeline, "clean", "likelihood", 10)["zeta"]
    assert np.linalg.norm(chance["zeta"]) < 0.7 * np.linalg.norm(unpenalised)


def test_likelihood_finds_the_maximum_of_the_published_likelihood(pipeline):
    footprint, templates = pipeline.survey.footprint, pipeline.survey.templates
    observation = observed(pipeline, 0, 1 + 0.1 * templates[0], 0.1 * templates[1])
    mean = footprint.mean(observation.density)

    def minus_log_likelihood(parameters):
        shift, modulation = parameters[:-1].reshape(2, -1) @ templates
        width = np.exp(parameters[-1]) * np.abs(1 + modulation)
        return -footprint.mean(norm.logpdf(observation.density / mean - 1, shift, width))

    best = minimize(minus_log_likelihood, [*np.zeros(2 * len(NAMES)), -1.5], method="BFGS").x
    correction = method_of(pipeline, "likelihood").clean(observation, RNG)
    np.testing.assert_allclose([*correction.zeta / mean, *correction.beta], best[:-1], atol=2e-4)


def test_likelihood_tells_additive_from_multiplicative_and_knows_its_errors(pipeline):
    mocks = 100
    found = results(pipeline, "both", "likelihood", mocks)
    for name in ("epsilon", "beta"):
        # Its model is the injected one to first order only.
        np.testing.assert_allclose(found[name].mean(axis=0), found[f"true_{name}"][0], atol=0.03)
    null = results(pipeline, "clean", "likelihood", mocks)
    for name in ("epsilon", "beta"):
        np.testing.assert_allclose(null[name].std(axis=0), null[f"{name}_error"][0], rtol=4 / np.sqrt(mocks))


@pytest.mark.parametrize("name", ["isd", "enet", "likelihood", "forest"])
def test_a_divisor_that_would_reach_zero_is_floored_and_flagged(pipeline, name):
    response = np.where(pipeline.survey.templates[NAMES.index("flag")] > 0, 0.1, 1.2)
    correction = method_of(pipeline, name).clean(observed(pipeline, 0, response), RNG)
    assert correction.multiplicative.min() == FLOOR
    assert correction.flags & Flag.AT_FLOOR


def test_folds_are_equal_and_keep_neighbours_together():
    footprint, _ = builtin_maps(64, 0)
    fold = patch_folds(footprint, 6, 52)
    np.testing.assert_allclose(np.bincount(fold), footprint.size / 6, rtol=0.1)
    next_door = np.diff(footprint.pixels) == 1
    assert (np.diff(fold) == 0)[next_door].mean() > 0.7  # scattered pixels would give 1/6


def test_oracle_is_told_beta_and_fits_epsilon(pipeline):
    found = results(pipeline, "both", "oracle", 100)
    np.testing.assert_array_equal(found["beta"], found["true_beta"])
    assert (found["active"] == [1, 1, 0, 0]).all()
    assert np.abs(sigmas_from(found["true_epsilon"][0, :2], found["epsilon"][:, :2])).max() < 4
    assert not found["epsilon"][:, 2:].any()
