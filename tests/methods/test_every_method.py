"""What every method must do. A new module in hybrid_mpi/methods joins these tests by itself."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from small_survey import NAMES, method_of, observed, results, small_pipeline

from hybrid_mpi.experiment.measurements import PARAMETERS
from hybrid_mpi.methods.base import InformedMethod
from hybrid_mpi.methods.plugins import builtin_names

METHODS = builtin_names()
CONTROLS = {
    name.lower(): f"faulty_methods:{name}" for name in ("Greedy", "Remembering", "Unseeded", "Prying")
}
SCENARIOS = {"clean": {}, "both": {"epsilon": {"ebv": 0.15}, "beta": {"fwhmg": 0.15}}}
MOCKS = 6


def with_controls(*controls):
    must_fail = pytest.mark.xfail(raises=AssertionError, strict=True, reason="a control, which must fail")
    return pytest.mark.parametrize(
        "name",
        [*(m for m in METHODS if m not in controls), *(pytest.param(c, marks=must_fail) for c in controls)],
    )


@pytest.fixture(scope="module", params=[None, 20], ids=["noise-free", "poisson"])
def pipeline(request):
    return small_pipeline([*METHODS, *CONTROLS], SCENARIOS, request.param, plugins=CONTROLS)


def correction_by(method, pipeline, mock):
    injection = pipeline.injections["both"]
    truth = injection.contamination(mock)
    observation = observed(pipeline, mock, truth.multiplicative, truth.additive)
    if isinstance(method, InformedMethod):
        return method.clean_knowing(observation, truth)
    return method.clean(observation, np.random.default_rng(mock))


def excess_power(pipeline, scenario, name):
    """The median error in the total power, as a fraction of it."""
    found = results(pipeline, scenario, name, MOCKS)
    modes = pipeline.bandpowers.edges[:-1] + pipeline.bandpowers.edges[1:]
    return np.median(np.abs((found["bandpower"] @ modes) / (found["reference_bandpower"] @ modes) - 1))


def test_the_methods_are_found():
    assert {"none", "hybrid", "adaptive", "deprojection", "isd", "enet", "likelihood", "forest"} < set(
        METHODS
    )


@pytest.mark.slow
@with_controls()
def test_returns_finite_maps_and_one_number_a_template(pipeline, name):
    correction = correction_by(method_of(pipeline, name), pipeline, 0)
    for values in (correction.multiplicative, correction.additive):
        assert values.shape == (pipeline.survey.footprint.size,)
        assert np.isfinite(values).all()
    for parameter in PARAMETERS:
        values = getattr(correction, parameter.field.name)
        assert values is None or values.shape == (len(NAMES),)
    for errors in (correction.epsilon_error, correction.beta_error):
        assert errors is None or not (errors < 0).any()


@with_controls("remembering", "unseeded")
def test_gives_the_same_on_another_rank_and_after_other_maps(pipeline, name):
    method = method_of(pipeline, name)
    fresh = correction_by(pickle.loads(pickle.dumps(method)), pipeline, 0)
    correction_by(method, pipeline, 1)
    later = correction_by(method, pipeline, 0)
    np.testing.assert_equal(*(asdict(replace(each, redraw=None)) for each in (later, fresh)))


@with_controls("prying")
def test_leaves_the_shared_templates_alone(pipeline, name):
    """On a copy whose templates can be written to, as compiled code can write to any."""
    method = pickle.loads(pickle.dumps(method_of(pipeline, name), protocol=4))
    assert method.context.templates.flags.writeable
    correction_by(method, pipeline, 0)
    np.testing.assert_array_equal(method.context.templates, pipeline.survey.templates)


@pytest.mark.slow
@with_controls("none")
def test_removes_most_of_the_contamination(pipeline, name):
    assert excess_power(pipeline, "both", name) < 0.5 * excess_power(pipeline, "both", "none")


@pytest.mark.slow
@with_controls("greedy")
def test_keeps_the_power_of_an_uncontaminated_sky(pipeline, name):
    assert excess_power(pipeline, "clean", name) < 0.1
