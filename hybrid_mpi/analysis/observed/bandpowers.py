"""The observed map's bandpowers with their covariance, and what the forecast says of each band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.doubts import doubts
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.config.sample import Sample
from hybrid_mpi.experiment.instruments import Instruments
from hybrid_mpi.sky.over_cleaning import OverCleaning

STAGES = ("before", "after", "debiased")


@dataclass(frozen=True, eq=False)
class MeasuredBandpowers:
    """Decoupled C_ℓ of δ, less shot noise, with the pixel window left in. `windows @ C_ℓ` predicts them."""

    lower: Integers  # a band's first multipole
    upper: Integers  # and its last
    windows: Floats  # (band, ℓ from 0)
    before: Floats
    after: Floats
    debiased: Floats  # `after`, with the power that the method takes from mocks added back
    joint_covariance: Floats  # of the three, one after the other
    beyond_mocks: Floats  # the part of the covariance of `debiased` that is not the mocks' scatter
    doubts: dict[str, Floats]  # the errors that make up most of that, by cause

    @property
    def ell(self) -> Floats:
        return (self.lower + self.upper) / 2

    def covariance(self, stage: str) -> Floats:
        """Of "before", "after" or "debiased"."""
        start = STAGES.index(stage) * len(self.lower)
        block = slice(start, start + len(self.lower))
        return self.joint_covariance[block, block]

    def error(self, stage: str) -> Floats:
        return np.sqrt(np.diag(self.covariance(stage)))

    def as_table(self) -> dict[str, Any]:
        values = {stage: getattr(self, stage) for stage in STAGES}
        errors = {f"{stage}_error": self.error(stage) for stage in STAGES}
        return {"lower": self.lower, "upper": self.upper, **values, **errors, "doubts": self.doubts}


def cleaned_bandpowers(instruments: Instruments, fit: Fit) -> Floats:
    pseudo = instruments.cleaned_spectrum(fit.cleaned, fit.correction)
    return instruments.bandpowers(pseudo) * (fit.observed_mean / fit.mean_count) ** 2


def measure_bandpowers(
    instruments: Instruments, sample: Sample, fit: Fit, forecast: Forecast, seed: int
) -> MeasuredBandpowers:
    bands = instruments.bandpowers
    after = cleaned_bandpowers(instruments, fit)
    before = bands(instruments.spectra(fit.observed.density, fit.observed.noise))
    mocks_before, mocks_after = forecast.before, forecast.after
    loss = OverCleaning.from_mocks(forecast.reference + forecast.change, forecast.reference)
    if sample.mean_count:
        before = before * (fit.observed_mean / fit.mean_count) ** 2
    else:  # each mock over its own mean, as the observed map is
        mocks_before = mocks_before / forecast.observed_mean[:, None] ** 2
        mocks_after = mocks_after / forecast.cleaned_mean[:, None] ** 2

    unit = (fit.cleaned_mean / fit.mean_count) ** 2  # from the mocks' n̄ to ours
    debiased = unit * loss.correct(after / unit)[0]
    covariance = np.cov(unit * np.hstack([mocks_before, mocks_after, mocks_after]), rowvar=False)
    unsure = {name: unit**2 * matrix for name, matrix in doubts(instruments, fit, forecast, seed).items()}
    further = np.kron(np.outer([0, 1, 1], [0, 1, 1]), sum(unsure.values()))
    further += np.diag(np.concatenate([np.zeros(2 * len(after)), (unit * loss.power_error) ** 2]))
    # C_ℓ ∝ 1/n̄², so an error in n̄ moves every band together.
    shift = 2 * sample.mean_count_error / fit.mean_count * np.concatenate([before, after, debiased])
    further += np.outer(shift, shift)
    return MeasuredBandpowers(
        lower=bands.edges[:-1],
        upper=bands.edges[1:] - 1,
        windows=bands.windows,
        before=before,
        after=after,
        debiased=debiased,
        joint_covariance=covariance + further,
        beyond_mocks=further[-len(after) :, -len(after) :],
        doubts={name: np.sqrt(np.diag(matrix)) for name, matrix in unsure.items()},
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
