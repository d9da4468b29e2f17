"""A linear function of the observed map's spectrum at each stage of cleaning, with its covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.doubts import Doubts
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast, Statistic
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.shells import Sample
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.sky.over_cleaning import OverCleaning

STAGES = ("before", "after", "debiased")


@dataclass(frozen=True, eq=False)
class Estimates:
    before: Floats
    after: Floats
    debiased: Floats  # `after`, with the power that the method takes from mocks added back
    joint_covariance: Floats  # of the three, one after the other
    beyond_mocks: Floats  # the part of the covariance of `debiased` that is not the mocks' scatter
    doubts: dict[str, Floats]  # the errors that make up most of that, by cause

    def covariance(self, stage: str) -> Floats:
        """Of "before", "after" or "debiased"."""
        start = STAGES.index(stage) * len(self.after)
        block = slice(start, start + len(self.after))
        return self.joint_covariance[block, block]

    def error(self, stage: str) -> Floats:
        return np.sqrt(np.diag(self.covariance(stage)))

    def as_table(self) -> dict[str, Any]:
        values = {stage: getattr(self, stage) for stage in STAGES}
        errors = {f"{stage}_error": self.error(stage) for stage in STAGES}
        return {**values, **errors, "doubts": self.doubts}


def cleaned_value(statistic: Statistic, estimators: Estimators, fit: Fit) -> Floats:
    pseudo = estimators.cleaned_spectrum(fit.cleaned, fit.correction)
    return statistic(pseudo) * (fit.observed_mean / fit.mean_count) ** 2


def estimate(
    statistic: Statistic,
    estimators: Estimators,
    sample: Sample,
    fit: Fit,
    forecast: Forecast,
    doubts: Doubts,
) -> Estimates:
    """`forecast` must hold the same `statistic`."""
    after = cleaned_value(statistic, estimators, fit)
    before = statistic(estimators.spectra(fit.observed.density, fit.observed.noise))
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
    unsure = {name: unit**2 * matrix for name, matrix in doubts.of(statistic, forecast).items()}
    further = np.kron(np.outer([0, 1, 1], [0, 1, 1]), sum(unsure.values()))
    further += np.diag(np.concatenate([np.zeros(2 * len(after)), (unit * loss.power_error) ** 2]))
    # C_ℓ ∝ 1/n̄², so an error in n̄ moves every band together.
    shift = 2 * sample.mean_count_error / fit.mean_count * np.concatenate([before, after, debiased])
    further += np.outer(shift, shift)
    return Estimates(
        before=before,
        after=after,
        debiased=debiased,
        joint_covariance=covariance + further,
        beyond_mocks=further[-len(after) :, -len(after) :],
        doubts={name: np.sqrt(np.diag(matrix)) for name, matrix in unsure.items()},
    )
