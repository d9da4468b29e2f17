import gc
import weakref

import numpy as np
import pytest
from scipy import stats
from small_survey import NAMES, maps_of, method_of, observed, results, sigmas_from, small_pipeline

from hybrid_mpi import Flag, Observation
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.methods.flexible.log_density import SoftLog
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey

FWHM, DUST = NAMES.index("fwhmg"), NAMES.index("ebv")
SCENARIOS = {
    "clean": {},
    "add": {"epsilon": {"fwhmg": 0.15}},
    "mul": {"beta": {"fwhmg": 0.15}},
    "opposed": {"epsilon": {"fwhmg": 0.2}, "beta": {"fwhmg": -0.1}},
    "cancelling": {"epsilon": {"fwhmg": -0.2}, "beta": {"fwhmg": 0.2}},
    "apart": {"epsilon": {"ebv": 0.1}, "beta": {"fwhmg": 0.12}},
}
MOCKS = 40
SHORT = {"sweeps": 200}  # a third of the default, which can only add to the scatter


@pytest.fixture(scope="module")
def pipeline():
    return small_pipeline(["adaptive", "hybrid"], SCENARIOS, adaptive=SHORT)


@pytest.fixture(scope="module")
def sampled():
    return small_pipeline(["adaptive"], SCENARIOS, mean_count=40, adaptive=SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["add", "mul", "opposed", "apart"])
@pytest.mark.parametrize("survey", ["pipeline", "sampled"])
def test_finds_the_injected_amplitudes(request, survey, scenario):
    found = results(request.getfixturevalue(survey), scenario, "adaptive", MOCKS)
    for name in ("epsilon", "beta"):
        error = (found[name] - found[f"true_{name}"])[:, FWHM]
        # On 900 pixels the prior pulls by a part of one map's scatter.
        assert abs(error.mean()) < error.std() * (0.5 + 3 / np.sqrt(MOCKS))
        assert error.std() < 0.06


@pytest.mark.slow
def test_errors_are_as_large_as_the_scatter(pipeline):
    found = results(pipeline, "opposed", "adaptive", 100)
    lowest, highest = stats.binom.interval(0.999, 100, 0.683)
    for name in ("epsilon", "beta"):
        covered = np.abs(found[name] - found[f"true_{name}"]) < found[f"{name}_error"]
        assert lowest <= covered[:, FWHM].sum() <= highest


@pytest.mark.slow
def test_sees_effects_that_cancel_in_the_regression(pipeline):
    ours, papers = (results(pipeline, "cancelling", name, 20) for name in ("adaptive", "hybrid"))
    assert ours["active"][:, FWHM].mean() > 0.8 > 0.3 > papers["active"][:, FWHM].mean()


@pytest.mark.slow
def test_leaves_less_error_than_hybrid(pipeline):
    ours, papers = (
        np.median(np.abs(results(pipeline, "mul", name, MOCKS)["rel_error"]), axis=1)
        for name in ("adaptive", "hybrid")
    )
    assert sigmas_from(0, papers - ours) > 3


@pytest.mark.slow
@pytest.mark.parametrize("survey", ["pipeline", "sampled"])
def test_seldom_alters_an_uncontaminated_map(request, survey):
    found = results(request.getfixturevalue(survey), "clean", "adaptive", 300)
    altered = found["active"].any(axis=1)
    assert altered.sum() <= stats.binom.ppf(0.999, 300, 0.03)
    assert not found["rel_error"][~altered].any()


@pytest.mark.slow
def test_says_when_shot_noise_hides_the_split(pipeline):
    sparse = small_pipeline(["adaptive"], {"add": {"epsilon": {"fwhmg": 0.25}}}, mean_count=1, adaptive=SHORT)
    hidden, plain = (results(each, "add", "adaptive", 20) for each in (sparse, pipeline))
    assert hidden["active"][:, FWHM].mean() > 0.8
    assert (hidden["flags"] & Flag.SPLIT_UNKNOWN > 0).mean() > 0.8
    assert (plain["flags"] & Flag.SPLIT_UNKNOWN > 0).mean() < 0.5


