"""The null tests of a cleaned map, the warning that each gives, and the verdict on them all.

A new test is a method of `_Battery` that `null_tests` calls. The summary, the report, the warnings and the
verdict all follow from the `NullTest` that it returns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats

from hybrid_mpi.analysis.formats import percent
from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.smooth_trends import TAIL_DEGREES, SmoothTrends
from hybrid_mpi.cleaning.trend_tests import (
    LEVEL,
    Finding,
    NullTest,
    TemplateTrend,
    template_tests,
    trend_of,
)
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.experiment.trends import LARGE_SCALE_ELL, MAX_FACTORS, WEIGHTINGS, Trends
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.survey.observed_spectrum import smooth_spectrum_of

LARGE_SCALES = WEIGHTINGS.index("large scales")
LOST_POWER = 1.15  # taking the offsets out takes true structure too
Pick = Callable[[Trends], Floats]
_NOT_ALLOWED_FOR = "The errors and the forecast do not allow for it."
_LATITUDE_CAUSES = {
    "Galactic latitude": ("stars and dust that the templates miss", "abs(glat)"),
    "ecliptic latitude": ("a satellite's scanning pattern, or zodiacal light", "abs(elat)"),
    "declination": ("airmass, or a change of telescope or calibration", "dec"),
}


@dataclass(frozen=True)
class Verdict:
    """Whether the null tests find nothing left, which ones fail, and what none of them can see."""

    passed: bool
    remaining: list[str]
    not_tested: list[str]


@dataclass(frozen=True, eq=False)
class NullTests:
    """All the null tests of one map."""

    templates: list[NullTest[TemplateTrend]]
    further: list[NullTest[Finding]]
    zone_kind: str  # "regions" if the survey has them, else the footprint's "pieces"
    zone_areas: dict[str, float]  # the share of each zone that was tested
    not_tested: list[str]

    @property
    def failed(self) -> list[NullTest[Finding]]:
        return [test for test in (*self.templates, *self.further) if test.failed]

    def including(self, test: NullTest[Finding] | str) -> Self:
        """These tests and one more; or, given a text, with that among what is not tested."""
        if isinstance(test, str):
            return replace(self, not_tested=[*self.not_tested, test])
        return replace(self, further=[*self.further, test])

    @property
    def verdict(self) -> Verdict:
        return Verdict(not self.failed, [test.name for test in self.failed], self.not_tested)


@dataclass(frozen=True)
class StrongestTerm:
    """The term that stands out most. Its p-value allows for all that were tried."""

    term: str
    significance: float
    p_value: float

    def __str__(self) -> str:
        return f"{self.term}: {self.significance:+.1f}σ"

    @property
    def in_words(self) -> str:
        return f"{self.term}, by {abs(self.significance):.1f}σ (p = {self.p_value:.1g})"


@dataclass(frozen=True)
class ZoneDensity:
    """The mean density contrast of one region or piece."""

    contrast: float
    contrast_error: float
    p_value: float

    def __str__(self) -> str:
        return f"{percent(self.contrast, self.contrast_error)}%"


@dataclass(frozen=True)
class ExplainedPower:
    """The rms that the templates and their products explain together."""

    rms: float
    rms_by_chance: float
    p_value: float

    def __str__(self) -> str:
        return f"{self.rms:.1%} rms; by chance {self.rms_by_chance:.1%}"


def null_tests(
    estimators: Estimators, fit: MapFit, uncontaminated: Trends, cleaned_mocks: Trends
) -> NullTests:
    """Hold the map, before and after `fit`, against the start-up mocks and the forecast's cleaned ones."""
    tests = _Battery(estimators, fit, uncontaminated, cleaned_mocks)
    further = [tests.large_scales(), *tests.products(), tests.span(), tests.smooth_parts()]
    further += [*tests.latitudes(), *tests.zones()]
    return NullTests(list(tests.templates()), further, tests.zone_kind, tests.zone_areas, tests.not_tested())


