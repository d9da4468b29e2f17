"""Prints the false alarms and the cost of `flexible`, for docs/validation/scores.md.

tools/env python -m tools.studies.realistic_check [alarms] [cost] [--mocks N]
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation, observe
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.templates import standardise
from hybrid_mpi.workflows.loading import load_inputs
from tools.studies.realistic_cases import all_cases

ALARM_CASES = ("builtin-near", "builtin-deep", "linear-builtin-101", "noisy-5", "quaia-selection")
FEW_NULLS = {"hybrid": {"null_mocks": 150}}


def _pipeline(case: str, methods: list[str]) -> Pipeline:
    return load_inputs(config_from_table(all_cases()[case].table | FEW_NULLS | {"methods": methods}))[0]


def _observed(pipeline: Pipeline, mock: int, scenario: str | None = None) -> Observation:
    density = pipeline.sky(mock)
    if scenario is not None:
        maps = pipeline.injections[scenario].contamination(mock)
        density = (density + maps.additive) * maps.multiplicative
    return observe(density, pipeline.survey.footprint, pipeline.survey.mean_count, stream(1, "check", mock))


def alarms(mocks: int) -> None:
    for case in (name for name in ALARM_CASES if name in all_cases()):
        pipeline = _pipeline(case, ["flexible"])
        pipeline.calibrate()
        method = next(iter(pipeline.method_sets.values())).methods["flexible"]
        corrections = (method.clean(_observed(pipeline, k), stream(1, "method", k)) for k in range(mocks))
        altered = sum(not correction.changes_nothing for correction in corrections)
        print(f"{case}: {altered} of {mocks} uncontaminated maps altered", flush=True)


def _with_more_templates(pipeline: Pipeline, total: int) -> Pipeline:
    """Each further template is one of the survey's plus a random field as large."""
    survey, rng = pipeline.survey, stream(1, "more templates")
    field = LognormalField(pipeline.spectra.transforms, survey.spectrum)
    more = [
        standardise(row + standardise(field.draw(rng), survey.footprint)[0], survey.footprint)[0]
        for row in survey.templates[np.arange(total - len(survey.names)) % len(survey.names)]
    ]
    wider = replace(
        survey,
        names=(*survey.names, *(f"more{index}" for index in range(len(more)))),
        templates=np.vstack([survey.templates, *more]),
        monopoles=np.resize(survey.monopoles, total),
        power_law_indices=np.resize(survey.power_law_indices, total),
    )
    return Pipeline(pipeline.config, wider)


def _seconds(pipeline: Pipeline, source: Pipeline) -> dict[str, float]:
    """Each method's CPU time for a map, over one of every scenario of `source`. They take turns."""
    methods = next(iter(pipeline.method_sets.values())).methods
    seconds = dict.fromkeys(methods, 0.0)
    for mock, scenario in enumerate(source.injections):
        observation = _observed(source, mock, scenario)
        for name, method in methods.items():
            start = time.process_time()
            method.clean(observation, stream(1, "method", mock))
            seconds[name] += (time.process_time() - start) / len(source.injections)
    return seconds


def cost(_: int) -> None:
    for case in ("linear-builtin-101", "builtin-near", "builtin-deep"):
        pipeline = _pipeline(case, ["hybrid", "flexible"])
        pipeline.calibrate()
        _seconds(pipeline, pipeline)  # compiles the kernels
        hybrid, flexible = _seconds(pipeline, pipeline).values()
        print(f"{case}: a map takes {flexible:.2f} s, {flexible / hybrid:.1f} times hybrid's", flush=True)
    plain = _pipeline("builtin-deep", ["flexible"])
    for total in (14, 140):
        start = time.process_time()
        pipeline = _with_more_templates(plain, total)
        pipeline.calibrate()
        set_up, each = time.process_time() - start, _seconds(pipeline, plain)["flexible"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{total} templates: set-up {set_up:.1f} s, a map {each:.2f} s, peak {peak:.2f} GB", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (alarms, cost)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--mocks", type=int, default=400, help="of each survey, for the false alarms")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    limit_threads(1)
    for name in args.parts or parts:
        parts[name](args.mocks)


if __name__ == "__main__":
    main()
