import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import null_mock
from hybrid_mpi.workflows.loading import load_pipeline
from tools.benchmarks.plain_pipeline import PlainPipeline
from tools.support.reference_setup import SCENARIOS

pytestmark = pytest.mark.slow


def calibrated(scenarios, nside=64, **hybrid):
    table = {"sky": {"nside": nside}, "scenarios": scenarios, "hybrid": {"null_mocks": 50} | hybrid}
    pipeline = load_pipeline(config_from_table(table))
    pipeline.calibrate()
    return pipeline


@pytest.fixture(scope="module")
def quick():
    return calibrated(SCENARIOS | {"clean": {}, "small": {"beta": {"fwhmg": 0.1}}}, xi_mocks=1, steps=5)


def test_without_noise_it_finds_two_thirds_of_beta(quick):
    index = quick.survey.names.index("fwhmg")
    results = [Experiment.of(quick).run("small", mock, ["hybrid"]).methods["hybrid"] for mock in range(80)]
    found = [result["beta"][index] for result in results]
    third_order = 0.1**2 / 3
    assert abs(np.mean(found) - 2 / 3 * 0.1) < 4 * stats.sem(found) + third_order < 0.1 / 6


def test_a_map_without_an_active_template_is_returned_unchanged(quick):
    results = [Experiment.of(quick).run("clean", mock).methods["hybrid"] for mock in range(10)]
    untouched = [result for result in results if not result["active"].any()]
    assert len(untouched) >= 7
    assert not any(result["rel_error"].any() or np.isfinite(result["xi2"]) for result in untouched)


def test_each_method_wins_where_its_model_holds(quick):
    def ranking(scenario):
        records = [Experiment.of(quick).run(scenario, mock).methods for mock in range(8)]
        return sorted(
            records[0], key=lambda name: np.median([np.abs(r[name]["rel_error"][60:]) for r in records])
        )

    assert ranking("one-add")[:2] == ["additive", "hybrid"]
    assert ranking("one-mul")[:2] == ["multiplicative", "hybrid"]
    assert ranking("seven-both")[0] == "hybrid"


def test_a_row_does_not_depend_on_what_was_measured_before():
    pipelines = [
        calibrated({"seven-both": SCENARIOS["seven-both"]}, nside=16, null_mocks=20) for _ in range(2)
    ]
    alone = Experiment.of(pipelines[0]).run("seven-both", 1, ["hybrid"]).methods["hybrid"]
    assert np.isfinite(alone["xi2"])
    for mock in (0, 1, 1):
        among_others = Experiment.of(pipelines[1]).run("seven-both", mock).methods["hybrid"]
    np.testing.assert_equal(among_others, alone)


def test_a_divisor_that_reaches_zero_is_flagged():
    pipeline = calibrated({"strong": {"epsilon": {"fwhmg": 0.7}}}, nside=16)
    assert (
        Experiment.of(pipeline).run("strong", 0, ["multiplicative"]).methods["multiplicative"]["flags"]
        == Flag.DIVERGED
    )


def test_a_factor_that_is_not_positive_is_refused_with_the_beta_that_fits():
    with pytest.raises(InputError, match=r"fwhmg = 0\.9.*Choose β between -0\.\d+ and 0\.\d+"):
        calibrated({"wild": {"beta": {"fwhmg": 0.9}}}, nside=16)


def test_the_tuned_path_agrees_with_the_plain_one():
    tuned = calibrated({"seven-both": SCENARIOS["seven-both"]}, xi_mocks=40, xi_draws=30)
    survey = tuned.survey
    plain = PlainPipeline(
        64, survey.footprint.pixels, survey.templates, tuned.field.achieved, np.random.default_rng(1)
    )
    plain.calibrate([null_mock(tuned.field, survey, 1, index).density for index in range(50)])
    record = Experiment.of(tuned).run("seven-both", 0)
    truth = record.row["true_epsilon"], record.row["true_beta"]
    expected = plain.task(*truth, sky=tuned.sky(0), xi_mocks=40, xi_draws=30, steps=700)

    hybrid = record.methods["hybrid"]
    assert expected["active"].sum() >= 5
    assert np.array_equal(hybrid["active"], expected["active"])
    np.testing.assert_allclose(hybrid["zeta"], expected["zeta"], atol=1e-10)
    for name in ("none", "additive", "multiplicative"):
        np.testing.assert_allclose(
            record.methods[name]["rel_error"], expected["rel_error"][name], rtol=1e-6, atol=1e-9
        )
    # The two draw their own mocks, whose δσ² scatter by half their mean, and run their own chains.
    assert np.sqrt(hybrid["xi2"]) == pytest.approx(expected["xi"], rel=4 * 0.5 * np.sqrt(2 / 40))
    residual = survey.footprint.centre(expected["observed"] - expected["zeta"] @ survey.templates)
    ours, theirs = (
        plain.variance(residual, result["beta"], survey.templates) for result in (hybrid, expected)
    )
    assert abs(ours - theirs) < 0.01 * expected["xi"]
    cleaned = {"hybrid": plain.last_step(expected["observed"], hybrid["beta"], expected["active"])}
    np.testing.assert_allclose(hybrid["rel_error"], plain.errors(cleaned, tuned.sky(0))["hybrid"], atol=1e-9)
