"""The errors of a cleaned spectrum that the forecast lacks, because its mocks take the fit for the truth."""

from collections.abc import Callable

import numpy as np

from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.forecast import ShellMocks
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import tracked
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.sky.streams import stream

UNSPLIT_MOCKS = 1 / 3
REDRAWS = 24
LEAST_RESPONSE = 0.05
# The share of the removed power that a response of unknown shape may leave; see docs/reference/errors.md.
SHAPE_ERROR = 0.002
# The mocks' spectrum comes from the map, so its error correlates with the map's, and a sky that is low by
# chance gets errors that are too small. Tuned so that 2σ holds the true first band on the built-in survey.
SAME_SKY, LOW_SKY = 0.7, 2.0

Statistic = Callable[[Floats], Floats]  # a linear function of a pseudo-spectrum


def split_is_unknown(fit: MapFit, mocks: ShellMocks) -> bool:
    """One map can pass the method's test by luck, so the verdict of its mocks counts too."""
    return bool(fit.correction.flags & Flag.SPLIT_UNKNOWN) or mocks.share(Flag.SPLIT_UNKNOWN) > UNSPLIT_MOCKS


class FitUncertainty:
    """Measures the spectra of other corrections once, for any number of statistics."""

    def __init__(self, estimators: Estimators, fit: MapFit, mocks: ShellMocks, seed: int) -> None:
        observed, correction, footprint = fit.observed, fit.correction, estimators.survey.footprint

        def spectrum(multiplicative: Floats, additive: Floats) -> Floats:
            cleaned = observed.corrected(multiplicative, additive)
            return estimators.spectra(cleaned.density, cleaned.noise) / footprint.mean(cleaned.density) ** 2

        ones, zeros = np.ones(footprint.size), np.zeros(footprint.size)
        self._best = spectrum(correction.multiplicative, correction.additive)
        self._uncorrected = spectrum(ones, zeros)
        self._stated_bias = 0 * self._best if correction.spectrum_bias is None else correction.spectrum_bias
        self._power, self._power_error = _mock_power(estimators)
        self._extremes, self._redrawn = [], []
        if split_is_unknown(fit, mocks):
            # The same expected density, read as purely multiplicative and as purely additive.
            response = correction.multiplicative * (
                fit.cleaned_mean / fit.observed_mean + correction.additive
            )
            self._extremes = [
                spectrum(response.clip(min=LEAST_RESPONSE), zeros),
                spectrum(ones, response - 1),
            ]
        if correction.redraw is not None:
            indices = tracked(range(REDRAWS), "Measuring the spectra of other fits")
            draws = (correction.redraw(stream(seed, "other fits", index)) for index in indices)
            self._redrawn = [spectrum(*maps) for maps in draws]

    def of(self, statistic: Statistic, change: Floats, scatter: Floats) -> dict[str, Floats]:
        """Covariances by cause, over the cleaned map's mean.

        `change` is what cleaning left in each mock, and `scatter` that of the cleaned mocks.
        """
        best = statistic(self._best)

        def second_moment(spectra: list[Floats]) -> Floats:
            deviations = np.array([statistic(each) for each in spectra]).reshape(-1, len(best)) - best
            return deviations.T @ deviations / max(len(spectra), 1)

        split, moment = second_moment(self._extremes), second_moment(self._redrawn)
        # The mocks' scatter holds a part of it already.
        known = np.mean(change**2, axis=0) + np.diag(split)
        whole = np.maximum(np.diag(moment), 1e-300)
        share = np.sqrt(1 - np.minimum(known, whole) / whole)
        removed = SHAPE_ERROR * (statistic(self._uncorrected) - best)
        # The power that is given back, and the scatter, are as uncertain as the mocks' spectrum is.
        relative = np.abs(statistic(self._power_error)) / np.abs(statistic(self._power)).clip(min=1e-300)
        relative = relative.clip(max=np.max(self._power_error / self._power))
        restored = relative * np.abs(change.mean(axis=0) + statistic(self._stated_bias))
        spectrum = restored**2 + 2 * SAME_SKY * restored * scatter + (LOW_SKY * relative * scatter) ** 2
        return {
            "split": split,
            "fit": moment * np.outer(share, share),
            "shape": np.outer(removed, removed),
            "spectrum": np.diag(spectrum),
        }


def _mock_power(estimators: Estimators) -> tuple[Floats, Floats]:
    """The mocks' pseudo-spectrum with its shot noise, and the error that it has if it was measured."""
    survey, coupling = estimators.survey, estimators.spectra.coupling()
    noise = estimators.spectra.shot_noise(1 / ((survey.mean_count or np.inf) * survey.footprint.coverage))
    error = np.zeros_like(survey.spectrum) if survey.spectrum_error is None else survey.spectrum_error
    return coupling @ survey.spectrum + noise, coupling @ error


def cross_uncertainty(first: Floats, second: Floats) -> Floats:
    """The most that a residual common to two maps can leave, given their auto-spectra's covariances."""
    sizes = np.sqrt([np.diag(first), np.diag(second)])
    scales = np.sqrt(np.divide(sizes[::-1], sizes, out=np.zeros_like(sizes), where=sizes > 0))
    return (first * np.outer(scales[0], scales[0]) + second * np.outer(scales[1], scales[1])) / 2