class _Battery:
    def __init__(
        self, estimators: Estimators, fit: MapFit, uncontaminated: Trends, cleaned_mocks: Trends
    ) -> None:
        self._estimators, self._meter, self._fit = estimators, (meter := estimators.trend_meter), fit
        self._before, self._after = meter(fit.observed.density), meter(fit.cleaned.density)
        self._uncontaminated, self._cleaned_mocks = uncontaminated, cleaned_mocks
        survey, labels = estimators.survey, meter.labels["trends/zone"]
        self._smooth = SmoothTrends(survey, fit.cleaned)
        self.zone_kind = "pieces" if survey.regions is None else "regions"
        self.zone_areas = {
            label: survey.footprint.mean(meter.zones == zone)
            for zone, label in enumerate(labels)
            if labels[1:]
        }

    def templates(self) -> Iterator[NullTest[TemplateTrend]]:
        mocks = {"uncontaminated": self._uncontaminated, "cleaned_mocks": self._cleaned_mocks}
        tests = template_tests(self._meter, self._before, self._after, **mocks)
        for test, active in zip(tests, self._fit.active, strict=True):
            before, after = test.before, test.after
            cause = (
                "The method may miss the shape of the response, or a template may be missing."
                if active
                else "The method found no sign of this template, or fits none; try another method."
            )
            warning = (
                f"Cleaning made the trend with {test.name} worse: the density varied with it by "
                f"{before.rms:.1%} rms, and now by {after.rms:.1%}. Do not use this map as it is. "
                "Look for extreme pixels in the templates, or try another method."
                if test.trend == "worse"
                else f"A trend with {test.name} remains: the cleaned density still varies with it by "
                f"{after.rms:.1%} rms ({before.rms:.1%} before), which chance does not explain "
                f"(p = {after.p_value:.1g}). {cause} {_NOT_ALLOWED_FOR}"
            )
            yield replace(test, warning=warning)

    def large_scales(self) -> NullTest[Finding]:
        names = self._meter.names
        before, after = self._strongest(lambda x: x.terms[..., LARGE_SCALES, : len(names)], names)
        warning = (
            f"Below ℓ ≈ {LARGE_SCALE_ELL} the cleaned density still follows {after.in_words}. Its slope may "
            f"depend on scale; the first bandpowers are then too high. {_NOT_ALLOWED_FOR}"
        )
        return _test("large scales", ("null_tests", "large_scales"), before, after, warning)

    def products(self) -> Iterator[NullTest[Finding]]:
        names = self._meter.labels["trends/term"]
        if len(products := np.flatnonzero(self._meter.terms.varies)[len(self._meter.names) :]):
            before, after = self._strongest(lambda x: x.terms[..., products], [names[i] for i in products])
            warning = (
                f"The cleaned density still follows the product {after.in_words}. The method misses a bend "
                f"or an interaction, or a template is missing. {_NOT_ALLOWED_FOR}"
            )
            yield _test("products", ("null_tests", "products"), before, after, warning)

    def span(self) -> NullTest[Finding]:
        mocks = np.log(self._uncontaminated.explained)  # a sum of squares is close to normal in its logarithm

        def finding(measured: Trends) -> ExplainedPower:
            explained = float(measured.explained)
            excess = (np.log(max(explained, 1e-300)) - mocks.mean()) / mocks.std(ddof=1)
            return ExplainedPower(
                np.sqrt(explained), np.exp(mocks.mean() / 2), stats.t.sf(excess, len(mocks) - 1)
            )

        before, after = finding(self._before), finding(self._after)
        warning = (
            f"Power is left in the span of the templates and their products: together they explain "
            f"{after.rms:.1%} rms of the cleaned density, where chance gives {after.rms_by_chance:.1%} "
            f"(p = {after.p_value:.1g}). The bandpowers are too high. {_NOT_ALLOWED_FOR}"
        )
        return _test("span of the templates", ("null_tests", "span"), before, after, warning)

    def smooth_parts(self) -> NullTest[Finding]:
        before, after = (
            self._smooth.of_templates(x.density) for x in (self._fit.observed, self._fit.cleaned)
        )
        warning = (
            f"On large scales the cleaned density still follows {after.term} (p = {after.p_value:.1g}). The "
            "method misses the shape of the response, or what acts is smoother than the template. The first "
            f"bandpowers are too high. {_NOT_ALLOWED_FOR} Try another method, or leave those bands out."
        )
        return _test("smooth parts", ("null_tests", "smooth_parts"), before, after, warning)

    def latitudes(self) -> Iterator[NullTest[Finding]]:
        old, new = (self._smooth.of_latitudes(x.density) for x in (self._fit.observed, self._fit.cleaned))
        for name, after in new.items():
            causes, formula = _LATITUDE_CAUSES[name]
            warning = (
                f"The cleaned density varies with {name} by {after.rms:.1%} rms ({old[name].rms:.1%} "
                f"before), which chance does not explain (p = {after.p_value:.1g}). Likely causes are "
                f"{causes}; a real dipole or true excess power on the largest scales can do it too. If it is "
                f'contamination, add a template such as {{ formula = "{formula}" }}.'
            )
            place = "null_tests", name.lower().replace(" ", "_")
            yield NullTest(
                name, place, trend_of(old[name], after, LEVEL / len(new)), old[name], after, warning
            )

    def zones(self) -> Iterator[NullTest[Finding]]:
        """The density and the slopes of each region or piece. A footprint of one piece has no such test."""
        if not self.zone_areas:
            return
        named, count = self.zone_kind == "regions", len(self.zone_areas)
        titles = [f"region {label}" if named else label for label in self.zone_areas]
        subject = (
            "The regions disagree" if named else "The footprint falls into separate pieces that disagree"
        )
        calmer = _calming(self._estimators, self._fit.cleaned, self._meter.zones)
        before, after = (self._densities(measured, calmer) for measured in (self._before, self._after))
        listed = ", ".join(
            f"{title} {x.contrast:+.1%} ± {x.contrast_error:.1%}"
            for title, x in zip(titles, after, strict=True)
        )
        offsets = (
            "Set sky.regions.offsets = true" if named else "Give them as sky.regions, with offsets = true,"
        )
        uneven = (
            f"{subject} in their cleaned density: {listed}. {offsets} if that is no real structure. "
            "It adds to the first bandpowers."
        )
        advice = "Try another method." if named else "sky.regions gives each its own response."
        for zone, (title, (label, area)) in enumerate(zip(titles, self.zone_areas.items(), strict=True)):
            place = self.zone_kind, label
            yield _test(f"density of {title}", (*place, "density"), before[zone], after[zone], uneven)
            old, new = self._strongest(_slopes_of(zone), self._meter.labels["trends/template"], count)
            warning = (
                f"{subject}: within {title} ({area:.0%} of the area) the cleaned density follows "
                f"{new.in_words}. {advice}"
            )
            yield _test(f"slopes of {title}", (*place, "slopes"), old, new, warning)

    def not_tested(self) -> list[str]:
        correction = self._fit.correction
        found = [
            "contamination that has no template",
            "a contaminant's mean",
            "terms in three or more templates",
        ]
        if self._estimators.survey.frame is None:
            found.append("trends with latitude, since no frame is stated")
        if not self._meter.terms.complete:
            found.append(f"products beyond those of the templates' first {MAX_FACTORS} principal components")
        if not correction.changes_nothing and (correction.epsilon is None or correction.beta is None):
            assumed = "multiplies" if np.ptp(correction.multiplicative) else "adds"
            found.append(f"whether the contamination {assumed}, which this method takes for granted")
        return found

    def _significances(self, pick: Pick, measured: Trends) -> tuple[Floats, Floats]:
        """Return the trends in σ, and σ. A fit nulls its own statistics, so an untouched sky sets a floor."""
        ensembles = (self._uncontaminated, *([self._cleaned_mocks] if measured is self._after else []))
        scatter = np.max([pick(mocks).std(axis=0, ddof=1) for mocks in ensembles], axis=0)
        # A template that is constant in a region leaves only rounding there.
        real = scatter > 1e-9 * scatter.max(axis=-1, keepdims=True)
        return np.divide(pick(measured), scatter, out=np.zeros_like(scatter), where=real), scatter

    def _chance(self, significance: float, tests: int) -> float:
        degrees = min(len(self._uncontaminated.explained) - 1, TAIL_DEGREES)
        return min(1.0, tests * 2 * float(stats.t.sf(abs(significance), degrees)))

    def _strongest(self, pick: Pick, names: Sequence[str], families: int = 1) -> list[StrongestTerm]:
        """The term, along the last axis, that stands out most before cleaning, and the one after."""
        found = []
        for measured in (self._before, self._after):
            sigmas = self._significances(pick, measured)[0]
            worst = np.unravel_index(np.abs(sigmas).argmax(), sigmas.shape)
            p_value = self._chance(sigmas[worst], families * sigmas.size)
            found.append(StrongestTerm(names[int(worst[-1])], sigmas[worst], p_value))
        return found

    def _densities(self, measured: Trends, calmer: Floats) -> list[ZoneDensity]:
        sigmas, scatter = self._significances(lambda x: x.zone_means, measured)
        return [
            ZoneDensity(contrast, error, self._chance(sigma, len(calmer)))
            for contrast, error, sigma in zip(
                measured.zone_means, calmer * scatter, sigmas / calmer, strict=True
            )
        ]


def _test(
    name: str, place: tuple[str, ...], before: Finding, after: Finding, warning: str
) -> NullTest[Finding]:
    return NullTest(name, place, trend_of(before, after, LEVEL), before, after, warning)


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
