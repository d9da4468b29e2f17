"""The method's work on the observed map, and the contamination that it found."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.methods.base import Correction, Method
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.prepared import Survey

ABSURD_MEAN_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Maps and amplitudes are over `observed_mean`, as the method saw them."""

    observed: Observation
    correction: Correction
    cleaned: Observation
    active: Booleans  # the templates that the method used, of those that it was offered
    zeta: Floats  # of those, fitted jointly
    observed_mean: float  # these three are counts in a whole pixel
    cleaned_mean: float
    mean_count: float  # n̄: the external one, else `cleaned_mean`


def observed_mean(survey: Survey) -> float:
    assert survey.counts is not None
    return survey.footprint.per_whole_pixel(survey.counts)


def check_mean_count(external: float | None, survey: Survey) -> None:
    observed = observed_mean(survey)
    if external is not None and not 1 / ABSURD_MEAN_RATIO < observed / external < ABSURD_MEAN_RATIO:
        raise InputError(
            f"clean.mean_count: is {external:.4g}, but the map has {observed:.4g} galaxies a pixel. Give n̄ "
            f"for one whole pixel at Nside {survey.footprint.nside}, with the weights that the counts have."
        )


def fit_map(survey: Survey, name: str, method: Method, external_mean: float | None) -> Fit:
    """Clean the survey's counts with the calibrated `method`."""
    assert survey.counts is not None
    context, mean = method.context, observed_mean(survey)
    observed = Observation.from_counts(survey.counts, survey.footprint, mean, survey.count_variance)
    correction = method.clean(observed.copy(), stream(context.seed, "observed", name))
    _require_usable(correction, name, survey.footprint.size)
    cleaned = correction.apply(observed)
    cleaned_mean = mean * survey.footprint.mean(cleaned.density)
    if cleaned_mean <= 0:
        raise RunError(f"The method {name!r} removed every galaxy: its cleaned map must keep the mean of 1.")

    regression = context.regression
    projections = regression.project(observed.density)
    if correction.active is None:
        active = regression.active(projections, context.n_sigma)
    else:
        active = np.array(correction.active, bool)
    for amplitudes in (correction.epsilon, correction.beta):
        if amplitudes is not None:
            active |= np.nan_to_num(amplitudes) != 0
    zeta = regression.fit(projections, active)
    return Fit(
        observed,
        correction,
        cleaned,
        active,
        zeta,
        mean,
        cleaned_mean,
        external_mean or cleaned_mean,
    )


def _require_usable(correction: Correction, name: str, size: int) -> None:
    maps = (correction.multiplicative, correction.additive)
    if any(np.shape(values) != (size,) for values in maps):
        raise RunError(f"The method {name!r} must return maps of {size} values, one a footprint pixel.")
    if bad := np.count_nonzero(~(np.isfinite(maps).all(axis=0) & (correction.multiplicative > 0))):
        raise RunError(
            f"The method {name!r} diverges on this map: in {bad} pixels its correction is not finite, or it "
            "divides by zero or less. Choose another clean.method, or lower sky.outlier_sigma."
        )
