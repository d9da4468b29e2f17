"""The observed map's w(θ), with its covariance and its integral constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.doubts import Doubts
from hybrid_mpi.analysis.observed.estimates import Estimates, estimate
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.correlation_function import CorrelationFunction


@dataclass(frozen=True, eq=False)
class MeasuredCorrelation(Estimates):
    """w(θ) of the pixels' δ. With the pixel window in C_ℓ, it is `windows @ C_ℓ − integral_constraint`."""

    lower: Floats  # a bin's edges, in degrees
    upper: Floats
    windows: Floats  # (bin, ℓ from 0)
    integral_constraint: Floats  # for the mocks' spectrum; it is not added back

    @property
    def theta(self) -> Floats:
        return np.sqrt(self.lower * self.upper)

    def as_table(self) -> dict[str, Any]:
        bins = {"theta": self.theta, "lower": self.lower, "upper": self.upper}
        return bins | super().as_table() | {"integral_constraint": self.integral_constraint}


def measure_correlation(
    pipeline: Pipeline, fit: Fit, forecast: Forecast, rows: Rows, doubts: Doubts
) -> MeasuredCorrelation:
    config, correlation = pipeline.config, CorrelationFunction(pipeline.spectra)
    mocks = forecast.of_statistic(correlation, rows, config.clean.method)
    found = estimate(correlation, pipeline.estimators, config.clean, fit, mocks, doubts)
    noise = fit.cleaned.divided_by(fit.cleaned_mean / fit.observed_mean).noise
    constraint = correlation.integral_constraint(pipeline.field.achieved, noise)
    edges = np.degrees(correlation.edges)
    return MeasuredCorrelation(
        **vars(found),
        lower=edges[:-1],
        upper=edges[1:],
        windows=correlation.windows(),
        integral_constraint=constraint * (fit.cleaned_mean / fit.mean_count) ** 2,
    )
