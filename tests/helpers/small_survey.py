"""A small simulated survey on which methods are tested: uneven coverage, and a template with two values."""

from functools import cache

import numpy as np

from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey

NSIDE = 32
NAMES = ("fwhmg", "ebv", "stars", "flag")
QUICK = {
    "hybrid": {"null_mocks": 60, "xi_mocks": 3, "steps": 30},
    "forest": {"trees": 6, "folds": 3},
    "network": {"members": 1, "folds": 3},
}

_maps = cache(builtin_maps)


def small_pipeline(methods, scenarios, mean_count=None, **tables):
    sky = {"nside": NSIDE, "mean_count": mean_count}
    config = config_from_table({"methods": methods, "scenarios": scenarios, "sky": sky} | QUICK | tables)
    whole, maps = _maps(NSIDE, 0)
    coverage = np.random.default_rng(0).uniform(0.4, 1, whole.size)
    maps = maps | {"flag": (maps["zpt"] > np.quantile(maps["zpt"], 0.8)).astype(float)}
    raw = RawSurvey(
        Footprint(NSIDE, whole.pixels, coverage),
        {name: maps[name] for name in NAMES},
        builtin_spectrum(whole.lmax),
        simulated=True,
    )
    pipeline = Pipeline(config, prepare_survey(raw, config.sky))
    pipeline.calibrate()
    return pipeline


def method_of(pipeline, name):
    (method_set,) = pipeline.method_sets.values()
    return method_set.methods[name]


def observed(pipeline, mock, product=1.0, additive=0.0):
    survey, rng = pipeline.survey, np.random.default_rng(mock)
    return observe((pipeline.sky(mock) + additive) * product, survey.footprint, survey.mean_count, rng)


def maps_of(injection, mock):
    contamination = injection.contamination(mock)
    return contamination.multiplicative, contamination.additive


@cache
def _row(pipeline, scenario, method, mock):
    record = Experiment.of(pipeline).run(scenario, mock, [method])
    return {**record.row, **record.methods[method]}


def results(pipeline, scenario, method, mocks):
    """Every dataset of the method and of its rows, with the mock as its first axis. A task is run once."""
    rows = [_row(pipeline, scenario, method, mock) for mock in range(mocks)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def sigmas_from(expected, samples):
    """How many standard errors the mean of `samples` lies from `expected`."""
    return (samples.mean(axis=0) - expected) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))