@pytest.fixture(scope="module")
def quasars():
    """Weak clustering under ten times as much shot noise, and two skewed templates that go together."""
    footprint, ell = Footprint.full_sky(32), np.arange(96)
    transforms = Transforms(footprint)
    amplitudes = transforms.amplitudes((ell + 3.0) ** -2.5)
    first, second = (transforms.gaussian_field(amplitudes, np.random.default_rng(k)) for k in range(2))
    first, second = first / first.std(), second / second.std()
    maps = {
        "dust": np.exp(0.6 * first).clip(max=4.5),
        "stars": np.exp(0.3 * first + 0.4 * second).clip(max=4),
    }
    tables = {"sky": {"nside": 32, "mean_count": 300}, "hybrid": {"null_mocks": 20}}
    config = config_from_table({"methods": ["adaptive"], "scenarios": {"clean": {}}} | tables)
    raw = RawSurvey(footprint, maps, 4e-7 * (ell > 1), simulated=True)
    pipeline = Pipeline(config, prepare_survey(raw, config.sky))
    pipeline.calibrate()
    return pipeline


def patterns_left(pipeline):
    """For each mock, the χ² against shot noise of what the correction leaves beyond a perfect one."""
    templates, method = pipeline.survey.templates, method_of(pipeline, "adaptive")
    product, additive = modulation(np.array([-0.05, -0.02]), templates), np.array([-0.06, -0.04]) @ templates
    for mock in range(MOCKS):
        observation = observed(pipeline, mock, product, additive)
        cleaned = method.clean(observation, np.random.default_rng(mock)).apply(observation)
        left = cleaned.density - observation.corrected(product, additive).density
        yield left.var() * len(left) * pipeline.survey.mean_count


@pytest.mark.slow
def test_does_not_run_away_where_clustering_is_weak(quasars):
    # Four amplitudes cost a χ² of about 4. A split that feeds on its own error costs a thousand.
    assert max(patterns_left(quasars)) < 10**2


def test_the_assumed_mean_only_scales_epsilon(sampled):
    injection, method = sampled.injections["apart"], method_of(sampled, "adaptive")
    observation = observed(sampled, 0, *maps_of(injection, 0))
    right, wrong = (method.clean(observation.divided_by(x), np.random.default_rng(0)) for x in (1, 2))
    assert right.active[[FWHM, DUST]].all()
    np.testing.assert_allclose(wrong.beta, right.beta, atol=1e-8)
    np.testing.assert_allclose(wrong.epsilon, right.epsilon / 2, atol=1e-8)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_flat_map_is_left_alone(pipeline, level):
    flat = Observation(np.full(pipeline.survey.footprint.size, level))
    correction = method_of(pipeline, "adaptive").clean(flat, np.random.default_rng(0))
    np.testing.assert_array_equal(correction.apply(flat).density, flat.density)


def test_shot_noise_does_not_bias_the_transform():
    mean_count, density, transform = 5, 0.7, SoftLog(0.8)
    counts = np.arange(60)
    chances = stats.poisson.pmf(counts, mean_count * density)
    noisy = transform(Observation(counts / mean_count, counts / mean_count**2), 0.1)
    exact = transform(Observation(np.array([density])), 0.1)
    assert chances @ noisy.level == pytest.approx(exact.level[0])
    assert chances @ noisy.slope == pytest.approx(exact.slope[0])
    covariance = chances @ (noisy.level * noisy.slope) - exact.level[0] * exact.slope[0]
    assert chances @ noisy.shared_noise() == pytest.approx(covariance)


def test_fitting_the_transform_leaves_no_map_for_the_garbage_collector():
    values = 0.5 + 0.5 * np.random.default_rng(1).lognormal(0, 0.1, 1000) ** 0.5
    held = weakref.ref(values)
    gc.disable()
    try:
        SoftLog.fitted(values, 0.0)
        del values
        assert held() is None
    finally:
        gc.enable()
