"""What the experiment does about methods that behave oddly."""

import numpy as np
import pytest
from pydantic import Field
from small_survey import NAMES, method_of, small_pipeline

from hybrid_mpi import Correction, Flag, InputError, Method, Options, Quantity
from hybrid_mpi.experiment.experiment import Experiment


class Idle(Method):
    def null_statistic(self, observation):
        return observation.density[:5].copy()

    def calibrate(self, statistics):
        self.seen = statistics

    def clean(self, observation, rng):
        return Correction(np.ones_like(observation.density), np.zeros_like(observation.density))


class Vandal(Idle):
    def null_statistic(self, observation):
        observation.density[:] = 0
        return np.empty(0)


class Negative(Method):
    def clean(self, observation, rng):
        return Correction(1 + 2 * self.context.templates[0], np.zeros_like(observation.density))


class Aliased(Idle):
    class Options(Options):
        penalty: float = Field(1.0, alias="lambda")


class Telling(Method):
    stored_diagnostics = (Quantity("shape", "made up", ("template", "knot"), lengths={"knot": 2}),)

    def clean(self, observation, rng):
        shape = np.array([[NAMES.index(name), 7] for name in self.context.names])
        return Correction(
            np.ones_like(observation.density), 0 * observation.density, diagnostics={"shape": shape}
        )


def with_plugins(*names, scenario=None, **tables):
    plugins = {name.lower(): f"{__name__}:{name}" for name in names}
    return small_pipeline(list(plugins), {"s": scenario or {}}, plugins=plugins, **tables)


def test_a_method_that_spoils_its_start_up_mock_spoils_no_other_calibration():
    alone, after = with_plugins("Idle"), with_plugins("Vandal", "Idle")
    np.testing.assert_array_equal(method_of(after, "idle").seen, method_of(alone, "idle").seen)
    covariances = (method_of(each, "idle").context.regression.covariance for each in (alone, after))
    np.testing.assert_array_equal(*covariances)


def test_a_negative_divisor_is_flagged():
    found = Experiment.of(with_plugins("Idle", "Negative")).run("s", 0).methods
    assert (found["idle"]["flags"], found["negative"]["flags"]) == (Flag.NONE, Flag.DIVERGED)


def test_an_option_with_an_alias_is_taken_and_checked():
    assert method_of(with_plugins("Aliased", aliased={"lambda": 3}), "aliased").options.penalty == 3
    with pytest.raises(InputError, match=r"aliased\.lambda: should be a valid number"):
        with_plugins("Aliased", aliased={"lambda": "much"})


def test_a_diagnostic_by_template_has_a_gap_for_one_that_is_withheld():
    found = (
        Experiment.of(with_plugins("Telling", scenario={"withhold": [NAMES[1]]}))
        .run("s", 0)
        .methods["telling"]
    )
    np.testing.assert_array_equal(found["diagnostics/telling/shape"], [[0, 7], [np.nan] * 2, [2, 7], [3, 7]])
