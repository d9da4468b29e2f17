"""The ensemble with the fitted contamination. One pass gives its result file and every error bar."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis.observed.fit import toolkit_of
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.record import Record
from hybrid_mpi.experiment.toolkit import null_mock
from hybrid_mpi.experiment.trends import TrendMeter, Trends
from hybrid_mpi.methods.base import Correction, Method
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.workflows.shells import SCENARIO, UNCORRECTED


@dataclass(frozen=True, eq=False)
class Trial:
    """One mock, over its true n̄."""

    before: Floats  # these three are bandpowers
    after: Floats
    reference: Floats
    epsilon: Floats
    beta: Floats
    projections: Floats  # of the contaminated map
    observed_mean: float
    cleaned_mean: float
    trends: Trends  # of the cleaned map
    diverged: bool


class _Watched(Method):
    """Keeps the last map and its correction, which a task's record does not hold."""

    last: tuple[Observation, Correction]

    def __init__(self, method: Method) -> None:
        super().__init__(method.context, method.options)
        self._method = method

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        self.last = observation, self._method.clean(observation.divided_by(1.0), rng)
        return self.last[1]


class Forecast:
    """Takes over a calibrated `pipeline`, and makes it inject `scenario`."""

    def __init__(self, pipeline: Pipeline, scenario: Scenario) -> None:
        config, survey, toolkit = pipeline.config, pipeline.survey, toolkit_of(pipeline)
        pipeline.config = config.model_copy(update={"scenarios": {SCENARIO: scenario}})
        pipeline.injections = {SCENARIO: Injection(SCENARIO, scenario, survey, config.seed)}
        self._name = config.clean.method
        self._method = toolkit.methods[self._name] = _Watched(toolkit.methods[self._name])
        self.pipeline = pipeline
        self.meter = TrendMeter(survey, toolkit.context.regression, config.clean.trend_bins)
        self.trials: dict[int, Trial] = {}  # those that this rank ran, by mock

    def null_trends(self, index: int) -> Trends:
        pipeline = self.pipeline
        return self.meter(null_mock(pipeline.field, pipeline.survey, pipeline.config.seed, index).density)

    def run(self, scenario: str, mock: int, methods: Sequence[str] | None = None) -> Record:
        record = self.pipeline.run(scenario, mock, methods)
        seen, correction = self._method.last
        context, result = self._method.context, record.methods[self._name]
        with np.errstate(all="ignore"):
            cleaned = correction.apply(seen).density
            self.trials[mock] = Trial(
                before=record.methods[UNCORRECTED]["bandpower"],
                after=result["bandpower"],
                reference=record.row["reference_bandpower"],
                epsilon=result["epsilon"],
                beta=result["beta"],
                projections=context.regression.project(seen.density),
                observed_mean=context.footprint.mean(seen.density),
                cleaned_mean=context.footprint.mean(cleaned),
                trends=self.meter(cleaned),
                diverged=bool(result["flags"] & Flag.DIVERGED),
            )
        return record


def stacked(trials: Sequence[Trial], name: str) -> Floats:
    """One field of every trial, with the mock as the first axis."""
    return np.array([getattr(trial, name) for trial in trials])


def in_order(shares: Sequence[Mapping[int, Trial]]) -> list[Trial]:
    """Every rank's trials, by mock."""
    joined = {mock: trial for share in shares for mock, trial in share.items()}
    return [joined[mock] for mock in sorted(joined)]
