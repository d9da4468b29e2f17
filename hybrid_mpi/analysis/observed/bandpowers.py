"""The observed map's bandpowers with their covariance, and what the forecast says of each band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.doubts import Doubts
from hybrid_mpi.analysis.observed.estimates import Estimates, cleaned_value, estimate
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.config.shells import Sample
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.sky.over_cleaning import OverCleaning


@dataclass(frozen=True, eq=False)
class MeasuredBandpowers(Estimates):
    """Decoupled C_ℓ of δ, less shot noise, with the pixel window left in. `windows @ C_ℓ` predicts them."""

    lower: Integers  # a band's first multipole
    upper: Integers  # and its last
    windows: Floats  # (band, ℓ from 0)

    @property
    def ell(self) -> Floats:
        return (self.lower + self.upper) / 2

    def as_table(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper, **super().as_table()}


def cleaned_bandpowers(estimators: Estimators, fit: Fit) -> Floats:
    return cleaned_value(estimators.bandpowers, estimators, fit)


def measure_bandpowers(
    estimators: Estimators, sample: Sample, fit: Fit, forecast: Forecast, doubts: Doubts
) -> MeasuredBandpowers:
    bands = estimators.bandpowers
    found = estimate(bands, estimators, sample, fit, forecast, doubts)
    return MeasuredBandpowers(
        **vars(found), lower=bands.edges[:-1], upper=bands.edges[1:] - 1, windows=bands.windows
    )


def band_forecast(forecast: Forecast) -> dict[str, Any]:
    """Shares of each band's power without systematics; NaN in a band that shot noise hides."""
    reference = forecast.reference
    cleaned = OverCleaning.from_mocks(reference + forecast.change, reference)
    uncorrected = OverCleaning.from_mocks(forecast.before, reference)
    level = np.where(np.isnan(cleaned.fraction), np.nan, reference.mean(axis=0))
    return {
        "bias": -cleaned.fraction,
        "bias_error": cleaned.fraction_error,
        "scatter": cleaned.scatter / level,
        "uncorrected_bias": -uncorrected.fraction,
        "statistical_error": reference.std(axis=0, ddof=1) / level,
    }
