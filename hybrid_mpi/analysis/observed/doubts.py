"""Further covariances of the bandpowers, which the forecast lacks because it takes the fit for the truth.

All are in the unit of the cleaned map's own mean.
"""

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast, Statistic
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.experiment.stages import Estimators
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


class Doubts:
    """Measures the spectra of other corrections once, for any number of statistics."""

    def __init__(self, estimators: Estimators, fit: Fit, forecast: Forecast, seed: int) -> None:
        correction, footprint = fit.correction, estimators.survey.footprint

        def spectrum(multiplicative: Floats, additive: Floats) -> Floats:
            cleaned = fit.observed.corrected(multiplicative, additive)
            return estimators.spectra(cleaned.density, cleaned.noise) / footprint.mean(cleaned.density) ** 2

        ones, zeros = np.ones(footprint.size), np.zeros(footprint.size)
        self._best = spectrum(correction.multiplicative, correction.additive)
        self._uncorrected = spectrum(ones, zeros)
        self._extremes, self._redrawn = [], []
        if split_is_unknown(fit, forecast):
            # The same expected density, read as purely multiplicative and as purely additive.
            response = correction.multiplicative * (
                fit.cleaned_mean / fit.observed_mean + correction.additive
            )
            self._extremes = [
                spectrum(response.clip(min=LEAST_RESPONSE), zeros),
                spectrum(ones, response - 1),
            ]
        if correction.redraw is not None:
            draws = (correction.redraw(stream(seed, "other fits", index)) for index in range(REDRAWS))
            self._redrawn = [spectrum(*maps) for maps in draws]

    def of(self, statistic: Statistic, forecast: Forecast) -> dict[str, Floats]:
        """`forecast` must hold the same `statistic`."""
        best = statistic(self._best)

        def second_moment(spectra: list[Floats]) -> Floats:
            deviations = np.array([statistic(each) for each in spectra]).reshape(-1, len(best)) - best
            return deviations.T @ deviations / max(len(spectra), 1)

        split, moment = second_moment(self._extremes), second_moment(self._redrawn)
        # The mocks' scatter holds a part of it already.
        known = np.mean(forecast.change**2, axis=0) + np.diag(split)
        whole = np.maximum(np.diag(moment), 1e-300)
        share = np.sqrt(1 - np.minimum(known, whole) / whole)
        removed = SHAPE_ERROR * (statistic(self._uncorrected) - best)
        return {"split": split, "fit": moment * np.outer(share, share), "shape": np.outer(removed, removed)}
