"""`forest` and `network`, against injected responses and against scikit-learn set up as regressis does."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.neural_network import MLPRegressor
from small_survey import method_of, observed, small_pipeline

from hybrid_mpi import Flag, InputError, Observation
from hybrid_mpi.methods.peers.cross_validation import patch_folds
from hybrid_mpi.methods.peers.forest import Forest, ForestOptions
from hybrid_mpi.methods.peers.network import Network, NetworkOptions

LEARNERS = pytest.mark.parametrize(
    ("kind", "options"),
    [(Forest, ForestOptions(trees=15, min_leaf=30)), (Network, NetworkOptions(members=2))],
    ids=["forest", "network"],
)


@pytest.fixture(scope="module")
def pipeline():
    return small_pipeline(["none"], {"clean": {}}, 20)


@pytest.fixture(scope="module")
def context(pipeline):
    return method_of(pipeline, "none").context


def divisor(method, observation):
    return method.clean(observation, np.random.default_rng(1)).multiplicative


@pytest.mark.slow
@LEARNERS
def test_learns_a_response_that_no_line_can(pipeline, context, kind, options):
    template = context.templates[0]
    response = 1 + 0.6 * context.footprint.centre(np.minimum(np.abs(template), 2))
    found = divisor(kind(context, options), observed(pipeline, 0, response))
    line = np.polyval(np.polyfit(template, response, 1), template)
    assert np.std(found - response) < 0.5 * np.std(line - response)


@pytest.mark.slow
@LEARNERS
def test_never_sees_the_fold_that_it_predicts(pipeline, context, kind, options):
    held_out = patch_folds(context.footprint, options.folds, options.patch_area) == 0
    sky = pipeline.sky(0) * np.exp(0.2 * context.templates[0])
    # The mean stays, since a fit is relative to it.
    other = np.where(held_out, np.average(sky[held_out], weights=context.footprint.weights[held_out]), sky)
    before, after = (divisor(kind(context, options), Observation(density)) for density in (sky, other))
    assert np.ptp((after / before)[held_out]) < 1e-5
    assert np.ptp((after / before)[~held_out]) > 0.01


@pytest.mark.slow
@LEARNERS
@pytest.mark.parametrize("offsets", [False, True])
def test_each_region_has_its_own_response_and_its_own_level_only_on_request(context, kind, options, offsets):
    footprint = context.footprint
    north = np.arange(footprint.size) < footprint.size // 2
    # Without a difference in the template's mean, none in the density can be put down to it.
    template = context.templates[0].copy()
    for part in (north, ~north):
        template[part] -= np.average(template[part], weights=footprint.weights[part])
    slopes, level = 1 + np.where(north, 0.15, -0.15) * template, 1 + footprint.centre(0.4 * north)
    terms = [template * north, *[footprint.centre(1.0 * north)] * offsets]
    regional = replace(
        context, templates=np.array([template, *terms]), regions=north.astype(int), regional_terms=len(terms)
    )
    found = divisor(kind(regional, options), Observation(slopes * level))
    assert np.std(found - slopes * (level if offsets else 1)) < 0.3 * np.std(slopes)


def test_a_region_with_fewer_pixels_than_folds_is_refused(context):
    regions = (np.arange(context.footprint.size) < 3).astype(int)
    with pytest.raises(InputError, match=r"network\.folds is 5, but a region has only 3 pixels"):
        Network(replace(context, regions=regions), NetworkOptions())


def test_the_regressis_setup_is_its_recipe(pipeline, context):
    assert ForestOptions(setup="regressis").trees == 200
    footprint, features = context.footprint, context.templates.T
    density = observed(pipeline, 0, np.exp(0.2 * context.templates[0])).density
    density[::50] = 0
    fold, rng, expected = patch_folds(footprint, 6, 52), np.random.default_rng(1), np.empty(footprint.size)
    for k in range(6):
        train = (fold != k) & (density > 0) & (footprint.coverage > 0.9)
        forest = RandomForestRegressor(5, min_samples_leaf=20, random_state=rng.integers(2**32))
        forest.fit(features[train], density[train], sample_weight=density[train] ** -0.5)
        expected[fold == k] = forest.predict(features[fold == k])
    found = divisor(Forest(context, ForestOptions(setup="regressis", trees=5)), Observation(density))
    np.testing.assert_allclose(found, expected / footprint.mean(expected), rtol=1e-10)


def test_a_coverage_cut_that_leaves_nothing_is_refused(context):
    with pytest.raises(InputError, match=r"forest\.min_coverage"):
        Forest(context, ForestOptions(min_coverage=0.999999))


@pytest.mark.slow
def test_network_flags_training_that_was_cut_short(pipeline, context):
    observation, rng = observed(pipeline, 0, np.exp(0.2 * context.templates[0])), np.random.default_rng(0)
    short, whole = (
        Network(context, NetworkOptions(members=1, max_epochs=epochs)).clean(observation, rng).flags
        for epochs in (2, 200)
    )
    assert (short, whole) == (Flag.NOT_CONVERGED, Flag.NONE)


def test_network_does_not_swallow_an_interrupt(pipeline, context, monkeypatch):
    backprop = MLPRegressor._backprop

    def interrupted(model, features, *rest):
        if len(features) > 2:
            raise KeyboardInterrupt
        return backprop(model, features, *rest)

    monkeypatch.setattr(MLPRegressor, "_backprop", interrupted)
    with pytest.raises(KeyboardInterrupt):
        divisor(Network(context, NetworkOptions()), observed(pipeline, 0))
