"""Further covariances of the bandpowers, which the forecast lacks because it takes the fit for the truth.

All are in the unit of the cleaned map's own mean.
"""

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast, Statistic
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.experiment.instruments import Instruments
from hybrid_mpi.sky.streams import stream

UNSPLIT_MOCKS = 1 / 3
REDRAWS = 24
LEAST_RESPONSE = 0.05
# The share of the removed power that a response of unknown shape may leave; see docs/errors.md.
SHAPE_ERROR = 0.002


def split_is_unknown(fit: Fit, forecast: Forecast) -> bool:
    """One map can pass the method's test by luck, so the verdict of its mocks counts too."""
    return (
        bool(fit.correction.flags & Flag.SPLIT_UNKNOWN) or forecast.share(Flag.SPLIT_UNKNOWN) > UNSPLIT_MOCKS
    )


def doubts(
    statistic: Statistic, instruments: Instruments, fit: Fit, forecast: Forecast, seed: int
) -> dict[str, Floats]:
    correction, footprint = fit.correction, instruments.survey.footprint

    def bandpowers(multiplicative: Floats, additive: Floats) -> Floats:
        cleaned = fit.observed.corrected(multiplicative, additive)
        pseudo = instruments.spectra(cleaned.density, cleaned.noise)
        return statistic(pseudo) / footprint.mean(cleaned.density) ** 2

    best = bandpowers(correction.multiplicative, correction.additive)
    ones, zeros = np.ones(footprint.size), np.zeros(footprint.size)
    found: dict[str, Floats] = {name: np.zeros((len(best), len(best))) for name in ("split", "fit", "shape")}
    if split_is_unknown(fit, forecast):
        # The same expected density, read as purely multiplicative and as purely additive.
        response = correction.multiplicative * (fit.cleaned_mean / fit.observed_mean + correction.additive)
        extremes = bandpowers(response.clip(min=LEAST_RESPONSE), zeros), bandpowers(ones, response - 1)
        found["split"] = _second_moment(np.array(extremes) - best)
    if correction.redraw is not None:
        draws = (correction.redraw(stream(seed, "other fits", index)) for index in range(REDRAWS))
        moment = _second_moment(np.array([bandpowers(*maps) for maps in draws]) - best)
        # The mocks' scatter holds a part of it already.
        known = np.mean(forecast.change**2, axis=0) + np.diag(found["split"])
        share = np.sqrt(1 - np.minimum(known / np.maximum(np.diag(moment), 1e-300), 1))
        found["fit"] = moment * np.outer(share, share)
    removed = SHAPE_ERROR * (bandpowers(ones, zeros) - best)
    found["shape"] = np.outer(removed, removed)
    return found


def _second_moment(deviations: Floats) -> Floats:
    return deviations.T @ deviations / len(deviations)
