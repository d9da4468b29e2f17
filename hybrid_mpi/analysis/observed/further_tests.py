"""The null tests that no single template's trend gives: products, large scales, the span, and regions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from hybrid_mpi.analysis.observed.null_tests import FALSE_ALARMS
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.experiment.trends import WEIGHTINGS, TrendMeter, Trends
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.survey.observed_spectrum import smooth_spectrum_of

LEVEL = FALSE_ALARMS / 2  # for each of the tests here
LARGE_SCALES = WEIGHTINGS.index("large scales")
TAIL_DEGREES = 60  # lognormal skies stray further than Gaussian ones, however many mocks give the scatter
LOST_POWER = 1.15  # taking the offsets out takes true structure too
Pick = Callable[[Trends], Floats]


@dataclass(frozen=True)
class FurtherTests:
    meter: TrendMeter
    before: Trends
    after: Trends
    uncontaminated: Trends
    cleaned_mocks: Trends

    def of_terms(self) -> dict[str, Any]:
        names, terms = self.meter.labels["trends/term"], self.meter.terms
        templates = np.arange(terms.size - len(terms.products))
        products = np.flatnonzero(terms.varies)[len(templates) :]
        tests = {"large_scales": self._strongest(lambda x: x.terms[..., LARGE_SCALES, templates], names)}
        if len(products):
            tests["products"] = self._strongest(
                lambda x: x.terms[..., products], [names[i] for i in products]
            )
        return tests | {"span": _with_verdict(self._span(self.before), self._span(self.after))}

    def of_zones(self, estimators: Estimators, cleaned: Observation) -> dict[str, Any]:
        """Empty for a footprint of one piece without regions."""
        labels, templates = self.meter.labels["trends/zone"], self.meter.labels["trends/template"]
        if len(labels) < 2:
            return {}
        weights, calmer = (
            estimators.survey.footprint.weights,
            _calming(estimators, cleaned, self.meter.zones),
        )
        return {
            label: {
                "area": weights[self.meter.zones == zone].sum(),
                "density": self._density(zone, len(labels), calmer[zone]),
                "slopes": self._strongest(_slopes_of(zone), templates, families=len(labels)),
            }
            for zone, label in enumerate(labels)
        }

    def _significances(self, pick: Pick, measured: Trends) -> tuple[Floats, Floats]:
        """In σ, and that σ. A fit nulls its own statistics, so σ is no less than an untouched sky's."""
        ensembles = (self.uncontaminated, *([self.cleaned_mocks] if measured is self.after else []))
        scatter = np.max([pick(mocks).std(axis=0, ddof=1) for mocks in ensembles], axis=0)
        # A template that is constant in a region leaves only rounding there.
        real = scatter > 1e-9 * scatter.max(axis=-1, keepdims=True)
        return np.divide(pick(measured), scatter, out=np.zeros_like(scatter), where=real), scatter

    def _chance(self, significance: float, tests: int) -> float:
        degrees = min(len(self.uncontaminated.explained) - 1, TAIL_DEGREES)
        return min(1.0, tests * 2 * float(stats.t.sf(abs(significance), degrees)))

    def _strongest(self, pick: Pick, names: Any, families: int = 1) -> dict[str, Any]:
        """The term, along the last axis, that stands out most. Its p allows for all that were tried."""

        def test(measured: Trends) -> dict[str, Any]:
            sigmas = self._significances(pick, measured)[0]
            worst = np.unravel_index(np.abs(sigmas).argmax(), sigmas.shape)
            p_value = self._chance(sigmas[worst], families * sigmas.size)
            return {"term": names[worst[-1]], "significance": sigmas[worst], "p_value": p_value}

        return _with_verdict(test(self.before), test(self.after))

    def _density(self, zone: int, zones: int, calmer: float) -> dict[str, Any]:
        def test(measured: Trends) -> dict[str, Any]:
            sigmas, scatter = self._significances(lambda x: x.zone_means, measured)
            contrast, p_value = measured.zone_means[zone], self._chance(sigmas[zone] / calmer, zones)
            return {"contrast": contrast, "contrast_error": calmer * scatter[zone], "p_value": p_value}

        return _with_verdict(test(self.before), test(self.after))

    def _span(self, measured: Trends) -> dict[str, Any]:
        """A sum of squares is close to normal in its logarithm."""
        mocks = np.log(self.uncontaminated.explained)
        excess = (np.log(max(float(measured.explained), 1e-300)) - mocks.mean()) / mocks.std(ddof=1)
        rms, chance = np.sqrt(measured.explained), np.exp(mocks.mean() / 2)
        return {"rms": rms, "rms_by_chance": chance, "p_value": stats.t.sf(excess, len(mocks) - 1)}


def _calming(estimators: Estimators, cleaned: Observation, zones: Integers) -> Floats:
    """By how much less each zone's mean would scatter in mocks that had not learnt the offsets from the map.

    A large offset raises the measured spectrum at the lowest multipoles, and would so excuse itself.
    """
    survey, spectra = estimators.survey, estimators.spectra
    footprint, transforms = survey.footprint, spectra.transforms
    weights, shifted = footprint.weights, zones + 1
    means = np.bincount(shifted, weights * cleaned.density) / np.bincount(shifted, weights).clip(min=1e-300)
    level = cleaned.divided_by(np.where(means > 0, means, 1)[shifted])
    both = np.array([smooth_spectrum_of(level, spectra).cl, survey.spectrum])
    both += spectra.shot_noise(level.noise) / footprint.power_fraction if level.noise is not None else 0
    modes = 2 * np.arange(footprint.lmax + 1) + 1
    windows = [
        transforms.power(spectra.alm(footprint.centre(1.0 * (zones == z)))) for z in range(zones.max() + 1)
    ]
    without, with_offsets = both @ (modes * windows).T
    return np.minimum(LOST_POWER * np.sqrt(without / with_offsets), 1)


def _slopes_of(zone: int) -> Pick:
    return lambda trends: trends.zone_slopes[..., zone, :, :]


def _with_verdict(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    verdict = "remains" if after["p_value"] < LEVEL else "removed" if before["p_value"] < LEVEL else "none"
    return {"trend": verdict, "before": before, "after": after}
